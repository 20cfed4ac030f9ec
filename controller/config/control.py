"""The `[control]` section."""

from typing import Literal

from pydantic import Field

from controller.config.section import Section


class ControlConfig(Section):
    """The tick."""

    shadow: bool = Field(False, description="Plan and export, but write nothing to the device.")
    fcr: Literal["device", "controller"] = Field("device", description="Who adds the FCR droop.")
    tick_seconds: float = Field(1.0, ge=0.02, le=900, description="Time between two commands.")
    ramp_per_second: float = Field(
        0.2, gt=0, description="Fastest change of the scheduled power, as a share of rated power."
    )
    doubt_seconds: float = Field(
        10.0, gt=0, description="A frozen value or an ignored setpoint counts as a fault after this long."
    )
    soc_step: float = Field(
        0.02, gt=0, le=1, description="An SOC change this far from what power explains has to repeat itself."
    )
