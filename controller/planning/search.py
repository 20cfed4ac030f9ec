"""Choose the visits by local search, with one warm LP for each pattern tried.

The search starts from the previous plan's visits, so every hour carries on where the last one stopped. Its
budget is a count of LPs and not a time, so the same inputs give the same plan on any machine.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import compress, pairwise, product

import numpy as np

from controller.availability.direction import Direction
from controller.availability.needs import reserved_mw
from controller.config.site import Site
from controller.planning.detours import Detours, margin_gain_eur
from controller.planning.inputs import near, one_way
from controller.planning.linear import Linear, Solution
from controller.planning.problem import SIDES, Mask, Problem, VisitRule, Visits

GATE_BUDGET = 80
"""LPs for a plan that becomes bids."""
HOURLY_BUDGET = 6
RETIME_BUDGET = 12
STALE_HOURS = 12
"""A visit this near the end of the horizon may be there only because the horizon ends."""
REWARD = 4
"""More LPs for each improvement in an ordinary hour: where there was one, there are often others."""
WORTHWHILE_EUR_PER_MW = 0.02
"""Gains smaller than this, per MW of rating, are not looked for."""
DOUBT_EUR_PER_MW = 8.0
"""A detour's estimate may be this much too low."""


def _objective(solution: Solution) -> float:
    return solution.objective_eur


def _without(visits: Visits, points: np.ndarray | np.intp) -> Visits:
    fewer = visits.copy()
    fewer[points] = 0
    return fewer


class Search:
    def __init__(
        self, site: Site, rule: VisitRule, linear: Linear, detours: Detours, problem: Problem
    ) -> None:
        self._detours = detours
        rule = rule.within(problem)
        self._site, self._rule, self._linear, self._problem = site, rule, linear, problem
        self._inputs = linear.inputs
        self._free_at = dict(zip(SIDES, self._inputs.free, strict=True))
        self._free: Mask = np.logical_or(*self._inputs.free)
        self._most_mw = max(reserve.max_mw for reserve in self._inputs.reserves)
        self._targets = np.array(
            [np.nan, *(np.nan if soc is None else soc for soc in (rule.high_soc, rule.low_soc))]
        )
        self._worthwhile_eur = WORTHWHILE_EUR_PER_MW * site.battery.power_mw
        self._thorough = problem.at_a_gate or problem.review_visits
        # Where we bid aFRR a visit costs only one direction, and the moves for dear trips find next to nothing.
        offered = tuple(compress(self._inputs.reserves, self._inputs.bid_max.max(axis=1)))
        self._cheap = rule.exclusive and one_way(offered)
        # A visit to an end needs a block with no reserve toward it, and only a gate can give it one.
        hourly_budget = 1 if rule.exclusive else HOURLY_BUDGET
        self._last_solve = linear.solves + (GATE_BUDGET if self._thorough else hourly_budget)
        self._tried: set[bytes] = set()

    def run(self) -> Solution | None:
        best = self._try(self._inherited()) or self._linear.solve(self._inputs.kept)
        if best is None:
            return None
        best = self._harvest(best)
        if not self._rule.exclusive:
            best = self._trim(best)
        elif self._cheap and not self._thorough:
            best = self._follow_the_horizon(self._give_way(best))
        if self._thorough and self._inputs.locked_out:
            best = self._prune(self._unfettered(best))
        moves = [self._add, self._reshape, *([] if self._cheap else [self._replace])]
        if not self._thorough:
            # An ordinary hour cannot afford every move, so they take turns to go first.
            turn = self._problem.start_s // 3600 % len(moves)
            moves = moves[turn:] + moves[:turn]
        before = None
        while best is not before and self._affordable():
            before = best
            for move in moves:
                best = move(best) if self._affordable() else best
        if not self._thorough:
            return best
        best = self._follow_the_horizon(best) if self._cheap else self._gamble(best)
        best = self._retime(best) if self._rule.exclusive else best
        return self._widen(best) if self._cheap else best

    def _affordable(self) -> bool:
        return self._linear.solves < self._last_solve and self._linear.seconds_left() > 0

    def _try(self, visits: Visits, to_beat: Solution | None = None) -> Solution | None:
        if visits.tobytes() in self._tried:
            return None
        self._tried.add(visits.tobytes())
        found = self._linear.solve(visits, to_beat.objective_eur + 1e-4 if to_beat else -np.inf)
        if found and to_beat and not (self._thorough or self._rule.exclusive):
            self._last_solve += REWARD
        return found

    def _distance(self, soc: np.ndarray, visits: Visits | int) -> np.ndarray:
        """How far each point falls short of a visit. NaN where there is none."""
        return np.asarray((self._targets[visits] - soc[:-1]) * visits - self._inputs.visit_slack[:-1])

    def _inherited(self) -> Visits:
        """The last plan's visits, less those that the trades now fixed no longer reach."""
        problem, inputs = self._problem, self._inputs
        change = self._site.soc_changes(problem.energy.committed_mw)
        scheduled = problem.soc + np.append(0, np.cumsum(change + inputs.soc_drift))
        distance = self._distance(scheduled, problem.last_visits)
        traded = np.append(True, inputs.energy_closed[:-1])
        reachable = np.where(traded, distance <= 0, ~np.isnan(distance))
        return inputs.permitted(problem.last_visits * reachable, inputs.kept)

    def _harvest(self, best: Solution) -> Solution:
        """Claim the visits that the plan makes anyway."""
        while not self._rule.exclusive:
            visits = best.visits.copy()
            for side in self._rule.sides:
                visits[self._free_at[side] & (self._distance(best.values["soc"], side) <= 1e-9)] = side
            if self._margin_gain_eur(best, visits) < self._worthwhile_eur:
                break
            better = self._try(visits, best)
            if better is None:
                break
            best = better
        return best

    def _margin_gain_eur(self, base: Solution, visits: Visits) -> float:
        return float(margin_gain_eur(self._rule, self._inputs, base, visits))

    def _add(self, best: Solution, base: Solution | None = None) -> Solution:
        """Try the most promising detours from `base`, which is `best` unless given."""
        base = base or best
        count = 4 if self._thorough else 2
        needed_eur = best.objective_eur - base.objective_eur - DOUBT_EUR_PER_MW * self._site.battery.power_mw
        ranked = self._detours.rank(self._rule, self._inputs, base)
        fresh = [
            visits
            for gain_eur, visits in ranked
            if gain_eur > needed_eur and visits.tobytes() not in self._tried
        ]
        for visits in fresh[:count]:
            if better := self._try(visits, best):
                best = self._harvest(better)
        return best

    def _unfettered(self, best: Solution) -> Solution:
        """Visits waive the margin here, so try those of a plan that has no margin but earns less from reserve."""
        inputs, linear, battery = self._inputs, self._linear, self._site.battery
        fcr = inputs.reserves[0]
        room = (battery.soc_max - battery.soc_min) / 2 - (best.margin + inputs.extra.mean(axis=0)).mean()
        sustainable_mw = max(0.0, room) / fcr.supply_per_mw
        share = sustainable_mw / fcr.max_mw if sustainable_mw < fcr.max_mw else 1.0
        zeros = np.zeros_like(inputs.growth)
        relaxed = replace(
            inputs,
            path=replace(inputs.path, initial=0, growth=zeros, residual=0),
            margin_floor=zeros,
            extra=np.zeros_like(inputs.extra),
            reserve_price=inputs.reserve_price * share,
        )
        linear.load(relaxed)
        free = linear.solve(inputs.kept)
        linear.load(inputs)
        if free is None:
            return best
        visits, hold_steps = best.visits * ~self._free, self._rule.hold_steps
        for side in self._rule.sides:
            there = self._distance(free.values["soc"], side) <= 0.025
            held = np.convolve(there, np.ones(hold_steps + 1))[: len(there)] > hold_steps
            visits[held & self._quiet(free, side, 0.1)] = side
        return self._try(visits, best) or best

    def _quiet(self, solution: Solution, side: int, share: float) -> Mask:
        """The points free for a visit, beside which at most this share of a full reserve leans on its side."""
        held_mw = reserved_mw(self._site, self._inputs.by_product(solution.values["reserve_mw"]))
        busy = held_mw[Direction.of(-side)] > share * self._most_mw
        return np.asarray(self._free_at[side] & ~busy & ~np.roll(busy, 1))

    def _trim(self, best: Solution) -> Solution:
        """Visits that suited the end of the last horizon go stale as it moves on. This is outside the budget."""
        began = self._linear.solves
        for edge in self._inputs.block_edges[:-5:-1]:
            tail = edge + np.flatnonzero(self._free[edge:])
            binds = (best.soc_price_eur[tail] * best.visits[tail] < 0).any()
            if binds and (base := self._try(_without(best.visits, tail))):
                best = max(best, self._harvest(base), key=_objective)
        self._last_solve += self._linear.solves - began
        return best

    def _give_way(self, best: Solution) -> Solution:
        """A visit that fitted between the bids may no longer do so once they are sold, and leave a reserve short.

        The search then starts afresh, as at a gate.
        """
        short = (self._inputs.sold - best.values["reserve_mw"] > 1e-6) & ~self._inputs.energy_closed
        if not short.any() or not (without := self._try(self._inputs.kept, best)):
            return best
        self._thorough, self._last_solve = True, self._linear.solves + GATE_BUDGET
        return without

    def _follow_the_horizon(self, best: Solution) -> Solution:
        """A plan often ends with a visit, if that is cheap. Take it along to the new end."""
        points = np.flatnonzero((best.visits != 0) & self._free)
        stale = points[points >= self._problem.steps - STALE_HOURS / self._site.step_h]
        turn = self._rule.sides[self._problem.start_s // 3600 % 2 :][:1]
        sides, base = best.visits[stale[-1:]].tolist() or turn, _without(best.visits, stale)
        best = self._try(base, best) or best
        # The last point can only waive the margin. The one before also clears the uncertainty that is left over.
        for side, point in product(sides, (-1, -2)):
            if self._free_at[side][point]:
                visits = base.copy()
                visits[point] = side
                best = self._try(visits, best) or best
        return best

    def _widen(self, best: Solution) -> Solution:
        """Waive the margin on the whole way to each visit and back, where the plan holds no reserve toward it."""
        inputs, travel = self._inputs, self._site.travel_steps
        held_mw = reserved_mw(self._site, inputs.by_product(best.values["reserve_mw"]))
        way = near(best.visits, before=inputs.hold_steps + travel, after=travel - 1)
        unguarded = best.unguarded | (way & inputs.unsold & (held_mw < 1e-6))
        if (unguarded == best.unguarded).all():
            return best
        return self._linear.solve(best.visits, best.objective_eur + 1e-4, unguarded=unguarded) or best

    def _prune(self, best: Solution) -> Solution:
        """Drop each trip that does not pay."""
        for trip in list(self._trips(best.visits)):
            if self._affordable():
                best = self._try(_without(best.visits, trip), best) or best
        self._tried = {best.visits.tobytes()}  # What lost here may still serve `_replace` as a base.
        return best

    def _gamble(self, best: Solution) -> Solution:
        """A detour that just fails to pay may do so once it is reshaped, so follow up the likeliest ones."""
        ranked = self._detours.rank(self._rule, self._inputs, best)
        for gain_eur, visits in ranked[:3]:
            hopeless = gain_eur < -3 * DOUBT_EUR_PER_MW * self._site.battery.power_mw
            if self._affordable() and not hopeless and (start := self._linear.solve(visits)):
                best = max(best, self._reshape(self._harvest(start)), key=_objective)
        return best

    def _retime(self, best: Solution) -> Solution:
        """Move each visit to an end by an hour at a time, for as long as that helps."""
        self._last_solve, hour = self._linear.solves + RETIME_BUDGET, 3600 // self._site.step_s
        for point in np.flatnonzero((best.visits != 0) & self._free):
            for shift in (hour, -hour):
                # There is no side if an earlier visit has passed through this one, and taken it along.
                while (
                    (side := best.visits[point])
                    and self._affordable()
                    and 0 <= point + shift < len(self._free)
                ):
                    visits = _without(best.visits, point)
                    visits[point + shift] = side
                    if not self._free_at[side][point + shift] or not (better := self._try(visits, best)):
                        break
                    best, point = better, point + shift
        return best

    def _replace(self, best: Solution) -> Solution:
        """Drop one trip, and look for a better one elsewhere."""
        trips = list(self._trips(best.visits))
        turn = self._problem.start_s // 3600 // 3 % max(len(trips), 1)
        for trip in trips[turn:] + trips[:turn]:
            # A trip that holds the SOC nowhere is free, unless it waives the margin and with it the reserve.
            costs = self._inputs.locked_out or best.soc_price_eur[trip].any()
            if not self._affordable() or not costs:
                continue
            if base := self._try(_without(best.visits, trip)):
                base = self._harvest(base)
                best = self._add(max(best, base, key=_objective), base)
        return best

    def _trips(self, visits: Visits) -> Iterator[np.ndarray]:
        """The points of each run of free visits. At a gate, also those of each block or two within a long run."""
        points = np.flatnonzero((visits != 0) & self._free)
        edges = [*self._inputs.block_edges, len(visits)]
        for trip in np.split(points, np.flatnonzero(np.diff(points) > 3600 // self._site.step_s) + 1):
            spans = [*pairwise(edges), *zip(edges, edges[2:], strict=False)] if self._thorough else []
            parts = [trip[(trip >= first) & (trip <= end)] for first, end in spans]
            yield from [trip] if len(trip) else []
            yield from (part for part in parts if 0 < len(part) < len(trip) - 1)

    def _reshape(self, best: Solution) -> Solution:
        """Change single points, for as long as that helps."""
        while True:
            for visits in self._edits(best):
                if not self._affordable():
                    return best
                if better := self._try(visits, best):
                    best = self._harvest(better)
                    break
            else:
                return best

    def _edits(self, base: Solution) -> list[Visits]:
        """Patterns that differ at one point, best first. Those that the LP's prices rule out are left out."""
        visits, soc, battery = base.visits, base.values["soc"], self._site.battery
        edits: list[tuple[np.intp, int, float]] = []
        for side in self._rule.sides:
            distance = np.maximum(self._distance(soc, side), 0)
            # Reaching a knee is only cheap where the plan has given up most of its reserve already.
            near = (
                self._quiet(base, side, 0.5)
                & (visits != side)
                & (distance < (0.25 if self._rule.exclusive else 0.9))
            )
            # Half the wear of going there and back is a hopeful guess at the cost.
            cost_eur = distance * battery.energy_mwh * battery.wear_eur_mwh / 8
            edits += [(point, side, -cost_eur[point]) for point in np.flatnonzero(near)]
        held = self._free & (visits != 0) & (base.soc_price_eur[:-1] * visits < 0)
        edits += [(point, 0, abs(base.soc_price_eur[point]) * 0.4) for point in np.flatnonzero(held)]
        if not edits:
            return []
        points, sides, hope_eur = (np.array(column) for column in zip(*edits, strict=True))
        patterns = np.tile(visits, (len(edits), 1))
        patterns[np.arange(len(edits)), points] = sides
        hope_eur += margin_gain_eur(self._rule, self._inputs, base, patterns)
        order = np.argsort(-hope_eur, kind="stable")[:8]
        return [patterns[row] for row in order if hope_eur[row] > self._worthwhile_eur]
