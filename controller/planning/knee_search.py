"""Choose the visits of the paper's `aware`, by local search with one warm LP for each pattern tried.

Each step in a knee shrinks that margin a little, and day-ahead trades pass through the knees anyway. So there are many
visits, and the search changes them trip by trip. It starts from the last plan's, so every hour
carries on where the last one stopped. Its budget is a count of LPs, so a plan is the same on any machine.
"""

import numpy as np

from controller.availability.direction import SIDES
from controller.planning.inputs import TOWARD, Inputs
from controller.planning.linear import BETTER_EUR, Linear, Solution
from controller.planning.problem import Visits
from controller.planning.trips import margin_gain_eur, rank_trips
from controller.times import HOUR_S

GATE_BUDGET, HOURLY_BUDGET = 80, 6
"""Tuned: LPs for a plan that becomes bids, and for any other."""
TRIPS_TRIED, STAY_HOURS = 4, (1, 2, 3, 4, 6)
"""Tuned: how many of the most promising trips are solved, and how long they may stay in the knee."""
WORTHWHILE_EUR_PER_MW = 0.02
"""Tuned: gains smaller than this, per MW of rating, are not looked for."""
DOUBT_EUR_PER_MW = 24.0
"""Tuned: by so much the estimate of a trip may be too low."""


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
        self._best = self._with_passing_visits(self._best)
        before = None
        while self._best is not before and self._affordable:
            before = self._best
            # An ordinary hour cannot afford both moves, so they take turns to go first.
            if self._inputs.problem.start_s // HOUR_S % 2:
                self._add_a_trip(self._best)
            self._replace_trips()
            self._add_a_trip(self._best)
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
        if (
            found
            and (found := self._with_passing_visits(found)).objective_eur
            > self._best.objective_eur + BETTER_EUR
        ):
            self._best = found
        return found

    def _with_passing_visits(self, base: Solution) -> Solution:
        """With the visits that the plan makes anyway."""
        there = TOWARD * (self._inputs.target - base.values["soc"][:-1]) <= 1e-9
        visits = self._inputs.allowed(np.select(list(there), list(SIDES), base.visits))
        if margin_gain_eur(base, visits) < self._worthwhile_eur:
            return base
        better = self._linear.solve(self._inputs, visits, base.objective_eur + BETTER_EUR)
        return self._with_passing_visits(better) if better else base

    def _add_a_trip(self, base: Solution) -> None:
        if not self._affordable:
            return
        lengths = tuple(hours * HOUR_S // self._site.step_s for hours in STAY_HOURS)
        doubt_eur = DOUBT_EUR_PER_MW * self._site.battery.power_mw
        crossing = 2 * self._site.travel_steps - 1
        for gain_eur, visits in rank_trips(self._site, base, base.visits == 0, lengths)[:TRIPS_TRIED]:
            if base.objective_eur + gain_eur + doubt_eur < self._best.objective_eur:
                return
            self._solve(visits, self._best.objective_eur - doubt_eur)
            # With the reserve given up anyway, a cycle through both knees may cost no more than half of one.
            first = int(np.argmax(visits != base.visits))
            for other in (first - crossing, first + crossing):
                cycle = np.where(np.arange(len(visits)) == other, -visits[first], visits)
                self._solve(self._inputs.allowed(cycle), self._best.objective_eur)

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
