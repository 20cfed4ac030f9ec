"""What the core keeps across a restart, besides its deals, its quarter hours and its plan.

This is a stored format. A field may be added with a default; any other change needs a migration in the store.
"""

import pickle
from dataclasses import dataclass, field
from typing import cast

from controller.core.device.device import DeviceState
from controller.core.reserve.alert import AlertState
from controller.core.reserve.standing import ComplianceTotals
from controller.core.sensing.balance import BalanceState
from controller.margins.estimation.estimator import EstimatorState
from controller.margins.paper import AdaptiveState
from controller.market.settlement import Revenue


@dataclass(frozen=True)
class Outage:
    start_s: float
    end_s: float


@dataclass
class Meter:
    """The energy counters at the last good reading."""

    at_s: float
    charged_mwh: float
    discharged_mwh: float


@dataclass
class LastSeen:
    """The battery as it last was outside a declared outage."""

    soc: float
    full_power_s: float
    """When it last had its full power."""


@dataclass(frozen=True)
class Cut:
    """An auction that was bid on less than the full power."""

    auction_id: str
    available_mw: float
    delivery_s: int


@dataclass
class Verdicts:
    """What was found about the device and the grid."""

    device: DeviceState = field(default_factory=DeviceState)
    balance: BalanceState = field(default_factory=BalanceState)
    alert: AlertState = field(default_factory=AlertState)

    @property
    def gist(self) -> object:
        """Changes when a verdict does, which is then stored at once."""
        device, doubted = self.device, self.balance.doubted_s > 0
        caps = [power.cap is None for power in device.powers]
        return list(device.misses.failing), device.distrust.why, caps, doubted, self.alert.active


@dataclass(kw_only=True)
class Memory:
    first_start_s: float
    adaptive: AdaptiveState
    estimator: EstimatorState = field(default_factory=EstimatorState)
    auctions_done: list[str] = field(default_factory=list)
    cuts: list[Cut] = field(default_factory=list)
    last_seen: LastSeen | None = None
    revenue: Revenue = field(default_factory=Revenue)
    booked_s: float | None = None
    """The accounts run up to here. None before their first tick."""
    jump_s: tuple[float, float] | None = None
    """A span that the clock has jumped over, and that is not booked yet."""
    unlearned_s: tuple[float, float] | None = None
    """The sum of the clock's steps that the margin has not grown for yet, and the instant of the last."""
    meter: Meter | None = None
    verdicts: Verdicts = field(default_factory=Verdicts)
    discharged_mwh: dict[int, float] = field(default_factory=dict)
    """For the cycle budget."""
    counted_since_s: float | None = None
    """When that count began."""
    compliance: ComplianceTotals = field(default_factory=ComplianceTotals)
    took_control: bool = False
    """Whether truesoc has commanded the device since the first start, or since it was last in shadow mode."""
    paused: bool = False
    resume_s: float | None = None
    outages: list[Outage] = field(default_factory=list)
    serial: int = 0
    """Counts the operator's instructions and the trader's messages. This and the next two are the store's."""
    mirrored: bool = False
    """A copy of the instructions lies beside the store."""
    restored_s: float | None = None
    """When the store was last found damaged or out of date."""

    def copy(self) -> "Memory":
        """For the belief's thousands of numbers, this is ten times as fast as `copy.deepcopy`."""
        return cast(Memory, pickle.loads(pickle.dumps(self)))
