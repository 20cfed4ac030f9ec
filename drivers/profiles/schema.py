"""A profile: everything that differs between two batteries, as data. docs/devices.md is its manual."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Annotated, Literal, Self, get_args

from pydantic import Field, field_validator, model_validator

from drivers.errors import SetupError
from drivers.files import Table, read_toml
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
}
"""For each number in a Reading: its name in a profile, and how many of the profile's units make one."""

Source = Literal[
    "power_w",
    "power_share",
    "power_size_w",
    "fcr_w",
    "droop_on",
    "droop_slope",
    "deadband_hz",
    "full_hz",
    "heartbeat",
    "revert_seconds",
    "droop_revert_seconds",
]
POWER_SOURCES = ("power_w", "power_share", "power_size_w")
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
    signatures: dict[int, Annotated[str, Field(min_length=1, max_length=32)]] = Field({})


class OpcUaOptions(Table):
    namespace: str


class Derived(Table):
    rule: Literal["first", "sum", "difference", "product", "magnitude"]
    of: Names

    @model_validator(mode="after")
    def _arity(self) -> Self:
        wanted = {"difference": 2, "product": 2, "magnitude": 1}.get(self.rule, len(self.of))
        if len(self.of) != wanted:
            raise ValueError(f"{self.rule} takes {wanted} point(s)")
        return self


class Condition(Table):
    point: str
    one_of: tuple[int, ...] = ()
    bits_clear: int = Field(0, ge=0)

    @model_validator(mode="after")
    def _one_test(self) -> Self:
        if bool(self.one_of) == bool(self.bits_clear):
            raise ValueError("give either one_of or bits_clear")
        return self

    def holds(self, value: float) -> bool:
        return value in self.one_of if self.one_of else not int(value) & self.bits_clear


class Status(Table):
    remote: tuple[Condition, ...] = ()
    ready: tuple[Condition, ...] = ()


class Step(Table):
    write: str | None = None
    expect: str | None = None
    value: float | Source
    when: Literal["always", "charge", "discharge", "idle", "droop"] = "always"

    @field_validator("value", mode="before")
    @classmethod
    def _known_source(cls, value: object) -> object:
        if not isinstance(value, int | float) and value not in get_args(Source):
            raise ValueError(f"must be a number or one of {', '.join(get_args(Source))}")
        return value

    @model_validator(mode="after")
    def _one_action(self) -> Self:
        if (self.write is None) == (self.expect is None):
            raise ValueError("give either write or expect")
        return self

    @property
    def point(self) -> str:
        return self.write or self.expect or ""


class Control(Table):
    watchdog: Literal["command", "traffic", "none"]
    watchdog_seconds: int | None = Field(None, gt=0)
    take: tuple[Step, ...] = ()
    command: tuple[Step, ...]
    reserve: tuple[Step, ...] = ()
    renew: tuple[Step, ...] = ()
    release: tuple[Step, ...] = Field(min_length=1)

    @property
    def steps(self) -> tuple[Step, ...]:
        return (*self.take, *self.command, *self.reserve, *self.renew, *self.release)

    def sends(self, source: str) -> bool:
        return any(step.write and step.value == source for step in self.steps)

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not any(step.write and step.value in POWER_SOURCES for step in self.command):
            raise ValueError(f"command must write one of {', '.join(POWER_SOURCES)}")
        if self.watchdog != "none" and not (self.watchdog_seconds or self.sends("revert_seconds")):
            raise ValueError("a watchdog needs watchdog_seconds, or a step that writes revert_seconds")
        if any(step.value == "power_size_w" and step.when == "always" for step in self.command) and not any(
            step.when == "charge" for step in self.command
        ):
            raise ValueError('power_size_w has no sign, so command needs a step with when = "charge"')
        return self


class Profile(Table):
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
    control: Control

    @property
    def protocol(self) -> str:
        return "modbus" if self.modbus else "opcua"

    def has(self, name: str) -> bool:
        return name in self.points or name in self.derived

    def inputs(self, names: Iterable[str]) -> frozenset[str]:
        """The points to read in order to know these values, scale factors included."""
        found: set[str] = set()
        for name in names:
            if name in self.derived:
                found |= self.inputs(self.derived[name].of)
            elif name in self.points:
                found |= {name, self.points[name].scale_factor or name}
        return frozenset(found)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.modbus is None) == (self.opcua is None):
            raise ValueError("give either a [modbus] or an [opcua] table")
        if problems := [*self._bad_points(), *self._bad_names(), *self._overlaps()]:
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
        for name, derived in self.derived.items():
            if name in self.points:
                yield f"{name} is both a point and derived"
            yield from (f"derived.{name}: no point {part}" for part in derived.of if part not in self.points)
        for condition in (*self.status.remote, *self.status.ready):
            if condition.point not in self.points:
                yield f"status: no point {condition.point}"
        for step in self.control.steps:
            if step.point not in self.points:
                yield f"control: no point {step.point}"
            elif step.write and self.points[step.point].table == "input":
                yield f"control: {step.point} is an input register and cannot be written"
        yield from (f"a point named {name} is needed" for name in ("soc", "power_w") if not self.has(name))


def shipped_profiles() -> list[str]:
    return sorted(path.stem for path in SHIPPED.glob("*.toml"))


def load_profile(name: str) -> Profile:
    """A shipped profile by its name, or any other by its path."""
    if name.endswith(".toml") or "/" in name:
        return read_toml(Path(name), Profile, "the profile")
    if name not in shipped_profiles():
        raise SetupError(
            f"no profile is named {name!r}; choose from {', '.join(shipped_profiles())}, or give a .toml file"
        )
    return read_toml(SHIPPED / f"{name}.toml", Profile, "the profile")
