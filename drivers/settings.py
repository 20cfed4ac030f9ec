"""The `[device]` section of the config."""

from pathlib import Path
from typing import ClassVar, Literal

from pydantic import BaseModel, ConfigDict, Field

WordOrder = Literal["high-first", "low-first"]
SecurityPolicy = Literal["Aes128_Sha256_RsaOaep", "Basic256Sha256", "Aes256_Sha256_RsaPss"]
"""OPC UA's current policies, from the weakest to the strongest."""
WEAKEST_POLICY: SecurityPolicy = "Aes128_Sha256_RsaOaep"


class Connection(BaseModel):
    """How to reach one server."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)
    section: ClassVar[str]

    url: str | None
    profile: str | None
    timeout_seconds: float = Field(
        0.8, gt=0, description="Deadline of one read or write. A profile may bring a longer default."
    )
    connect_seconds: float = Field(
        5.0, gt=0, description="Deadline of connecting, which goes on between ticks if it has to."
    )
    unit: int | None = Field(None, ge=0, le=255, description="Modbus: the unit ID. Unset: the profile's.")
    word_order: WordOrder | None = Field(
        None, description="Modbus: the order of registers in a long value. Unset: the profile's."
    )
    security: Literal["sign-and-encrypt", "none"] = Field(
        "sign-and-encrypt", description="OPC UA: the strongest policy on offer, or no protection at all."
    )
    min_security_policy: SecurityPolicy = Field(
        WEAKEST_POLICY, description="OPC UA: a server that offers only weaker policies is refused."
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
        description="An OPC UA value, or an aFRR setpoint, that is older than this is invalid. "
        "0 turns off the check of timestamps and of the aFRR heartbeat.",
    )


class TelecontrolSettings(Connection):
    """Where the aFRR setpoint comes from, if the battery's own profile does not carry it."""

    section = "device.telecontrol"

    url: str | None = Field(None, description="Where the telecontrol unit is, in the form of `device.url`.")
    profile: str | None = Field(
        None,
        description="A profile that has the point `afrr_setpoint_w`. "
        "Unset: `generic-modbus` or `generic-opcua`.",
    )


class DeviceSettings(Connection):
    """How to reach the battery."""

    section = "device"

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
    revert_seconds: int = Field(
        30, ge=2, description="The device drops its setpoint after this long without a command."
    )
    droop_revert_seconds: int = Field(
        4 * 3600, ge=2, description="The device ends its own FCR droop after this long without a command."
    )
    bms_url: str | None = Field(None, description="Where the BMS is, if it does not answer at `url`.")
    bms_unit: int | None = Field(
        None, ge=0, le=255, description="Modbus: the BMS's unit ID. Unset: the profile's, or else `unit`."
    )
    telecontrol: TelecontrolSettings = TelecontrolSettings()
