"""Guess, without solving, which new visits would pay.

A detour leaves the plan's SOC path for a few blocks, stays at one knee or at both in turn, and comes back.
Its worth is the change in trade and FCR revenue, plus the narrower tube at the LP's own price of margin.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from controller.arrays import Floats
from controller.config.site import Site
from controller.planning.inputs import Inputs
from controller.planning.linear import Solution
from controller.planning.problem import Tube, VisitRule, Visits

Stay = tuple[int, int, int]
"""A side, and the first and last point spent there."""
PER_SPAN = 2
"""The detours that each span puts forward. More would crowd out other spans with near copies."""
LONG_SPAN_HOURS = 9
"""On longer spans only stays that fill the span are tried."""


@dataclass(frozen=True)
class _Shapes:
    """The detours of one length, one a row."""

    lean: Floats
    """At each point, from -1 at the low knee to 1 at the high one."""
    visits: Visits
    into_knee_mwh: Floats
    """Sold in each step, for a detour that only just enters the knee."""
    to_limit_mwh: Floats


def tube_gain_eur(rule: VisitRule, inputs: Inputs, tube: Tube, base: Solution, patterns: Visits) -> Floats:
    """What each pattern's tube is worth over that of `base`, to first order."""
    widths = tube.widths(patterns, rule.factor)
    narrower = base.margin - np.maximum(widths, inputs.margin_floor)
    return np.asarray(narrower @ base.margin_price_eur + (base.tube - widths) @ inputs.tube_cost)


class Detours:
    def __init__(self, site: Site, rule: VisitRule) -> None:
        self._site, self._rule = site, rule
        full_step = site.battery.soc_change(site.battery.power_mw * site.step_h, 0)
        self._travel = max(1, math.ceil(0.5 / full_step - 0.02))
        """Steps from the middle to an end."""
        self._shapes: dict[int, _Shapes | None] = {}

    def rank(self, inputs: Inputs, tube: Tube, base: Solution) -> list[tuple[float, Visits]]:
        """The most promising patterns of visits, each with its estimated gain over `base`, best first."""
        # What the tube costs from each step on. A visit takes a share of that.
        cost_eur = (base.margin_price_eur * (base.tube >= inputs.margin_floor) + inputs.tube_cost) * base.tube
        burden_eur = np.cumsum(cost_eur[::-1])[::-1]
        gains_eur, patterns = [], []
        for length, firsts in self._spans(inputs).items():
            if length not in self._shapes:
                self._shapes[length] = self._build(length)
            if (shapes := self._shapes[length]) is None:
                continue
            steps = np.array(firsts)[:, None] + np.arange(length)
            gain_eur = self._revenue_gain_eur(inputs, base, shapes, steps)
            shrunk = 1 - self._rule.factor ** np.count_nonzero(shapes.visits, axis=1)
            hope_eur = gain_eur + np.outer(burden_eur[steps[:, length // 2]], shrunk)
            shape = np.argsort(-hope_eur, axis=1, kind="stable")[:, :PER_SPAN]
            span, shape = np.indices(shape.shape)[0].ravel(), shape.ravel()
            pattern = np.tile(base.visits, (len(span), 1))
            pattern[np.arange(len(span))[:, None], steps[span, 1:]] = shapes.visits[shape, 1:-1]
            gains_eur.append(gain_eur[span, shape])
            patterns.append(pattern)
        if not patterns:
            return []
        table = np.where(inputs.visit_max & ~inputs.visit_min, np.concatenate(patterns), base.visits)
        total_eur = np.concatenate(gains_eur) + tube_gain_eur(self._rule, inputs, tube, base, table)
        changed = (table != base.visits).any(axis=1)
        return [
            (float(total_eur[row]), table[row])
            for row in np.argsort(-total_eur, kind="stable")
            if changed[row]
        ]

    def _spans(self, inputs: Inputs) -> dict[int, list[int]]:
        """The first steps of the runs of whole blocks that a detour may take, by their length."""
        free = (inputs.fcr_min == 0) & ~inputs.energy_closed & (inputs.available > 0)
        edges = [*np.flatnonzero(inputs.new_block).tolist(), len(free)]
        block_steps = self._site.config.market.fcr.block_hours / self._site.step_h
        fewest = math.ceil((2 * self._travel + self._rule.hold_steps) / block_steps)
        spans = defaultdict(list)
        for blocks in (fewest, fewest + 1):
            for first, end in zip(edges, edges[blocks:], strict=False):
                if free[first:end].all():
                    spans[end - first].append(first)
        return spans

    def _revenue_gain_eur(self, inputs: Inputs, base: Solution, shapes: _Shapes, steps: np.ndarray) -> Floats:
        """For each span and shape. A detour either just enters the knee and keeps a little FCR, or goes all the way."""
        site, battery, values = self._site, self._site.battery, base.values
        price = inputs.price[steps]
        wear_eur_mw_h = battery.wear_eur_mwh * site.config.market.fcr.mean_activation
        fcr_eur_mw = (inputs.fcr_price[steps] - wear_eur_mw_h) * site.step_h

        def trade_eur(sold_mwh: Floats) -> Floats:
            return np.asarray(price @ sold_mwh.T - battery.wear_eur_mwh * sold_mwh.clip(0).sum(axis=1))

        margin = 0.0 if inputs.locked_out else base.margin[steps[:, :1]]
        best_eur = trade_eur(shapes.to_limit_mwh) * (1 - margin / (site.middle_soc - battery.soc_min))
        if not self._rule.exclusive:
            absorb_mw = (battery.soc_max - margin - (self._rule.high_soc or 1)) / (
                site.absorb_per_mw + 2 * site.swing_per_mw
            )
            supply_mw = ((self._rule.low_soc or 0) - margin - battery.soc_min) / (
                site.supply_per_mw + 2 * site.swing_per_mw
            )
            left_mw = np.minimum(
                np.where(shapes.lean.max(axis=1) > 0, absorb_mw, np.inf),
                np.where(shapes.lean.min(axis=1) < 0, supply_mw, np.inf),
            ).clip(0) * (not inputs.locked_out)
            best_eur = np.maximum(
                best_eur, trade_eur(shapes.into_knee_mwh) + left_mw * fcr_eur_mw.sum(axis=1)[:, None]
            )

        # The shapes start and end in the middle. What the plan holds beyond that is priced at the span's ends.
        spare_mwh = (values["soc"] - site.middle_soc) * battery.energy_mwh
        edges_eur = spare_mwh[steps[:, 0]] * price[:, 0] - spare_mwh[steps[:, -1] + 1] * price[:, -1]
        traded_eur = (
            price * values["energy_bid_mw"][steps] - battery.wear_eur_mwh * values["discharge_mw"][steps]
        )
        planned_eur = (traded_eur * site.step_h + fcr_eur_mw * values["fcr_mw"][steps]).sum(axis=1)
        return np.asarray(best_eur + (edges_eur - planned_eur)[:, None])

    def _build(self, length: int) -> _Shapes | None:
        rule, battery, middle = self._rule, self._site.battery, self._site.middle_soc
        leans, patterns = [], []
        for stays in self._stays(length):
            visits = np.zeros(length + 1, np.int8)
            for side, arrive, leave in stays:
                # One visit to an end clears the error, so the LP is left free to time the rest of the detour.
                if leave - arrive >= rule.hold_steps and not (rule.exclusive and visits.any()):
                    visits[leave if rule.exclusive else arrive : leave + 1] = side
            if visits.any():
                corners = [(point, side) for side, *ends in stays for point in ends]
                points, sides = np.array(
                    [(corners[0][0] - self._travel, 0), *corners, (corners[-1][0] + self._travel, 0)]
                ).T
                leans.append(np.interp(np.arange(length + 1), points, sides))
                patterns.append(visits)
        if not leans:
            return None
        lean = np.array(leans)

        def sold_mwh(low_soc: float, high_soc: float) -> Floats:
            drawn_mwh = (
                -np.diff(lean * np.where(lean > 0, high_soc - middle, middle - low_soc)) * battery.energy_mwh
            )
            return np.asarray(
                drawn_mwh
                * np.where(drawn_mwh > 0, battery.discharge_efficiency, 1 / battery.charge_efficiency)
            )

        return _Shapes(
            lean,
            np.array(patterns),
            into_knee_mwh=sold_mwh(rule.low_soc or 0, rule.high_soc or 1),
            to_limit_mwh=sold_mwh(battery.soc_min, battery.soc_max),
        )

    def _stays(self, length: int) -> Iterator[list[Stay]]:
        earliest, latest, per_hour = self._travel, length - self._travel, 3600 // self._site.step_s
        if earliest > latest:
            return
        hours = sorted({*range(earliest, latest, per_hour), latest})
        short = length <= LONG_SPAN_HOURS * per_hour
        crossing = 2 * self._travel - 1
        for arrive, leave in combinations_with_replacement(hours, 2) if short else [(earliest, latest)]:
            for side in self._rule.sides:
                yield [(side, arrive, leave)]
                if -side in self._rule.sides:
                    for turn in range(arrive, leave - crossing + 1, per_hour):
                        yield [(side, arrive, turn), (-side, turn + crossing, leave)]
