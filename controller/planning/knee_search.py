"""Choose the visits of the paper's `aware`, by local search with one warm LP for each pattern tried.

Each step in a knee shrinks that margin a little, and day-ahead trades pass through the knees anyway. So there are many
visits, and the search changes them trip by trip and point by point. It starts from the last plan's, so every hour
carries on where the last one stopped. Its budget is a count of LPs, so a plan is the same on any machine.
"""

import numpy as np

from controller.arrays import Floats
from controller.availability.needs import reserved_mw
from controller.planning.inputs import TOWARD, Inputs
from controller.planning.linear import Linear, Solution
from controller.planning.problem import Visits
from controller.planning.trips import margin_gain_eur, rank_trips
from controller.times import HOUR_S

GATE_BUDGET, HOURLY_BUDGET = 80, 6
"""Tuned: LPs for a plan that becomes bids, and for any other."""
TRIPS_TRIED, EDITS_TRIED = 4, 8
"""Tuned: how many of the most promising are solved."""
STAY_HOURS = 1, 2, 3, 4, 6
"""Tuned: the lengths of a new trip."""
WORTHWHILE_EUR_PER_MW = 0.02
"""Tuned: gains smaller than this, per MW of rating, are not looked for."""
DOUBT_EUR_PER_MW = 24.0
"""Tuned: by so much the estimate of a trip may be too low."""
WEAR_SHARE, RELIEF_SHARE = 0.125, 0.4
"""Tuned: a new visit is hoped to cost this share of the wear on its way. One that goes is hoped to gain this share of
the price of the SOC that it holds."""


def search_knees(linear: Linear, inputs: Inputs) -> Solution | None:
    start = linear.solve(inputs, inputs.allowed(inputs.problem.last_visits))
    start = start or linear.solve(inputs, inputs.allowed(0))
    return start and _Search(linear, start).run()


class _Search:
    def __init__(self, linear: Linear, start: Solution) -> None:
        self._linear, self._site, self._inputs, self._best = linear, linear.site, start.inputs, start
        problem = start.inputs.problem
        thorough = problem.at_a_gate or problem.review_visits
        self._last_solve = linear.solves + (GATE_BUDGET if thorough else HOURLY_BUDGET)
        self._worthwhile_eur = WORTHWHILE_EUR_PER_MW * linear.site.battery.power_mw
        self._tried = {start.visits.tobytes()}

    def run(self) -> Solution:
        self._best = self._claim(self._best)
        moves = [self._replace_trips, lambda: self._add_a_trip(self._best), self._edit_points]
        # An ordinary hour cannot afford every move, so they take turns to go first.
        turn, before = self._inputs.problem.start_s // HOUR_S % len(moves), None
        while self._best is not before:
            before = self._best
            for move in moves[turn:] + moves[:turn]:
                if self._affordable:
                    move()
        return self._best

    @property
    def _affordable(self) -> bool:
        return self._linear.solves < self._last_solve

    def _solve(self, visits: Visits, to_beat_eur: float = -np.inf) -> Solution | None:
        """Each pattern is solved once. The best solution so far is kept."""
        if not self._affordable or visits.tobytes() in self._tried:
            return None
        self._tried.add(visits.tobytes())
        found = self._linear.solve(self._inputs, visits, to_beat_eur)
        if found and (found := self._claim(found)).objective_eur > self._best.objective_eur + 1e-4:
            self._best = found
        return found

    def _away(self, base: Solution) -> Floats:
        """For each side, how far each point lies from the target."""
        return np.asarray((TOWARD * (self._inputs.target - base.values["soc"][:-1])).clip(0))

    def _claim(self, base: Solution) -> Solution:
        """With the visits that the plan makes anyway."""
        there = (TOWARD * (self._inputs.free & (self._away(base) <= 1e-9))).sum(axis=0)
        visits = np.where(there, there, base.visits).astype(np.int8)
        if margin_gain_eur(base, visits) < self._worthwhile_eur:
            return base
        better = self._linear.solve(self._inputs, visits, base.objective_eur + 1e-4)
        return self._claim(better) if better else base

    def _add_a_trip(self, base: Solution) -> None:
        lengths = tuple(hours * HOUR_S // self._site.step_s for hours in STAY_HOURS)
        doubt_eur = DOUBT_EUR_PER_MW * self._site.battery.power_mw
        for gain_eur, visits in rank_trips(self._site, base, lengths)[:TRIPS_TRIED]:
            if base.objective_eur + gain_eur + doubt_eur > self._best.objective_eur:
                self._solve(visits, self._best.objective_eur - doubt_eur)

    def _replace_trips(self) -> None:
        """Drop each trip in turn, the latest first, and look for a better one elsewhere."""
        points = np.flatnonzero(self._best.visits != self._inputs.allowed(0))
        trips = np.split(points, np.flatnonzero(np.diff(points) > HOUR_S // self._site.step_s) + 1)
        for trip in trips[::-1]:
            visits = self._best.visits.copy()
            visits[trip] = 0
            # A trip that holds the SOC nowhere is free, unless it waives the margin and with it the reserve.
            costs = self._inputs.margin_bars_visits or self._best.soc_price_eur[trip].any()
            if costs and (base := self._solve(visits)):
                self._add_a_trip(base)

    def _edit_points(self) -> None:
        """Add or drop a visit at a single point, for as long as that helps."""
        base = None
        while self._best is not base and self._affordable:
            base = self._best
            for visits in self._edits(base):
                if self._solve(visits, base.objective_eur + 1e-4):
                    break

    def _edits(self, base: Solution) -> list[Visits]:
        """Patterns that differ from `base` at one point, the most hopeful first."""
        inputs, battery = self._inputs, self._site.battery
        # Reaching a knee is only cheap where the plan has given up most of its reserve already.
        held_mw = reserved_mw(self._site, inputs.by_product(base.values["reserve_mw"]))
        busy = held_mw > max(reserve.max_mw for reserve in inputs.reserves) / 2
        rows, added = np.nonzero(inputs.free & ~busy & ~np.roll(busy, 1, axis=1) & (base.visits != TOWARD))
        dropped = np.flatnonzero(inputs.free.any(axis=0) & (base.soc_price_eur[:-1] * base.visits < 0))
        points = np.append(added, dropped)
        patterns = np.tile(base.visits, (len(points), 1))
        patterns[np.arange(len(points)), points] = np.append(TOWARD[rows, 0], 0 * dropped)
        hope_eur = margin_gain_eur(base, patterns) + np.append(
            -WEAR_SHARE * self._away(base)[rows, added] * battery.energy_mwh * battery.wear_eur_mwh,
            RELIEF_SHARE * np.abs(base.soc_price_eur[dropped]),
        )
        order = np.argsort(-hope_eur, kind="stable")[:EDITS_TRIED]
        return [patterns[row] for row in order if hope_eur[row] > self._worthwhile_eur]
