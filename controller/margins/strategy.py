"""Which end to visit next, and how far bids may count on it.

Full is the anchor: it clears the error, lets the BMS balance its cells, and is easy on them. Empty is visited to
measure the capacity, and takes over as the anchor where full is barred or has just failed.
"""

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from controller.availability.direction import HIGH, LOW
from controller.config.site import Site
from controller.margins.estimation.belief import CAPACITY
from controller.margins.estimation.estimator import Estimator
from controller.margins.estimation.excursion import SETTLING_HOURS
from controller.margins.estimation.priors import Priors
from controller.margins.estimation.visit_record import VisitRecord
from controller.planning.problem import CLEARED, VisitRule
from controller.times import DAY_S, HOUR_S

KNEE_DEPTH, KNEE_LEAVES = 0.03, 0.3
"""Tuned: a stay so deep in a knee is planned to leave this share of the margin."""
EXACT = 1e-4  # Numerical: a capacity with less doubt is known.
CAPACITY_DUE, CAPACITY_PAUSE_S, FRESH_ENOUGH = 0.05, 7 * DAY_S, 0.7
"""Tuned: once the capacity is less certain than this, the other end is visited, but only so long after the last time,
and only while the anchor's margin is below this share of that doubt. Otherwise the visit would measure little."""
CAPACITY_URGENT = (
    0.1  # Tuned: with more doubt than this, the visit to the anchor that has to come first is urgent.
)
USUAL_LOAD = 0.1  # Physics: that of FCR.


@dataclass(frozen=True, kw_only=True)
class Choice:
    anchor: int
    """The side whose margin the plan follows."""
    sides: tuple[int, ...] = ()
    """Where new visits may go."""
    clears: bool = False
    """Whether they clear the anchor's margin."""
    urgent: bool = False
    hedge: float = 1.0
    """The share of the old margin that bids keep for the hours after a visit."""


def choose_visit(site: Site, estimator: Estimator, rule: VisitRule) -> Choice:
    state, capacity_margin = estimator.state, estimator.margin(CAPACITY)
    sides = tuple(side for side in rule.targets if not state.visits.pausing(side, state.last_s or 0.0))
    if not sides:
        return Choice(anchor=min(HIGH, LOW, key=estimator.margin))
    if len(sides) > 1 and _capacity_is_due(estimator):
        return Choice(anchor=HIGH, sides=(LOW,), urgent=True)
    return Choice(
        anchor=sides[0],
        # Where the capacity is exact, either end tells as much as the other.
        sides=sides if capacity_margin < EXACT else sides[:1],
        clears=True,
        urgent=state.learned_s is None or (len(sides) > 1 and capacity_margin > CAPACITY_URGENT),
        hedge=_hedge(site, state.visits, sides[0]),
    )


def _capacity_is_due(estimator: Estimator) -> bool:
    margin, measured_s = estimator.margin(CAPACITY), estimator.state.capacity.measured_s
    recent = measured_s is not None and 0 <= (estimator.state.last_s or 0.0) - measured_s < CAPACITY_PAUSE_S
    if margin <= CAPACITY_DUE or recent:
        return False
    # Tomorrow is when a visit that is planned now would take place.
    tomorrow = estimator.belief.margins(HIGH, np.array([USUAL_LOAD]), np.array([DAY_S / HOUR_S]), 0.0)
    return bool(tomorrow[0] < FRESH_ENOUGH * margin)


def _hedge(site: Site, record: VisitRecord, side: int) -> float:
    """So much that failed visits use up half the risk at most. Their chance starts from Jeffreys' prior."""
    risk, quantile = site.config.margin.risk, NormalDist().inv_cdf
    if record.failed or record.misses_at(side) or not site.config.margin.trust_visits:
        return 1.0
    failure = (record.missed + 0.5) / (record.tried + 1)
    return min(1.0, quantile(1 - min(risk / 4 / failure, 0.5)) / quantile(1 - risk / 2))


def visit_rule(site: Site, priors: Priors) -> VisitRule:
    battery = site.battery
    ends = {HIGH: (1.0, battery.may_reach_full), LOW: (0.0, battery.may_reach_empty)}
    if targets := {side: soc for side, (soc, allowed) in ends.items() if allowed}:
        return VisitRule(targets=targets, factor=CLEARED, dwell_steps=int(priors.dwell_hours / site.step_h))
    # The operator allows neither end. The best left is a long stay at a limit that lies in a knee.
    limits = {HIGH: (battery.soc_max, battery.knee_high), LOW: (battery.soc_min, battery.knee_low)}
    targets = {side: soc for side, (soc, knee) in limits.items() if side * soc >= side * knee + KNEE_DEPTH}
    return VisitRule(targets=targets, factor=KNEE_LEAVES, dwell_steps=math.ceil(SETTLING_HOURS / site.step_h))
