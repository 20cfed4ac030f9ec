"""`calibrated`: a tube centred on the learned error, as wide as the stated risk requires.

The plan may go to physically full or empty to clear the error. The margin itself shrinks only once the device has
confirmed the visit. Bids for the hours after it keep as much of the old margin as the chance of a failure calls for.
"""

import math
from statistics import NormalDist

import numpy as np

from controller.arrays import Floats
from controller.config.site import Site
from controller.margins.estimator import SETTLING_HOURS, Estimator
from controller.margins.policy import Observation, Outlook
from controller.margins.worth import Economics
from controller.planning.problem import Tube, VisitRule
from controller.times import DAY_S

CLEARED = 1e-3
"""What a visit leaves of the tube. Not zero, as the tube's closed form divides by it."""
END_HOLD_HOURS = 0.5
"""Time at the end for the power to taper off. A longer step makes this time by charging early."""
KNEE_DEPTH = 0.03
AGE_HOURS = np.diff(np.geomspace(6, 3000, 14), prepend=0)
"""The periods in which the future beyond the horizon is looked at."""
NEAR_CAP = 0.75
URGENCY = 3.0
"""A tube near its cap, or one that no jump has checked yet, is worth this many ordinary visits."""


class Calibrated:
    def __init__(self, site: Site, estimator: Estimator) -> None:
        self._site, self._estimator, self._cap = site, estimator, site.config.margin.cap
        self.rule = _visit_rule(site)

    @property
    def margin(self) -> float:
        return min(self._estimator.width, self._cap)

    @property
    def centre(self) -> float:
        return max(-self._cap, min(self._cap, self._estimator.error))

    def observe(self, seen: Observation) -> None:
        """The core feeds the estimator, under every policy."""

    def soc_drift(self, outlook: Outlook) -> Floats:
        hours, baseline = self._site.step_h, self._estimator.state.baseline
        moved = outlook.power_mw * hours / self._site.battery.energy_mwh
        per_charged, per_discharged, per_hour = baseline.slopes
        reported = np.where(moved < 0, -moved * per_charged, moved * per_discharged) + per_hour * hours
        belief = self._estimator.belief
        return reported + belief.drift(hours, 0) * outlook.load + belief.drift(0, hours)

    def tube(self, outlook: Outlook) -> Tube:
        site, estimator = self._site, self._estimator
        usual = np.full_like(AGE_HOURS, np.median(outlook.load))
        widths, beyond = self._unvisited(outlook, usual)
        fresh, age_h = self._fresh(usual), np.cumsum(AGE_HOURS)
        residual = min(float(np.interp(24, age_h, fresh)) + self._stray, float(widths[-1]))

        # The tube left at the horizon is priced so that a visit halfway there earns what it is worth beyond it.
        halfway = len(outlook.load) // 2
        economics = Economics.of(site, outlook)
        visited = np.interp(age_h + halfway * site.step_h, age_h, fresh)
        worth_eur = economics.visit_worth_eur(AGE_HOURS, fresh, beyond, visited)
        # As far as a binding step keeps its margin, the same gain comes a day or two later.
        hedge = self._hedge()
        cost_eur = hedge * outlook.binding * economics.slope_eur_h(estimator.width) * site.step_h
        cost_eur[-1] += worth_eur / max(float(widths[halfway]) - residual, 1e-3)

        if estimator.state.learned_s is None or widths[halfway] >= NEAR_CAP * self._cap:
            # Charged where this plan's bids end, or each new plan could put the visit off by another day.
            last = max(int(outlook.binding.sum()) - 1, 0)
            cost_eur[last] += URGENCY * economics.visit_eur / max(float(widths[last]) - residual, 1e-3)

        waiting = self._backing_off()
        return Tube(
            initial=float(widths[1]),
            growth=np.diff(widths),
            residual=residual,
            floor=widths[1:] * (1.0 if waiting else hedge * outlook.binding),
            cost_eur=cost_eur * (not waiting),
        )

    @property
    def _stray(self) -> float:
        """Between two plans the reading strays from its forecast by about this much, so plans keep it free too."""
        return math.sqrt(self._estimator.state.baseline.scatter)

    def _unvisited(self, outlook: Outlook, usual_load: Floats) -> tuple[Floats, Floats]:
        """The tube with no visit: at each point of the horizon, and after each of AGE_HOURS beyond it."""
        estimator, step_h, steps = self._estimator, self._site.step_h, len(outlook.load)
        per_period = math.ceil(4 / step_h)
        ends = np.append(np.arange(per_period // 4, steps, per_period), steps)
        hours = np.diff(ends, prepend=0) * step_h
        # The root of the mean square, as a busy hour adds more noise than two half as busy.
        loads = np.sqrt(np.add.reduceat(outlook.load**2, np.append(0, ends[:-1])) * step_h / hours)
        ahead = estimator.rounding + estimator.belief.widths(
            np.append(loads, usual_load), np.append(hours, AGE_HOURS), estimator.extra_variance
        )
        widths = np.interp(np.arange(steps + 1), [0, *ends], [estimator.width, *ahead[: len(ends)]])
        return np.maximum.accumulate(widths + self._stray).clip(max=self._cap), ahead[len(ends) :]

    def _fresh(self, usual_load: Floats) -> Floats:
        """The tube at each of AGE_HOURS after a visit, the way back from which is half a cycle."""
        estimator = self._estimator
        loads, hours = np.append(0.5, usual_load), np.append(1.0, AGE_HOURS)
        return (
            estimator.rounding
            + estimator.belief.widths(loads, hours, estimator.state.baseline.scatter, fresh=True)[1:]
        )

    def _hedge(self) -> float:
        """The share of the old margin that bids keep, so that failed visits use up half the risk at most."""
        state, settings = self._estimator.state, self._site.config.margin
        if state.failed_visits or not settings.trust_visits:
            return 1.0
        failure = (state.visits_missed + 0.5) / (state.visits_tried + 1)
        quantile = NormalDist().inv_cdf
        return min(1.0, quantile(1 - min(settings.risk / 4 / failure, 0.5)) / quantile(1 - settings.risk / 2))

    def _backing_off(self) -> bool:
        """After failed visits, wait 0, 1, 3 and then 7 days before paying for another."""
        state = self._estimator.state
        if not state.failed_visits or state.failed_s is None or state.last_s is None:
            return False
        return bool(state.last_s - state.failed_s < (2 ** min(state.failed_visits - 1, 3) - 1) * DAY_S)


def _visit_rule(site: Site) -> VisitRule | None:
    battery, widest = site.battery, 2 * site.config.margin.cap
    if battery.soc_min == 0 or battery.soc_max == 1:
        return VisitRule(
            low_soc=0.0 if battery.soc_min == 0 else None,
            high_soc=1.0 if battery.soc_max == 1 else None,
            factor=CLEARED,
            widest=widest,
            hold_steps=int(END_HOLD_HOURS / site.step_h),
            exclusive=True,
        )
    # The operator allows neither end. The best left is a long stay at a limit that lies in a knee.
    low_soc = battery.soc_min if battery.soc_min <= battery.knee_low - KNEE_DEPTH else None
    high_soc = battery.soc_max if battery.soc_max >= battery.knee_high + KNEE_DEPTH else None
    if low_soc is None and high_soc is None:
        return None
    hold_steps = math.ceil(SETTLING_HOURS / site.step_h)
    return VisitRule(low_soc, high_soc, factor=0.3, widest=widest, hold_steps=hold_steps, exclusive=True)
