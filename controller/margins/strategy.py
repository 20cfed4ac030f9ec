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
from controller.planning.problem import VisitRule
from controller.times import DAY_S

CLEARED = 1e-3
"""Numerical: what a visit leaves of the margin. Not zero, as the margin's closed form divides by it."""
KNEE_DEPTH, KNEE_LEAVES = 0.03, 0.3
"""Tuned: a stay so deep in a knee is planned to leave this share of the margin."""
EXACT = 1e-4  # Numerical: a capacity with less doubt is known.
CAPACITY_DOUBT, CAPACITY_PAUSE_S, FRESH_ENOUGH = 0.05, 7 * DAY_S, 0.7
"""Tuned: once the capacity is less certain than this, the other end is visited, but only so long after the last time,
and only while the anchor's margin is below this share of that doubt. Otherwise the visit would measure little."""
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


class Strategy:
    def __init__(self, site: Site, estimator: Estimator, rule: VisitRule) -> None:
        self._settings, self._estimator = site.config.margin, estimator
        self._sides = rule.sides

    def choose(self) -> Choice:
        estimator, state = self._estimator, self._estimator.state
        now_s = state.last_s or 0.0
        sides = [side for side in self._sides if not state.visits.pausing(side, now_s)]
        if not sides:
            return Choice(anchor=min(HIGH, LOW, key=estimator.margin))
        anchor = sides[0]
        if LOW in sides and anchor == HIGH and self._capacity_due(now_s):
            return Choice(anchor=anchor, sides=(LOW,), urgent=True)
        return Choice(
            anchor=anchor,
            # Where the capacity is exact, either end tells as much as the other.
            sides=tuple(sides) if estimator.margin(CAPACITY) < EXACT else (anchor,),
            clears=True,
            urgent=state.learned_s is None
            or (len(sides) > 1 and estimator.margin(CAPACITY) > 2 * CAPACITY_DOUBT),
            hedge=self._hedge(anchor),
        )

    def _capacity_due(self, now_s: float) -> bool:
        doubt, measured_s = self._estimator.margin(CAPACITY), self._estimator.state.capacity.measured_s
        recent = measured_s is not None and 0 <= now_s - measured_s < CAPACITY_PAUSE_S
        return doubt > CAPACITY_DOUBT and not recent and self._margin_tomorrow() < FRESH_ENOUGH * doubt

    def _margin_tomorrow(self) -> float:
        """When a visit that is planned now would take place."""
        return float(self._estimator.belief.margins(HIGH, np.array([USUAL_LOAD]), np.array([24.0]), 0.0)[0])

    def _hedge(self, side: int) -> float:
        """So much that failed visits use up half the risk at most."""
        record, risk = self._estimator.state.visits, self._settings.risk
        if record.failed or record.misses_at(side) or not self._settings.trust_visits:
            return 1.0
        failure = (record.missed + 0.5) / (record.tried + 1)
        quantile = NormalDist().inv_cdf
        return min(1.0, quantile(1 - min(risk / 4 / failure, 0.5)) / quantile(1 - risk / 2))


def visit_rule(site: Site, priors: Priors) -> VisitRule:
    battery = site.battery
    if battery.may_reach_full or battery.may_reach_empty:
        return VisitRule(
            low_soc=0.0 if battery.may_reach_empty else None,
            high_soc=1.0 if battery.may_reach_full else None,
            factor=CLEARED,
            dwell_steps=int(priors.dwell_hours / site.step_h),
        )
    # The operator allows neither end. The best left is a long stay at a limit that lies in a knee.
    low_soc = battery.soc_min if battery.soc_min <= battery.knee_low - KNEE_DEPTH else None
    high_soc = battery.soc_max if battery.soc_max >= battery.knee_high + KNEE_DEPTH else None
    dwell_steps = math.ceil(SETTLING_HOURS / site.step_h)
    return VisitRule(low_soc=low_soc, high_soc=high_soc, factor=KNEE_LEAVES, dwell_steps=dwell_steps)
