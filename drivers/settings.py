"""The `[device]` section of the config."""

from pydantic import BaseModel, ConfigDict, Field


class DeviceSettings(BaseModel):
    """How to reach the battery."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    url: str = Field("modbus://127.0.0.1:5020", description="Where the battery is.")
    profile: str = Field("sunspec", description="A shipped profile's name, or the path of a profile.")
    timeout_seconds: float = Field(0.8, gt=0, description="Deadline of one read or write.")
    revert_seconds: int = Field(
        30, ge=2, description="The device drops its setpoint after this long without a command."
    )
