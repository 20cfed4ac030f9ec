"""What the core keeps across a restart, besides its bids and its plan.

This is a stored format. A field may be added with a default; any other change needs a migration in the store.
"""

from dataclasses import dataclass, field

from controller.core.reserve.compliance import ComplianceTotals
from controller.margins.adaptive import AdaptiveState
from controller.margins.estimator import EstimatorState
from controller.market.accounts import Revenue


@dataclass(frozen=True)
class Outage:
    start_s: float
    end_s: float


@dataclass(kw_only=True)
class Memory:
    first_start_s: float
    adaptive: AdaptiveState
    estimator: EstimatorState = field(default_factory=EstimatorState)
    auctions_done: list[str] = field(default_factory=list)
    revenue: Revenue = field(default_factory=Revenue)
    compliance: ComplianceTotals = field(default_factory=ComplianceTotals)
    paused: bool = False
    outages: list[Outage] = field(default_factory=list)
