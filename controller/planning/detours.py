"""Guess, without solving, which new visits would pay.

A detour leaves the plan's SOC path for a few blocks, stays at one knee or at both in turn, and comes back.
Its worth is the change in trade and reserve revenue, plus the narrower margin at the LP's own price of margin.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import combinations_with_replacement

import numpy as np

from controller.arrays import Floats
from controller.config.site import Site
from controller.planning.inputs import Inputs
from controller.planning.linear import Solution
from controller.planning.problem import HIGH, LOW, VisitRule, Visits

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


def margin_gain_eur(rule: VisitRule, inputs: Inputs, base: Solution, patterns: Visits) -> Floats:
    """What each pattern's margin is worth over that of `base`, to first order."""
    widths = inputs.path.widths(patterns, rule.factor)
    narrower = base.margin - np.maximum(widths, inputs.margin_floor)
    return np.asarray(
        narrower @ base.margin_price_eur + (base.uncertainty - widths) @ inputs.uncertainty_cost
    )


class Detours:
    def __init__(self, site: Site) -> None:
        self._site, self._travel = site, site.travel_steps
        self._shapes = lru_cache(maxsize=64)(self._build)

    def rank(self, rule: VisitRule, inputs: Inputs, base: Solution) -> list[tuple[float, Visits]]:
        """The most promising patterns of visits, each with its estimated gain over `base`, best first."""
        # The learned empty point moves a little all the time, and a guess needs no new shapes for that.
        rule = replace(rule, low_soc=rule.low_soc and round(rule.low_soc, 2))
        # What the uncertainty costs from each step on. A visit takes a share of that.
        binds = base.uncertainty >= inputs.margin_floor
        cost_eur = (base.margin_price_eur * binds + inputs.uncertainty_cost) * base.uncertainty
        burden_eur = np.cumsum(cost_eur[::-1])[::-1]
        gains_eur, patterns = [], []
        for length, firsts in self._spans(rule, inputs).items():
            if (shapes := self._shapes(rule, length)) is None:
                continue
            steps = np.array(firsts)[:, None] + np.arange(length)
            gain_eur = self._revenue_gain_eur(rule, inputs, base, shapes, steps)
            shrunk = 1 - rule.factor ** np.count_nonzero(shapes.visits, axis=1)
            hope_eur = gain_eur + np.outer(burden_eur[steps[:, length // 2]], shrunk)
            shape = np.argsort(-hope_eur, axis=1, kind="stable")[:, :PER_SPAN]
            span, shape = np.indices(shape.shape)[0].ravel(), shape.ravel()
            pattern = np.tile(base.visits, (len(span), 1))
            pattern[np.arange(len(span))[:, None], steps[span, 1:]] = shapes.visits[shape, 1:-1]
            gains_eur.append(gain_eur[span, shape])
            patterns.append(pattern)
        if not patterns:
            return []
        table = inputs.permitted(np.concatenate(patterns), base.visits)
        total_eur = np.concatenate(gains_eur) + margin_gain_eur(rule, inputs, base, table)
        changed = (table != base.visits).any(axis=1)
        return [
            (float(total_eur[row]), table[row])
            for row in np.argsort(-total_eur, kind="stable")
            if changed[row]
        ]

    def _spans(self, rule: VisitRule, inputs: Inputs) -> dict[int, list[int]]:
        """The first steps of the runs of whole blocks that a detour may take, by their length."""
        free = inputs.unsold.any(axis=0) & ~inputs.energy_closed & (inputs.power_limit > 0).all(axis=0)
        edges = [*inputs.block_edges.tolist(), len(free)]
        block_steps = self._site.config.market.fcr.block_hours / self._site.step_h
        fewest = math.ceil((2 * self._travel + rule.hold_steps) / block_steps)
        spans = defaultdict(list)
        for blocks in (fewest, fewest + 1):
            for first, end in zip(edges, edges[blocks:], strict=False):
                if free[first:end].all():
                    spans[end - first].append(first)
        return spans

    def _revenue_gain_eur(
        self, rule: VisitRule, inputs: Inputs, base: Solution, shapes: _Shapes, steps: np.ndarray
    ) -> Floats:
        """For each span and shape. A detour either just enters the knee and keeps a little FCR, or goes all the way."""
        site, battery, values = self._site, self._site.battery, base.values
        price = inputs.price[steps]
        wear_eur_mw_h = [[battery.wear_eur_mwh * reserve.mean_activation] for reserve in inputs.reserves]
        eur_per_mw = (inputs.reserve_price - wear_eur_mw_h) * site.step_h
        reserves_eur = (eur_per_mw * values["reserve_mw"])[:, steps].sum(axis=2)
        goes = {HIGH: shapes.lean.max(axis=1) > 0, LOW: shapes.lean.min(axis=1) < 0}

        def trade_eur(sold_mwh: Floats) -> Floats:
            return np.asarray(price @ sold_mwh.T - battery.wear_eur_mwh * sold_mwh.clip(0).sum(axis=1))

        above, below = (0.0, 0.0) if inputs.locked_out else (base.margin + inputs.extra)[:, steps[:, :1]]
        best_eur = trade_eur(shapes.to_limit_mwh) * (
            1 - (above + below) / (battery.soc_max - battery.soc_min)
        )
        if not rule.exclusive:
            fcr = inputs.reserves[0]
            absorb_mw = (battery.soc_max - above - (rule.high_soc or 1)) / (
                fcr.absorb_per_mw + 2 * fcr.swing_per_mw
            )
            supply_mw = ((rule.low_soc or 0) - below - battery.soc_min) / (
                fcr.supply_per_mw + 2 * fcr.swing_per_mw
            )
            left_mw = np.minimum(
                np.where(goes[HIGH], absorb_mw, np.inf), np.where(goes[LOW], supply_mw, np.inf)
            )
            fcr_eur = left_mw.clip(0) * (not inputs.locked_out) * eur_per_mw[0, steps].sum(axis=1)[:, None]
            best_eur = np.maximum(best_eur, trade_eur(shapes.into_knee_mwh) + fcr_eur)
        for reserve, earned_eur in zip(inputs.reserves, reserves_eur, strict=True):
            # A reserve that leans only on the other side goes on.
            spared = ~(goes[HIGH] & reserve.down) & ~(goes[LOW] & reserve.up)
            best_eur = best_eur + np.outer(earned_eur, spared)

        # The shapes start and end in the middle. What the plan holds beyond that is priced at the span's ends.
        spare_mwh = (values["soc"] - site.middle_soc) * battery.energy_mwh
        edges_eur = spare_mwh[steps[:, 0]] * price[:, 0] - spare_mwh[steps[:, -1] + 1] * price[:, -1]
        traded_eur = (
            price * values["energy_bid_mw"][steps] - battery.wear_eur_mwh * values["discharge_mw"][steps]
        )
        planned_eur = traded_eur.sum(axis=1) * site.step_h + reserves_eur.sum(axis=0)
        return np.asarray(best_eur + (edges_eur - planned_eur)[:, None])

    def _build(self, rule: VisitRule, length: int) -> _Shapes | None:
        battery, middle = self._site.battery, self._site.middle_soc
        leans, patterns = [], []
        for stays in self._stays(rule, length):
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
            to_limit_mwh=sold_mwh(
                *(
                    (rule.low_soc or 0, rule.high_soc or 1)
                    if rule.exclusive
                    else (battery.soc_min, battery.soc_max)
                )
            ),
        )

    def _stays(self, rule: VisitRule, length: int) -> Iterator[list[Stay]]:
        earliest, latest, per_hour = self._travel, length - self._travel, 3600 // self._site.step_s
        if earliest > latest:
            return
        hours = sorted({*range(earliest, latest, per_hour), latest})
        short = length <= LONG_SPAN_HOURS * per_hour
        crossing = 2 * self._travel - 1
        for arrive, leave in combinations_with_replacement(hours, 2) if short else [(earliest, latest)]:
            for side in rule.sides:
                yield [(side, arrive, leave)]
                if -side in rule.sides:
                    for turn in range(arrive, leave - crossing + 1, per_hour):
                        yield [(side, arrive, turn), (-side, turn + crossing, leave)]
