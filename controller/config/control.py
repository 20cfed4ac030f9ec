"""The `[control]` section."""

from typing import Literal, Self

from pydantic import Field, model_validator

from controller.config.section import Section


class ControlConfig(Section):
    """The tick."""

    shadow: bool = Field(False, description="Plan and export, but write nothing to the device.")
    fcr: Literal["device", "controller"] | None = Field(
        None,
        description="Who adds the FCR droop. Unset: the device if its profile says that its droop adds to the "
        "setpoint, and otherwise the controller.",
    )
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
    delivery_tolerance: float = Field(
        0.1,
        ge=0,
        lt=1,
        description="The response to a call may fall short by this share, beyond meter error.",
    )
    reserve_mode: bool = Field(
        False,
        description="Near an end, answer only the frequency's deviation from its recent mean. It needs "
        '`fcr = "controller"`. '
        "The details are unconfirmed: check them against the prequalification.",
    )
    reserve_mode_change_minutes: float = Field(
        5.0, gt=0, le=60, description="The change to reserve mode, and back, takes this long."
    )
    reserve_mode_mean_minutes: float = Field(
        5.0, gt=0, le=60, description="Reserve mode takes the mean frequency over this long."
    )

    @model_validator(mode="after")
    def _reserve_mode_is_ours(self) -> Self:
        if self.reserve_mode and self.fcr != "controller":
            raise ValueError(
                'reserve_mode needs fcr = "controller", since a device\'s own droop has no such mode'
            )
        return self

    @property
    def device_droop(self) -> bool:
        """The daemon resolves an unset `fcr` from the profile. The emulated plant's droop adds to its setpoint."""
        return self.fcr != "controller"
