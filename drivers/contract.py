"""What the controller needs from a battery, whatever the protocol.

Positive power is discharge, SOC runs from 0 to 1, and unknown is None.
"""

from dataclasses import dataclass, field
from typing import Protocol


class DeviceError(Exception):
    """The device could not be read or written. The message names the cause."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Reading:
    """One snapshot. A value is None if the device lacks it or marks it as invalid."""

    soc: float | None
    power_mw: float | None
    frequency_hz: float | None = None
    charge_limit_mw: float | None = None
    """What the BMS allows right now. Both limits are magnitudes."""
    discharge_limit_mw: float | None = None
    charged_mwh: float | None = None
    """Lifetime counters of the AC meter."""
    discharged_mwh: float | None = None
    remote: bool | None = None
    """False while the device is under local control."""
    ready: bool | None = None
    """False while the device is stopped or faulted."""
    heartbeat: int | None = None
    """A counter that the device advances while it is alive."""
    cell_max_v: float | None = None
    """The voltages of the highest and the lowest single cell."""
    cell_min_v: float | None = None
    soh: float | None = None
    """State of health as the BMS believes it: the share of the rated energy that is left, from 0 to 1."""
    rated_mw: float | None = None
    """The most power that the device is built and set up for, which may be less than the config claims."""
    afrr_setpoint_mw: float | None = None
    """The aFRR power that the TSO calls for. Positive is discharge."""
    invalid: tuple[str, ...] = ()
    """Fields above that the device does have, but whose value is unusable this time."""
    problems: tuple[str, ...] = field(default=(), compare=False)
    """For each of those, the point that is at fault and what is wrong with it."""
    settings_kept: bool | None = field(default=None, compare=False)
    """Whether the write since the last reading found the reserve's settings as the last good write had left them."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Command:
    """What the device should do until the next command, or until its reversion timer runs out."""

    power_mw: float
    fcr_mw: float = 0.0
    """FCR headroom: the power held free in each direction."""
    device_droop: bool = True
    """Whether the device adds the droop itself. If not, `power_mw` already holds it."""


class Driver(Protocol):
    """Every call ends within a deadline, and fails only with DeviceError.

    A driver connects when it has to, so the caller just tries again after an error.
    Nothing is queued: only the newest command is ever pending. A call tries again only within its own deadline.
    """

    async def read(self) -> Reading:
        """Take a snapshot. Never writes."""

    async def write(self, command: Command) -> None:
        """Send a command and the heartbeat. Takes control first if the device has forgotten us."""

    async def release(self) -> None:
        """Set the scheduled power to zero before a stop. FCR that the device delivers itself goes on."""

    async def close(self) -> None:
        """Drop the connection. Never writes and never fails."""
