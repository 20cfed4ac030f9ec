"""Guess, without solving, which new visits would pay.

A detour leaves the plan's SOC path for a few blocks, stays at one knee or at both in turn, and comes back.
Its worth is the change in trade and FCR revenue, plus the narrower tube at the LP's own price of margin.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations_with_replacement

import numpy as np

from controller.market.series import Floats
from controller.planning.inputs import Inputs
from controller.planning.linear import Solution
from controller.planning.problem import Tube, VisitRule, Visits
from controller.planning.site import Site

Stay = tuple[int, int, int]
"""A side, and the first and last point spent there."""


@dataclass(frozen=True)
class _Shapes:
    """Detours, one a row, on points counted from where each begins."""

    first: np.ndarray
    """The step of the horizon at which each begins."""
    length: np.ndarray
    lean: Floats
    """From -1 at the low knee to 1 at the high one."""
    visits: Visits


def rank_detours(
    site: Site, rule: VisitRule, inputs: Inputs, tube: Tube, base: Solution, count: int
) -> list[tuple[float, Visits]]:
    """The most promising patterns of visits, each with its estimated gain over `base`, best first."""
    steps, battery = len(base.visits), site.battery
    travel = math.ceil(0.5 / battery.soc_change(battery.power_mw * site.step_h, 0) - 0.02)
    shapes = _shapes(
        rule, tuple(np.flatnonzero(inputs.new_block & (inputs.fcr_min == 0))), steps, travel, site.step_s
    )
    usable = np.flatnonzero(~inputs.energy_closed[shapes.first] & (inputs.fcr_min[shapes.first] == 0))
    if not len(usable):
        return []
    first, length, lean = shapes.first[usable, None], shapes.length[usable, None], shapes.lean[usable]
    offsets = np.arange(lean.shape[1])
    points = np.minimum(first + offsets, steps)
    step, inside = np.minimum(points[:, :-1], steps - 1), offsets[:-1] < length

    def earnings_eur(soc: Floats, fcr_mw: Floats) -> Floats:
        change_mwh = np.diff(soc, axis=1) * battery.energy_mwh
        bought = np.maximum(change_mwh, 0) / battery.charge_efficiency
        sold = np.maximum(-change_mwh, 0) * battery.discharge_efficiency
        fcr_eur_mw_h = inputs.fcr_price[step] - battery.wear_eur_mwh * site.config.market.fcr.mean_activation
        eur = (
            inputs.price[step] * (sold - bought)
            - battery.wear_eur_mwh * sold
            + fcr_eur_mw_h * fcr_mw * site.step_h
        )
        return np.asarray((eur * inside).sum(axis=1))

    def detour_eur(low_soc: Floats | float, high_soc: Floats | float, fcr_mw: Floats | float) -> Floats:
        away = site.middle_soc + lean * np.where(
            lean > 0, high_soc - site.middle_soc, site.middle_soc - low_soc
        )
        between = (offsets > 0) & ((offsets < length) | (first + length == steps))
        return earnings_eur(np.where(between, away, base.values["soc"][points]), np.zeros_like(step) + fcr_mw)

    # Two ways to make each detour: just into the knee with a little FCR left, or as far as it goes with none.
    margin = 0.0 if inputs.locked_out else base.margin[first]
    low_soc, high_soc = rule.low_soc or 0.0, rule.high_soc or 1.0
    absorb_mw = (battery.soc_max - margin - high_soc) / (site.absorb_per_mw + 2 * site.swing_per_mw)
    supply_mw = (low_soc - margin - battery.soc_min) / (site.supply_per_mw + 2 * site.swing_per_mw)
    goes_high, goes_low = (lean > 0).any(axis=1, keepdims=True), (lean < 0).any(axis=1, keepdims=True)
    fcr_left_mw = np.minimum(np.where(goes_high, absorb_mw, np.inf), np.where(goes_low, supply_mw, np.inf))
    gain_eur = np.maximum(
        detour_eur(low_soc, high_soc, 0.0 if inputs.locked_out else np.maximum(fcr_left_mw, 0)),
        detour_eur(battery.soc_min + margin, battery.soc_max - margin, 0.0),
    ) - earnings_eur(base.values["soc"][points], base.values["fcr_mw"][step])

    # Only detours that could pay even with no tube at all are worth the tube's recursion.
    ceiling_eur = (base.margin_price_eur + inputs.tube_cost) * tube.widths(base.visits, rule.factor)
    hope_eur = gain_eur + np.cumsum(ceiling_eur[::-1])[::-1][first[:, 0]]
    best = np.argsort(-hope_eur, kind="stable")[:150]
    patterns = np.tile(np.append(base.visits, np.int8(0)), (len(best), 1))
    rows, columns = np.nonzero(inside[best] & (offsets[:-1] > 0))
    patterns[rows, points[best][rows, columns]] = shapes.visits[usable[best]][rows, columns]
    patterns = np.where(inputs.visit_max & ~inputs.visit_min, patterns[:, :-1], base.visits)
    gain_eur = gain_eur[best] + tube_gain_eur(rule, inputs, tube, base, patterns)
    order = [
        row
        for row in np.argsort(-gain_eur, kind="stable")[: 3 * count]
        if (patterns[row] != base.visits).any()
    ]
    return [(float(gain_eur[row]), patterns[row]) for row in order]


def tube_gain_eur(rule: VisitRule, inputs: Inputs, tube: Tube, base: Solution, patterns: Visits) -> Floats:
    """What each pattern's tube is worth over that of `base`, to first order."""
    widths = tube.widths(patterns, rule.factor)
    narrower = base.margin - np.maximum(widths, inputs.margin_floor)
    saved = tube.widths(base.visits, rule.factor) - widths
    return np.asarray(narrower @ base.margin_price_eur + saved @ inputs.tube_cost)


@lru_cache(maxsize=128)
def _shapes(rule: VisitRule, block_starts: tuple[int, ...], steps: int, travel: int, step_s: int) -> _Shapes:
    edges = [*block_starts, steps]
    longest = int(max(np.diff(edges), default=1))
    fewest_blocks = math.ceil((2 * travel + rule.hold_steps) / longest)
    spans = [
        (first, end - first, blocks == 1)
        for blocks in (fewest_blocks, fewest_blocks + 1)
        for first, end in zip(edges, edges[blocks:], strict=False)
    ]
    width = max((length for _, length, _ in spans), default=0) + 1
    rows = [
        (first, length, *shape)
        for first, length, every_stay in spans
        for shape in _span_shapes(rule, length, every_stay, travel, 3600 // step_s, width)
    ]
    if not rows:
        return _Shapes(np.zeros(0, int), np.zeros(0, int), np.zeros((0, 1)), np.zeros((0, 1), np.int8))
    return _Shapes(*(np.array(column) for column in zip(*rows, strict=True)))


@lru_cache(maxsize=128)
def _span_shapes(
    rule: VisitRule, length: int, every_stay: bool, travel: int, per_hour: int, width: int
) -> list[tuple[Floats, Visits]]:
    shapes = []
    for stays in _stays(rule, length, every_stay, travel, per_hour):
        corners = [
            (stays[0][1] - travel, 0),
            *((p, side) for side, *ends in stays for p in ends),
            (stays[-1][2] + travel, 0),
        ]
        visits = np.zeros(width, np.int8)
        for side, arrive, leave in stays:
            # One visit to an end clears the error, so the LP is left free to time the rest of the stay.
            counted = slice(leave, leave + 1) if rule.exclusive else slice(arrive, leave + 1)
            visits[counted] = side if leave - arrive >= rule.hold_steps else 0
            if rule.exclusive and visits.any():
                break
        if visits.any():
            points, leans = np.array(corners).T
            shapes.append((np.interp(np.arange(width), points, leans), visits))
    return shapes


def _stays(
    rule: VisitRule, length: int, every_stay: bool, travel: int, per_hour: int
) -> Iterator[list[Stay]]:
    earliest, latest = travel, length - travel
    if earliest > latest:
        return
    hours = sorted({*range(earliest, latest, per_hour), latest})
    crossing = max(1, 2 * travel - 1)
    for arrive, leave in combinations_with_replacement(hours, 2) if every_stay else [(earliest, latest)]:
        for side in rule.sides:
            yield [(side, arrive, leave)]
            if -side in rule.sides:
                for turn in range(arrive, leave - crossing + 1, per_hour):
                    yield [(side, arrive, turn), (-side, turn + crossing, leave)]
