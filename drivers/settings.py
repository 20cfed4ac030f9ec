"""The `[device]` section of the config."""

from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

WordOrder = Literal["high-first", "low-first"]


class DeviceSettings(BaseModel):
    """How to reach the battery."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    url: str = Field(
        "modbus://127.0.0.1:5020",
        description="Where the battery is: `modbus://HOST:PORT`, "
        "`modbus-rtu:///dev/PORT?baud=19200&parity=E` or `opc.tcp://HOST:PORT`.",
    )
    profile: str | None = Field(
        None,
        description="A shipped profile's name, or the path of a profile. "
        "Unset: `sunspec` over Modbus, `generic-opcua` over OPC UA.",
    )
    timeout_seconds: float = Field(0.8, gt=0, description="Deadline of one read or write.")
    connect_seconds: float = Field(
        5.0, gt=0, description="Deadline of connecting, which goes on between ticks if it has to."
    )
    revert_seconds: int = Field(
        30, ge=2, description="The device drops its setpoint after this long without a command."
    )
    droop_revert_seconds: int = Field(
        4 * 3600, ge=2, description="The device ends its own FCR droop after this long without a command."
    )
    unit: int | None = Field(None, ge=0, le=255, description="Modbus: the unit ID. Unset: the profile's.")
    bms_url: str | None = Field(None, description="Where the BMS is, if it does not answer at `url`.")
    bms_unit: int | None = Field(
        None, ge=0, le=255, description="Modbus: the BMS's unit ID. Unset: the profile's, or else `unit`."
    )
    word_order: WordOrder | None = Field(
        None, description="Modbus: the order of registers in a long value. Unset: the profile's."
    )
    security: Literal["sign-and-encrypt", "none"] = Field(
        "sign-and-encrypt", description="OPC UA: Basic256Sha256, or no protection at all."
    )
    certificate: Path | None = Field(
        None, description="OPC UA: the client certificate. `truesoc certificate` makes one."
    )
    private_key: Path | None = Field(None, description="OPC UA: the key of the client certificate.")
    server_certificate: Path | None = Field(
        None, description="OPC UA: the server's certificate. A server with any other is refused."
    )
    credentials_file: Path | None = Field(
        None, description="OPC UA: a TOML file with `user` and `password`. Unset: anonymous."
    )
    max_age_seconds: float = Field(
        10.0,
        ge=0,
        description="OPC UA: a value older than this on the server's clock is invalid. "
        "0 is for servers that stamp a value only when it changes.",
    )
