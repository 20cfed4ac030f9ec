"""`calibrated`: two margins around what has been learned, each as wide as the stated risk requires.

The plan may go to physically full or empty to clear the error. A margin itself shrinks only once the device has
confirmed the visit. Bids for the hours after it keep as much of the old margin as the chance of a failure calls for.

The plan's SOC is 1 at physically full, and counts down in shares of `battery.energy_mwh`. So a battery that holds
less than its nameplate is empty above 0.
"""

import math

import numpy as np

from controller.arrays import Floats
from controller.availability.direction import CHARGE, DISCHARGE, HIGH, LOW, Both
from controller.config.site import Site
from controller.margins.estimation.belief import CAPACITY
from controller.margins.estimation.estimator import Estimator
from controller.margins.policy import Estimate, Observation, Outlook, Prospect
from controller.margins.strategy import Strategy, visit_rule
from controller.margins.worth import Economics
from controller.planning.problem import MarginPath

AGE_HOURS = np.diff(
    np.geomspace(6, 3000, 14), prepend=0
)  # Numerical: the periods of the future beyond the horizon.
PERIOD_HOURS = 8  # Numerical: those within it.
URGENCY, NEAR_CAP = 3.0, 0.75
"""Tuned: a visit is worth so many ordinary ones if urgent, as from this share of the cap."""
WAY_BACK_LOAD, RESIDUAL_HOURS = 0.5, 24
"""Tuned: a plan takes the margin so long after a visit as what that leaves."""
LEAST_USABLE, LEAST_CLEARED = 0.1, 1e-3  # Numerical: they are divided by.
WIDEST = 0.5  # Physics: with this margin each way, the SOC could be anything.


class Calibrated:
    learns = True

    def __init__(self, site: Site, estimator: Estimator) -> None:
        self._site, self._estimator = site, estimator
        self.rule = visit_rule(site, estimator.priors)
        self._strategy = Strategy(site, estimator, self.rule)

    @property
    def centre(self) -> float:
        soc, floor = self._estimator.state.last_soc or 0.0, self._estimator.belief.floor
        return (soc + self._estimator.error - floor) / (1 - floor) - soc

    @property
    def margin(self) -> float:
        """Near full it is the doubt about the room left, and near empty that about the energy left."""
        estimator = self._estimator
        share = min(1.0, max(0.0, (estimator.state.last_soc or 0.5) + self.centre))
        full, empty, capacity = (estimator.margin(side) ** 2 for side in (HIGH, LOW, CAPACITY))
        squared = max(share * full + (1 - share) * (empty - share * capacity), min(full, empty) / 2)
        stranded = (
            0.0 if estimator.state.capacity.measured_s is None else estimator.priors.stranded * (1 - share)
        )
        return min(math.sqrt(squared) / (1 - estimator.belief.floor) + stranded, WIDEST)

    def observe(self, seen: Observation) -> None:
        """The core feeds the estimator, under every policy."""

    def estimate(self, soc: float) -> Estimate:
        estimator, scale, battery, margins = self._estimator, self._scale, self._site.battery, self._margins
        usable = scale * (1 - estimator.belief.floor)
        unusable, extra = self._unusable(0.0, 0.0), self._unusable(*margins)
        return Estimate(
            soc=min(1.0, max(0.0, 1 - scale * estimator.distance(HIGH, soc))),
            discharge_margin=extra[DISCHARGE] + margins[DISCHARGE],
            charge_margin=extra[CHARGE] + margins[CHARGE],
            unusable=unusable,
            empty_soc=1 - usable + (0.0 if battery.may_reach_empty else battery.soc_min * usable),
            drift_per_hour=scale * (estimator.baseline.predict(0, 0, 1) + estimator.belief.drift(0, 1)),
        )

    @property
    def _scale(self) -> float:
        """A battery that holds more than its nameplate is taken to hold just that."""
        return min(self._estimator.capacity.scale, 1 / (1 - self._estimator.belief.floor))

    @property
    def _margins(self) -> Both[float]:
        charge, discharge = (min(self._scale * self._estimator.margin(side), WIDEST) for side in (HIGH, LOW))
        return charge, discharge

    def _unusable(self, charge_margin: float, discharge_margin: float) -> Both[float]:
        """The SOC inside the operator's limits that carries no reserve, on top of these margins."""
        battery, estimator, scale = self._site.battery, self._estimator, self._scale
        usable = scale * (1 - estimator.belief.floor)
        lowest = 1 - usable + max(scale * estimator.capacity.taper(LOW), battery.soc_min * usable)
        highest = min(1 - scale * estimator.capacity.taper(HIGH), battery.soc_max)
        # Power stops where the BMS shows a limit. That is certain, so it needs no margin.
        if battery.soc_min > 0:
            lowest = max(lowest, 1 - scale * estimator.distance(HIGH, battery.soc_min) - discharge_margin)
        if battery.soc_max < 1:
            highest = min(highest, 1 - scale * estimator.distance(HIGH, battery.soc_max) + charge_margin)
        return battery.soc_max - highest, lowest - battery.soc_min

    def prospect(self, outlook: Outlook) -> Prospect:
        site, choice = self._site, self._strategy.choose()
        usual = np.full_like(AGE_HOURS, np.median(outlook.load))
        own, beyond = self._unvisited(choice.anchor, outlook, usual)
        fresh, age_h = self._fresh(choice.anchor, usual), np.cumsum(AGE_HOURS)
        residual = min(float(np.interp(RESIDUAL_HOURS, age_h, fresh)) + self._reading_sd, float(own[-1]))
        # The share of the margin that each step keeps, whatever visit comes before it.
        kept: Floats = np.where(outlook.binding, choice.hedge, 0.0) if choice.clears else np.ones(site.steps)
        above, below = self._unusable(*self._margins)
        extra: dict[int, Floats] = {LOW: np.full(site.steps, below), HIGH: np.full(site.steps, above)}
        extra[-choice.anchor] += self._far_side_extra(choice.anchor, outlook, own[1:], kept, residual)

        usable_soc = site.battery.soc_max - site.battery.soc_min - float(extra[LOW][0] + extra[HIGH][0])
        economics = Economics.of(
            site, outlook, (*choice.sides, choice.anchor)[0], max(usable_soc, LEAST_USABLE)
        )
        cost_eur = np.zeros(site.steps)
        if choice.clears:
            # The margin left at the horizon is priced so that a visit halfway there earns what it is worth beyond it.
            halfway = site.steps // 2
            visited = np.interp(age_h + halfway * site.step_h, age_h, fresh)
            worth_eur = economics.visit_worth_eur(AGE_HOURS, fresh, beyond, visited)
            # As far as a binding step keeps its margin, the same gain comes a day or two later.
            cost_eur = kept * economics.slope_eur_h(float(own[0])) * site.step_h
            cost_eur[-1] += worth_eur / max(float(own[halfway]) - residual, LEAST_CLEARED)
        else:
            residual = 0.0
        if choice.sides and (choice.urgent or own[site.steps // 2] >= NEAR_CAP * site.config.margin.cap):
            # Charged where this plan's bids end, or each new plan could put the visit off by another day.
            last = max(int(outlook.binding.sum()) - 1, 0)
            cost_eur[last] += URGENCY * economics.visit_eur / max(float(own[last]) - residual, LEAST_CLEARED)

        margins = MarginPath(
            initial=float(own[1]),
            growth=np.diff(own),
            residual=residual,
            floor=own[1:] * kept,
            cost_eur=cost_eur,
            discharge_extra=extra[LOW],
            charge_extra=extra[HIGH],
        )
        return Prospect(margins=margins, soc_drift=self._soc_drift(outlook), visit_sides=choice.sides)

    def _soc_drift(self, outlook: Outlook) -> Floats:
        site, estimator, hours = self._site, self._estimator, self._site.step_h
        battery = site.battery
        cycled_mw = (outlook.load * battery.power_mw - np.abs(outlook.power_mw)) / 2
        cycled_mw *= site.config.market.fcr.activation
        charged, discharged = (
            (cycled_mw + np.maximum(way * outlook.power_mw, 0)) * hours / battery.energy_mwh
            for way in (-1, 1)
        )
        nominal = charged * battery.charge_efficiency - discharged / battery.discharge_efficiency
        per_charged, per_discharged, per_hour = estimator.state.baseline.slopes
        counted = nominal + per_charged * charged + per_discharged * discharged + per_hour * hours
        counted += estimator.belief.drift(hours, 0) * outlook.load + estimator.belief.drift(0, hours)
        return np.asarray(self._scale * counted - nominal)

    @property
    def _reading_sd(self) -> float:
        """Between two plans the reading leaves its forecast by about this much, so plans keep it free too."""
        return math.sqrt(self._estimator.scatter)

    def _far_side_extra(
        self, anchor: int, outlook: Outlook, own: Floats, kept: Floats, residual: float
    ) -> Floats:
        """What the other side needs on top of the anchor's margin: a visit there leaves the capacity in doubt."""
        other = self._unvisited(-anchor, outlook, np.empty(0))[0][1:]
        visited = math.hypot(residual, self._scale * self._estimator.margin(CAPACITY))
        after_a_visit = np.maximum(kept * other, np.minimum(visited, other)) - np.maximum(
            kept * own, residual
        )
        return np.asarray(np.maximum(other - own, after_a_visit).clip(0))

    def _unvisited(self, side: int, outlook: Outlook, usual_load: Floats) -> tuple[Floats, Floats]:
        """The margin with no visit: at each point of the horizon, and after each of AGE_HOURS beyond it."""
        estimator, step_h, steps = self._estimator, self._site.step_h, len(outlook.load)
        per_period = math.ceil(PERIOD_HOURS / step_h)
        ends = np.append(np.arange(per_period // PERIOD_HOURS, steps, per_period), steps)
        hours = np.diff(ends, prepend=0) * step_h
        # The root of the mean square, as a busy hour adds more noise than two half as busy.
        loads = np.sqrt(np.add.reduceat(outlook.load**2, np.append(0, ends[:-1])) * step_h / hours)
        periods = np.append(loads, usual_load), np.append(hours, AGE_HOURS[: len(usual_load)])
        ahead = estimator.rounding + estimator.belief.margins(
            side, *periods, estimator.scatter + estimator.jump_doubt
        )
        margins = np.interp(np.arange(steps + 1), [0, *ends], [estimator.margin(side), *ahead[: len(ends)]])
        within = np.maximum.accumulate(self._scale * margins + self._reading_sd).clip(max=WIDEST)
        return within, self._scale * ahead[len(ends) :]

    def _fresh(self, side: int, usual_load: Floats) -> Floats:
        """The margin at each of AGE_HOURS after a visit, the way back from which is half a cycle."""
        estimator = self._estimator
        loads, hours = np.append(WAY_BACK_LOAD, usual_load), np.append(1.0, AGE_HOURS)
        margins = estimator.belief.margins(side, loads, hours, estimator.scatter, fresh=True)
        return self._scale * (estimator.rounding + margins[1:])
