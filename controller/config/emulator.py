"""The `[emulator]` section. Only `demo`, `emulate`, `backtest` and `sweep` read it."""

from pathlib import Path
from typing import Literal

from pydantic import Field, field_validator

from controller.config.section import Section


class EmulatorConfig(Section):
    """The emulated battery. No decision reads these keys."""

    soc: float = Field(0.5, ge=0, le=1, description="True SOC at the start.")
    error: float = Field(0.0, ge=-0.5, le=0.5, description="True minus reported SOC at the start.")
    bms: Literal["paper", "coulomb"] = Field("paper", description="How the reported SOC goes wrong.")
    sensors: Literal["ideal", "field"] = Field("ideal", description="`field` adds a real site's flaws.")
    bias: float = Field(1e-3, description="`paper`: mean error per hour at rated power.")
    noise: float = Field(1e-4, ge=0, description="`paper`: its standard deviation.")
    error_bound: float = Field(0.16, gt=0, le=1, description="`paper`: the error saturates here.")
    current_offset: float = Field(
        2e-4, description="`coulomb`: SOC per hour that the BMS counts but that never flows."
    )
    frequency_file: Path | None = Field(None, description="Recorded grid frequency. Unset: a generator.")
    afrr_days: Literal["mixed", "ordinary", "heavy"] = Field(
        "mixed", description="The generated aFRR activation. `mixed` has one heavy day in twenty."
    )
    afrr_file: Path | None = Field(None, description="A recorded aFRR setpoint, in place of the generator.")
    afrr_ahead_mw: float | None = Field(
        None,
        ge=0,
        description="aFRR that is called before this site's. Unset: 100, or 0 for a recording of the site's own size.",
    )
    tick_seconds: int = Field(300, ge=1, le=900, description="The tick of `demo` and `backtest`.")

    @field_validator("tick_seconds")
    @classmethod
    def _fits_a_quarter_hour(cls, seconds: int) -> int:
        if 900 % seconds:
            raise ValueError("must divide a quarter of an hour, as 1, 10, 60 and 300 do")
        return seconds
