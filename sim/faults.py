"""The faults that the emulator can show, and the scenario files that schedule them."""

from pathlib import Path
from typing import Literal, Self

from pydantic import Field, model_validator

from drivers.files import Table, read_toml

Kind = Literal[
    # The link
    "dropped",
    "silent",
    "slow",
    "short_reply",
    "exception_reply",
    "reboot",
    # One field
    "sentinel",
    "nan",
    "out_of_range",
    "bad_status",
    "uncertain_status",
    "stale",
    "wrong_scale",
    # The device
    "soc_spike",
    "soc_step",
    "frozen",
    "scale_change",
    "inverted_sign",
    "inverted_setpoint",
    "ignored_writes",
    "derated",
    "local_mode",
    "tripped",
]
FieldName = Literal[
    "soc",
    "power_mw",
    "frequency_hz",
    "charge_limit_mw",
    "discharge_limit_mw",
    "charged_mwh",
    "discharged_mwh",
    "heartbeat",
]

NO_VALUE = ("sentinel", "nan", "bad_status", "uncertain_status", "stale")
"""Faults that say "do not trust this field", each in its own way."""
_ON_ONE_FIELD = (*NO_VALUE, "out_of_range", "wrong_scale")
_VALUES = {
    # kind: default, lowest, highest
    "slow": (2.0, 0.0, 3600.0),
    "wrong_scale": (0.1, -1e6, 1e6),
    "soc_spike": (0.3, -1.0, 1.0),
    "soc_step": (0.1, -1.0, 1.0),
    "derated": (0.5, 0.0, 1.0),
}


class Fault(Table):
    kind: Kind
    after_seconds: float = Field(0.0, ge=0)
    """Counted on the emulator's clock, from its start or from `inject`."""
    for_seconds: float | None = Field(None, gt=0)
    """Unset: until it is cleared. A reboot with no length is over at once."""
    field: FieldName = "soc"
    value: float | None = None

    @model_validator(mode="after")
    def _fits_its_kind(self) -> Self:
        if "field" in self.model_fields_set and self.kind not in _ON_ONE_FIELD:
            raise ValueError(f"{self.kind} takes no field")
        if self.kind == "out_of_range" and self.field not in ("soc", "power_mw", "frequency_hz"):
            raise ValueError("out_of_range works on soc, power_mw and frequency_hz")
        if self.value is not None:
            if self.kind not in _VALUES:
                raise ValueError(f"{self.kind} takes no value")
            _, low, high = _VALUES[self.kind]
            if not low <= self.value <= high:
                raise ValueError(f"the value of {self.kind} must lie from {low:g} to {high:g}")
        return self

    @property
    def size(self) -> float:
        return _VALUES[self.kind][0] if self.value is None else self.value


class _Scenario(Table):
    format: Literal[1] = 1
    fault: tuple[Fault, ...] = Field(min_length=1)


def load_scenario(path: Path) -> tuple[Fault, ...]:
    """Raises SetupError."""
    return read_toml(path, _Scenario, "the scenario").fault
