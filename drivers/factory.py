"""Make a driver from the `[device]` section."""

from collections.abc import Mapping
from typing import TypeVar

from drivers.address import Address, Serial, parse_address
from drivers.device import ProfileDriver
from drivers.droop import Droop
from drivers.errors import SetupError
from drivers.link import Link
from drivers.modbus import model711
from drivers.profiles.capabilities import describe
from drivers.profiles.decoding import AFRR_POINTS, Decoder
from drivers.profiles.points import Point
from drivers.profiles.schema import DEFAULT_PROFILES, PointList, Profile, TelecontrolProfile, load_as
from drivers.settings import Connection, DeviceSettings
from drivers.telecontrol import Telecontrol

__all__ = ["SetupError", "open_driver"]

AnyProfile = TypeVar("AnyProfile", bound=PointList)


def open_driver(settings: DeviceSettings, *, rated_mw: float, droop: Droop) -> ProfileDriver:
    """Reads local files and no socket. Raises SetupError."""
    inverter = parse_address(settings.url)
    bms = parse_address(settings.bms_url, "device.bms_url") if settings.bms_url else inverter
    name, profile = _profile(Profile, settings, inverter, DEFAULT_PROFILES[inverter.protocol])
    if bms.protocol != inverter.protocol:
        raise SetupError("device.bms_url must use the same protocol as device.url")
    if settings.bms_url and all(point.device != "bms" for point in profile.points.values()):
        raise SetupError(f'device.bms_url is set, but profile {name} has no point with device = "bms"')
    if profile.control.droop_model and (missing := set(model711.POINTS) - profile.points.keys()):
        raise SetupError(f"profile {name}: droop_model needs the point {min(missing)}, as in profile sunspec")
    if (
        profile.modbus
        and profile.modbus.timeout_seconds
        and "timeout_seconds" not in settings.model_fields_set
    ):
        settings = settings.model_copy(update={"timeout_seconds": profile.modbus.timeout_seconds})
    if _share_a_bus(bms, inverter):
        bms = inverter  # One bus has one master.
    if bms != inverter:
        profile = _bms_first(profile)

    by_point: dict[str, Link] = {}
    addresses = {"inverter": inverter, "bms": bms}
    for address in dict.fromkeys(addresses.values()):
        points = {key: point for key, point in profile.points.items() if addresses[point.device] == address}
        by_point |= dict.fromkeys(points, _link(address, points, profile, settings))
    telecontrol = _telecontrol(settings, (inverter, bms), rated_mw, droop)
    capabilities = describe(name, profile, settings)
    return ProfileDriver(profile, by_point, capabilities, settings, rated_mw, droop, telecontrol)


def _telecontrol(
    device: DeviceSettings, others: tuple[Address, ...], rated_mw: float, droop: Droop
) -> Telecontrol | None:
    settings = device.telecontrol
    if settings.url is None:
        if settings.profile or settings.unit is not None:
            raise SetupError("[device.telecontrol] needs its url")
        return None
    address = parse_address(settings.url, "device.telecontrol.url")
    if any(_share_a_bus(address, other) for other in others):
        raise SetupError(
            "device.telecontrol.url needs a serial port of its own, or it would delay the battery's"
        )
    _, profile = _profile(TelecontrolProfile, settings, address, f"generic-{address.protocol}")
    points = {name: profile.points[name] for name in profile.inputs(AFRR_POINTS)}
    return Telecontrol(_link(address, points, profile, settings), Decoder(profile, rated_mw, droop), settings)


def _profile(
    kind: type[AnyProfile], settings: Connection, address: Address, default: str
) -> tuple[str, AnyProfile]:
    """The profile's name, and the profile with the site's unit IDs and word order."""
    name, key = settings.profile or default, settings.section
    profile = load_as(kind, name)
    if address.protocol != profile.protocol:
        raise SetupError(
            f"profile {name} speaks {profile.protocol} and {key}.url speaks {address.protocol}; "
            f'set {key}.profile = "{default}" or another that fits'
        )
    if profile.modbus:
        overrides = settings.model_dump(include={"unit", "bms_unit", "word_order"}, exclude_none=True)
        profile = profile.model_copy(update={"modbus": profile.modbus.model_copy(update=overrides)})
    return name, profile


def _share_a_bus(one: Address, other: Address) -> bool:
    return isinstance(one, Serial) and isinstance(other, Serial) and one.path == other.path


def _bms_first(profile: Profile) -> Profile:
    """Where both can report a value, a BMS of its own knows better than the inverter."""
    of_bms = {name for name, point in profile.points.items() if point.device == "bms"}
    derived = dict(profile.derived)
    for name, choice in profile.derived.items():
        if choice.rule == "first":
            ordered = sorted(choice.of, key=lambda part: part not in of_bms)
            derived[name] = choice.model_copy(update={"of": tuple(ordered)})
    return profile.model_copy(update={"derived": derived})


def _link(address: Address, points: Mapping[str, Point], profile: PointList, settings: Connection) -> Link:
    # Each library is imported only where it is used: asyncua alone takes tens of megabytes.
    if profile.modbus:
        from drivers.modbus.link import ModbusLink

        return ModbusLink(address, points, profile.modbus, settings.connect_seconds)

    from drivers.opcua.link import OpcUaLink

    return OpcUaLink(address.url, points, profile, settings)
