"""Make a driver from the `[device]` section."""

from collections.abc import Mapping

from drivers.address import Address, Serial, parse_address
from drivers.device import ProfileDriver
from drivers.droop import Droop
from drivers.errors import SetupError
from drivers.link import Link, Links
from drivers.profiles.capabilities import describe
from drivers.profiles.points import Point
from drivers.profiles.schema import DEFAULT_PROFILES, Profile, load_profile
from drivers.settings import DeviceSettings

__all__ = ["SetupError", "open_driver"]


def open_driver(settings: DeviceSettings, *, rated_mw: float, droop: Droop) -> ProfileDriver:
    """Reads local files and no socket. Raises SetupError."""
    inverter = parse_address(settings.url)
    bms = parse_address(settings.bms_url, "device.bms_url") if settings.bms_url else inverter
    name = settings.profile or DEFAULT_PROFILES[inverter.protocol]
    profile = with_site_settings(load_profile(name), settings)
    if inverter.protocol != profile.protocol:
        raise SetupError(
            f"profile {name} speaks {profile.protocol} and device.url speaks {inverter.protocol}; "
            f'set device.profile = "{DEFAULT_PROFILES[inverter.protocol]}" or another that fits'
        )
    if bms.protocol != inverter.protocol:
        raise SetupError("device.bms_url must use the same protocol as device.url")
    if settings.bms_url and all(point.device != "bms" for point in profile.points.values()):
        raise SetupError(f'device.bms_url is set, but profile {name} has no point with device = "bms"')
    if isinstance(bms, Serial) and isinstance(inverter, Serial) and bms.path == inverter.path:
        bms = inverter  # One bus has one master.

    if bms != inverter:
        profile = _bms_first(profile)

    by_point: dict[str, Link] = {}
    addresses = {"inverter": inverter, "bms": bms}
    for address in dict.fromkeys(addresses.values()):
        points = {key: point for key, point in profile.points.items() if addresses[point.device] == address}
        by_point |= dict.fromkeys(points, _link(address, points, profile, settings))
    return ProfileDriver(
        profile, Links(by_point), describe(name, profile, settings), settings, rated_mw, droop
    )


def with_site_settings(profile: Profile, settings: DeviceSettings) -> Profile:
    """The profile with the site's unit IDs and word order."""
    if profile.modbus is None:
        return profile
    overrides = settings.model_dump(include={"unit", "bms_unit", "word_order"}, exclude_none=True)
    return profile.model_copy(update={"modbus": profile.modbus.model_copy(update=overrides)})


def _bms_first(profile: Profile) -> Profile:
    """Where both can report a value, a BMS of its own knows better than the inverter."""
    derived = dict(profile.derived)
    for name, choice in profile.derived.items():
        if choice.rule == "first":
            ordered = sorted(choice.of, key=lambda part: profile.points[part].device != "bms")
            derived[name] = choice.model_copy(update={"of": tuple(ordered)})
    return profile.model_copy(update={"derived": derived})


def _link(address: Address, points: Mapping[str, Point], profile: Profile, settings: DeviceSettings) -> Link:
    # Each library is imported only where it is used: asyncua alone takes tens of megabytes.
    if profile.modbus:
        from drivers.modbus.link import ModbusLink

        return ModbusLink(address, points, profile.modbus, settings.connect_seconds)

    from drivers.opcua.link import OpcUaLink

    return OpcUaLink(address.url, points, profile, settings)
