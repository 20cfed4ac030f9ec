"""The faults that the emulator can show, and the scenario files that schedule them. docs/faults.md is the manual."""

from pathlib import Path
from typing import Literal, NamedTuple, Self, get_args

from pydantic import Field, model_validator

from drivers.files import Table, read_toml

LinkKind = Literal[
    "dropped", "silent", "slow", "busy", "short_reply", "exception_reply", "reboot", "few_models"
]
OnceKind = Literal["hang_up", "late_reply", "torn_reply", "wrong_reply"]
"""These strike one request, and are then over."""
FieldKind = Literal[
    "sentinel", "nan", "bad_status", "uncertain_status", "stale", "out_of_range", "wrong_scale", "stuck"
]
BatteryKind = Literal[
    "soc_spike", "soc_step", "bms_restart", "derated", "cold", "racks_out", "early_full", "trickle"
]
InverterKind = Literal[
    "frozen",
    "scale_change",
    "inverted_sign",
    "inverted_setpoint",
    "reversed",
    "setpoint_scale",
    "setpoint_lapse",
    "capped",
    "curtailed",
    "ignored_writes",
    "refused_writes",
    "second_client",
    "worn_flash",
    "no_reversion",
    "local_mode",
    "tripped",
]
DroopKind = Literal["weak_droop", "droop_holds", "coarse_slope", "slow_adoption", "strict_droop"]
Habit = Literal["ramp", "delay", "meter_offset", "coarse"]
"""What a healthy device may do. A controller has to live with these."""
Kind = Literal[LinkKind, OnceKind, FieldKind, BatteryKind, InverterKind, DroopKind, Habit]

FieldName = Literal[
    "soc",
    "power_mw",
    "frequency_hz",
    "charge_limit_mw",
    "discharge_limit_mw",
    "charged_mwh",
    "discharged_mwh",
    "heartbeat",
    "cell_max_v",
    "cell_min_v",
    "soh",
    "rated_mw",
    "afrr_setpoint_mw",
]

NO_VALUE = ("sentinel", "nan", "bad_status", "uncertain_status", "stale")
"""Faults that say "do not trust this field", each in its own way."""


class _Value(NamedTuple):
    default: float
    lowest: float
    highest: float


_VALUES = {
    "slow": _Value(2.0, 0, 3600),
    "busy": _Value(0.08, 0, 1),
    "few_models": _Value(2, 0, 100),
    "late_reply": _Value(1.3, 0, 3600),
    "wrong_reply": _Value(0, 0, 0xFFFF),
    "wrong_scale": _Value(0.1, -1e6, 1e6),
    "stuck": _Value(0.0, -1e9, 1e9),
    "soc_spike": _Value(0.3, -1, 1),
    "soc_step": _Value(0.1, -1, 1),
    "derated": _Value(0.5, 0, 1),
    "cold": _Value(0.3, 0, 1),
    "racks_out": _Value(0.6, 0.01, 1),
    "early_full": _Value(0.97, 0, 1),
    "trickle": _Value(0.025, 0, 1),
    "setpoint_scale": _Value(0.1, 0, 1000),
    "capped": _Value(0.35, 0, 1),
    "curtailed": _Value(0.3, 0, 1),
    "second_client": _Value(1.7, 0.1, 3600),
    "worn_flash": _Value(10, 0, 1e9),
    "weak_droop": _Value(0.0, -10, 10),
    "coarse_slope": _Value(-3, -6, 0),
    "slow_adoption": _Value(2.0, 0, 3600),
    "ramp": _Value(0.025, 1e-4, 100),
    "delay": _Value(2.0, 0, 3600),
    "meter_offset": _Value(0.035, -1, 1),
    "coarse": _Value(0.01, 1e-6, 1000),
}


class Fault(Table):
    kind: Kind
    after_seconds: float = Field(0.0, ge=0)
    """Counted on the emulator's clock, from its start or from `inject`."""
    for_seconds: float | None = Field(None, gt=0)
    """Unset: until it is cleared. A reboot with no length is over at once."""
    every_seconds: float | None = Field(None, ge=0.1)
    """It begins again this long after it last began, until it is cleared."""
    after_requests: int = Field(0, ge=0, le=1_000_000)
    """A fault that strikes once lets so many pass first."""
    field: FieldName = "soc"
    value: float | None = None

    @model_validator(mode="after")
    def _fits_its_kind(self) -> Self:
        if "field" in self.model_fields_set and self.kind not in (*get_args(FieldKind), "coarse"):
            raise ValueError(f"{self.kind} takes no field")
        if self.after_requests and self.kind not in get_args(OnceKind):
            raise ValueError(f"after_requests works on {', '.join(get_args(OnceKind))}")
        if self.kind == "out_of_range" and self.field not in ("soc", "power_mw", "frequency_hz"):
            raise ValueError("out_of_range works on soc, power_mw and frequency_hz")
        if self.every_seconds and not (self.for_seconds and self.for_seconds <= self.every_seconds):
            raise ValueError("every_seconds needs a for_seconds that is no longer than it")
        if self.value is not None:
            if self.kind not in _VALUES:
                raise ValueError(f"{self.kind} takes no value")
            _, low, high = _VALUES[self.kind]
            if not low <= self.value <= high:
                raise ValueError(f"the value of {self.kind} must lie from {low:g} to {high:g}")
        return self

    @property
    def size(self) -> float:
        return _VALUES[self.kind].default if self.value is None else self.value


class _Scenario(Table):
    format: Literal[1] = 1
    fault: tuple[Fault, ...] = Field(min_length=1)


def load_scenario(path: Path) -> tuple[Fault, ...]:
    """Raises SetupError."""
    return read_toml(path, _Scenario, "the scenario").fault
