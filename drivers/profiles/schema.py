"""A profile: everything that differs between two batteries, as data. docs/profiles.md is its manual."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from drivers.errors import SetupError
from drivers.files import Model, Table, read_toml
from drivers.profiles.control import Control
from drivers.profiles.points import Point
from drivers.settings import WordOrder

SHIPPED = Path(__file__).parent
DEFAULT_PROFILES = {"modbus": "sunspec", "opcua": "generic-opcua"}

QUANTITIES: dict[str, tuple[str, float]] = {
    "soc": ("soc", 1),
    "power_mw": ("power_w", 1e6),
    "frequency_hz": ("frequency_hz", 1),
    "charge_limit_mw": ("charge_limit_w", 1e6),
    "discharge_limit_mw": ("discharge_limit_w", 1e6),
    "charged_mwh": ("charged_wh", 1e6),
    "discharged_mwh": ("discharged_wh", 1e6),
    "heartbeat": ("heartbeat", 1),
    "cell_max_v": ("cell_max_v", 1),
    "cell_min_v": ("cell_min_v", 1),
    "soh": ("soh", 1),
    "rated_mw": ("rated_power_w", 1e6),
    "afrr_setpoint_mw": ("afrr_setpoint_w", 1e6),
}
"""For each number in a Reading: its name in a profile, and how many of the profile's units make one."""

MAX_LEVELS = 4
"""Of values that are derived from one another. A bound also rules out a circle."""

Names = Annotated[tuple[str, ...], Field(min_length=1)]


class ModbusOptions(Table):
    unit: int = Field(1, ge=0, le=255)
    bms_unit: int | None = Field(None, ge=0, le=255)
    address_base: Literal[0, 1]
    word_order: WordOrder = "high-first"
    max_block: int = Field(125, ge=4, le=125)
    max_gap: int = Field(0, ge=0, le=125)
    single_writes: bool = False
    connect_delay_seconds: float = Field(0.0, ge=0, le=30)
    pause_seconds: float = Field(0.0, ge=0, le=5)
    timeout_seconds: float | None = Field(None, gt=0, le=30)
    signatures: dict[int, Annotated[str, Field(min_length=1, max_length=32)]] = Field({})
    same_layout: dict[int, int] = Field({})
    """A SunSpec model that stands in for another, where the device lacks that."""


class OpcUaOptions(Table):
    namespace: str


class Condition(Table):
    point: str
    one_of: tuple[int, ...] = ()
    bits_clear: int = Field(0, ge=0)
    bits_set: int = Field(0, ge=0)

    @model_validator(mode="after")
    def _one_test(self) -> Self:
        if bool(self.one_of) == bool(self.bits_clear | self.bits_set):
            raise ValueError("give either one_of, or bits_clear and bits_set")
        if self.bits_clear & self.bits_set:
            raise ValueError("no bit can be both clear and set")
        return self

    def holds(self, value: float) -> bool:
        if self.one_of:
            return value in self.one_of
        return int(value) & (self.bits_clear | self.bits_set) == self.bits_set


class Derived(Table):
    rule: Literal["first", "least", "sum", "difference", "product", "share", "magnitude"]
    of: Names
    negative_when: Condition | None = None
    """A direction flag, which turns the sign."""
    only_when: Condition | None = None
    """While this does not hold, the value is absent."""

    @model_validator(mode="after")
    def _arity(self) -> Self:
        wanted = {"difference": 2, "product": 2, "share": 2, "magnitude": 1}.get(self.rule, len(self.of))
        if len(self.of) != wanted:
            raise ValueError(f"{self.rule} takes {wanted} point(s)")
        return self

    @property
    def flags(self) -> list[str]:
        return [condition.point for condition in (self.negative_when, self.only_when) if condition]


class Status(Table):
    remote: tuple[Condition, ...] = ()
    ready: tuple[Condition, ...] = ()


class Advice(Table):
    """What `truesoc check` says about a setting that is for a person to change."""

    unless: Condition
    text: str


class PointList(Table):
    """What a device shows: the part of a profile that is only read."""

    format: Literal[1]
    title: str
    source: str
    confirmed_on_hardware: bool = False
    warnings: tuple[str, ...] = ()
    modbus: ModbusOptions | None = None
    opcua: OpcUaOptions | None = None
    points: dict[str, Point]
    derived: dict[str, Derived] = Field({})
    status: Status = Status()
    advice: tuple[Advice, ...] = ()

    @property
    def protocol(self) -> str:
        return "modbus" if self.modbus else "opcua"

    def has(self, name: str) -> bool:
        return name in self.points or name in self.derived

    def inputs(self, names: Iterable[str]) -> frozenset[str]:
        """The points to read in order to know these values, scale factors included."""
        found: set[str] = set()
        for name in names:
            if derived := self.derived.get(name):
                found |= self.inputs([*derived.of, *derived.flags])
            elif name in self.points:
                found |= {name, self.points[name].scale_factor or name}
        return frozenset(found)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.modbus is None) == (self.opcua is None):
            raise ValueError("give either a [modbus] or an [opcua] table")
        if problems := [*self._bad_points(), *self._bad_names(), *self._missing(), *self._overlaps()]:
            raise ValueError("; ".join(problems[:5]))
        return self

    def _bad_points(self) -> Iterator[str]:
        for name, point in self.points.items():
            if self.modbus is None:
                if point.node is None or point.address is not None:
                    yield f"points.{name} needs a node, and no address"
            elif point.address is None or point.node is not None:
                yield f"points.{name} needs an address, and no node"
            elif not 0 <= point.address - self.modbus.address_base <= 65536 - point.size:
                yield f"points.{name} lies outside the address space"
            factor = self.points.get(point.scale_factor or "")
            if point.scale_factor and (not factor or factor.scale_factor or factor.device != point.device):
                yield f"points.{name}: scale_factor must name a plain point of the same device"

    def _overlaps(self) -> Iterator[str]:
        owners: dict[tuple[object, ...], str] = {}
        for name, point in self.points.items():
            for offset in range(point.size if point.address is not None else 0):
                register = (point.device, point.table, point.model, (point.address or 0) + offset)
                if owners.setdefault(register, name) != name:
                    yield f"points {owners[register]} and {name} overlap; check their addresses and types"
                    break

    def _bad_names(self) -> Iterator[str]:
        known = set(self.points)
        for _ in range(MAX_LEVELS - 1):
            known |= {name for name, derived in self.derived.items() if known >= set(derived.of)}
        for name, derived in self.derived.items():
            if name in self.points:
                yield f"{name} is both a point and derived"
            for part in derived.of:
                if part not in known:
                    yield f"derived.{name}: no point {part}, nor a value within {MAX_LEVELS - 1} levels of points"
            yield from (
                f"derived.{name}: no point {flag}" for flag in derived.flags if flag not in self.points
            )
        for condition in (*self.status.remote, *self.status.ready):
            if condition.point not in self.points:
                yield f"status: no point {condition.point}"
        for advice in self.advice:
            if advice.unless.point not in self.points:
                yield f"advice: no point {advice.unless.point}"

    def _missing(self) -> Iterable[str]:
        return ()


class Profile(PointList):
    control: Control

    def _missing(self) -> Iterator[str]:
        for step in self.control.steps:
            if step.point not in self.points:
                yield f"control: no point {step.point}"
            elif step.sends and self.points[step.point].table == "input":
                yield f"control: {step.point} is an input register and cannot be written"
            for name in filter(None, (step.copy_of, step.share_of, step.countdown)):
                if not self.has(name):
                    yield f"control: no point {name}"
        yield from (f"a point named {name} is needed" for name in ("soc", "power_w") if not self.has(name))


class TelecontrolProfile(PointList):
    """A battery's profile will do too, if it has the point. Its commands are never sent."""

    control: Control | None = None

    def _missing(self) -> Iterable[str]:
        return () if self.has("afrr_setpoint_w") else ["a point named afrr_setpoint_w is needed"]


def shipped_profiles() -> list[str]:
    return sorted(path.stem for path in SHIPPED.glob("*.toml"))


def load_profile(name: str) -> Profile:
    return load_as(Profile, name)


def load_as(kind: type[Model], name: str) -> Model:
    """A shipped profile by its name, or any other by its path."""
    if name.endswith(".toml") or "/" in name:
        return read_toml(Path(name), kind, "the profile")
    if name not in shipped_profiles():
        raise SetupError(
            f"no profile is named {name!r}; choose from {', '.join(shipped_profiles())}, or give a .toml file"
        )
    return read_toml(SHIPPED / f"{name}.toml", kind, "the profile")
