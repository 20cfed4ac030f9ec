"""`calibrated`: two margins around what has been learned, each as wide as the stated risk requires.

The plan may go to physically full or empty to clear the error. A margin itself shrinks only once the device has
confirmed the visit. Bids for the hours after it keep as much of the old margin as the chance of a failure calls for.

The plan's SOC is 1 at physically full, and counts down in shares of `battery.energy_mwh`. So a battery that holds
less than its nameplate is empty above 0.
"""

import math

import numpy as np

from controller.arrays import Floats
from controller.availability.direction import CHARGE, DISCHARGE, HIGH, LOW, Both, Direction
from controller.config.site import Site
from controller.margins.estimation.belief import CAPACITY
from controller.margins.estimation.estimator import Estimator
from controller.margins.policy import Estimate, Observation, Outlook, Prospect
from controller.margins.strategy import Choice, choose_visit, visit_rule
from controller.margins.worth import Economics
from controller.planning.problem import CLEARED, MarginPath

AGE_HOURS = np.diff(np.geomspace(6, 3000, 14), prepend=0)
"""Numerical: the periods of the future beyond the horizon."""
PERIOD_HOURS = 8  # Numerical: those within it.
URGENCY, NEAR_CAP = 3.0, 0.75
"""Tuned: a visit is worth so many ordinary ones if urgent, as from this share of the cap."""
WAY_BACK_LOAD, RESIDUAL_HOURS = 0.5, 24
"""Tuned: a plan takes the margin so long after a visit as what that leaves."""
LEAST_USABLE = 0.1  # Numerical: it is divided by.
WIDEST = 0.5  # Physics: with this margin each way, the SOC could be anything.


class Calibrated:
    learns = True

    def __init__(self, site: Site, estimator: Estimator) -> None:
        self._site, self._estimator = site, estimator
        self.rule = visit_rule(site, estimator.priors)

    @property
    def centre(self) -> float:
        soc, floor = self._estimator.state.last_soc or 0.0, self._estimator.belief.floor
        return (soc + self._estimator.error - floor) / (1 - floor) - soc

    @property
    def margin(self) -> float:
        """Near full it is the doubt about the room left, and near empty that about the energy left."""
        estimator = self._estimator
        soc = 0.5 if estimator.state.last_soc is None else estimator.state.last_soc
        share = min(1.0, max(0.0, soc + self.centre))
        full, empty, capacity = (estimator.margin(side) ** 2 for side in (HIGH, LOW, CAPACITY))
        # The variance of a mix of the two ends, whose difference is the capacity. Margins are quantiles and add up
        # only roughly, so it is kept from falling below what two independent ends would give.
        squared = max(share * full + (1 - share) * (empty - share * capacity), min(full, empty) / 2)
        stranded = 0.0 if estimator.state.capacity.measured_s is None else estimator.priors.stranded
        return min(math.sqrt(squared) / (1 - estimator.belief.floor) + stranded * (1 - share), WIDEST)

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
        site, choice = self._site, choose_visit(self._site, self._estimator, self.rule)
        usual_load = np.full_like(AGE_HOURS, np.median(outlook.load))
        unvisited, beyond = self._unvisited(choice.anchor, outlook, usual_load)
        fresh = self._fresh(choice.anchor, usual_load)
        residual = float(np.interp(RESIDUAL_HOURS, AGE_HOURS.cumsum(), fresh)) + self._reading_sd
        residual = min(residual, float(unvisited[-1]))
        # The share of the margin that each step keeps, whatever visit comes before it.
        hedge: Floats = np.where(outlook.binding, choice.hedge, 0.0) if choice.clears else np.ones(site.steps)
        extra = np.outer(self._unusable(*self._margins), np.ones(site.steps))
        far_side = Direction.toward(-choice.anchor)
        extra[far_side] += self._far_side_extra(choice.anchor, outlook, unvisited[1:], hedge, residual)
        path = MarginPath(
            initial=float(unvisited[1]),
            growth=np.diff(unvisited),
            residual=residual if choice.clears else 0.0,
            floor=unvisited[1:] * hedge,
            cost_eur=np.zeros(site.steps),
            extra=extra,
        )
        self._price(path, choice, outlook, fresh, beyond)
        return Prospect(margins=path, soc_drift=self._soc_drift(outlook), visit_sides=choice.sides)

    def _price(
        self, path: MarginPath, choice: Choice, outlook: Outlook, fresh: Floats, beyond: Floats
    ) -> None:
        """Fill in what the uncertainty costs outside this plan, which is what makes a visit pay."""
        site, halfway, age_h = self._site, self._site.steps // 2, AGE_HOURS.cumsum()
        usable_soc = max(site.battery.soc_max - site.battery.soc_min - path.extra[:, 0].sum(), LEAST_USABLE)
        economics = Economics.of(site, outlook, (*choice.sides, choice.anchor)[0], usable_soc)
        cleared = np.maximum(path.unvisited - path.residual, CLEARED)
        if choice.clears:
            # As far as a step keeps its margin, a visit brings the same gain a day or two later.
            path.cost_eur[:] = path.floor / path.widest * economics.slope_eur_h(path.initial) * site.step_h
            # The margin left at the horizon is priced so that a visit halfway there earns what it is worth beyond it.
            visited = np.interp(age_h + halfway * site.step_h, age_h, fresh)
            path.cost_eur[-1] += (
                economics.visit_worth_eur(AGE_HOURS, fresh, beyond, visited) / cleared[halfway]
            )
        if choice.sides and (choice.urgent or path.unvisited[halfway] >= NEAR_CAP * site.config.margin.cap):
            # Charged where this plan's bids end, or each new plan could put the visit off by another day.
            last = max(int(outlook.binding.sum()) - 1, 0)
            path.cost_eur[last] += URGENCY * economics.visit_eur / cleared[last]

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
        self, anchor: int, outlook: Outlook, near: Floats, hedge: Floats, residual: float
    ) -> Floats:
        """What the other side needs on top of the anchor's margin: a visit there leaves the capacity in doubt."""
        far = self._unvisited(-anchor, outlook, np.empty(0))[0][1:]
        far_residual = np.minimum(math.hypot(residual, self._scale * self._estimator.margin(CAPACITY)), far)
        after_a_visit = np.maximum(hedge * far, far_residual) - np.maximum(hedge * near, residual)
        return np.asarray(np.maximum(far - near, after_a_visit).clip(0))

    def _unvisited(self, side: int, outlook: Outlook, usual_load: Floats) -> tuple[Floats, Floats]:
        """The margin with no visit: at each point of the horizon, and after each of AGE_HOURS beyond it."""
        estimator, step_h, steps = self._estimator, self._site.step_h, len(outlook.load)
        per_hour = round(1 / step_h)
        ends = np.append(np.arange(per_hour, steps, PERIOD_HOURS * per_hour), steps)
        hours = np.diff(ends, prepend=0) * step_h
        # The root of the mean square, as a busy hour adds more noise than two half as busy.
        loads = np.sqrt(np.add.reduceat(outlook.load**2, np.append(0, ends[:-1])) * step_h / hours)
        periods = np.append(loads, usual_load), np.append(hours, AGE_HOURS[: len(usual_load)])
        ahead = estimator.rounding + estimator.belief.margins(
            side, *periods, estimator.scatter + estimator.jump_variance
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
