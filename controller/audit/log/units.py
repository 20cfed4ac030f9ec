"""A site's racks or containers: when each was out of service, and what they add up to."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from controller.arrays import Floats
from controller.audit.fitting import cuts, runs_of
from controller.audit.log.signals import Column, Signal
from controller.audit.log.source import Source
from controller.audit.log.spool import Series
from controller.tables.times.stamps import Ints, Mask
from controller.times import DAY_S, HOUR_S

GRID_POINTS, FINEST_S = 5000, 600
"""The units are compared at evenly spaced instants: at most so many, and at least so far apart."""
MOVE_SOC, STILL_SHARE = 0.05, 0.2
"""A unit stands still if it does less than this share of what the others do, while they move so far."""
OUT_SOC, OUT_AT_END_SOC, END_SOC = 0.2, 0.6, 0.2
"""It is out once the others have gone this far without it. Near an end, it may just be waiting for them."""


class Dropout(NamedTuple):
    start_s: float
    """When it last worked."""
    sure_s: float
    """By then, the others had clearly gone on without it."""
    end_s: float
    """Infinity if it did not come back."""


@dataclass(eq=False)
class Unit:
    name: str
    soc: Signal | None
    """Its own."""
    source: Source | None
    """If a flow of its own explains its SOC, or the site's."""
    is_dead: bool = False
    """It has a flow, which shows next to nothing all the time."""
    flaw: str = ""
    """Why its flow is of no use."""
    levels: Floats = field(default_factory=lambda: np.zeros(0))
    """Its SOC on the grid. NaN where that is unknown, or the unit was out."""
    dropouts: list[Dropout] = field(default_factory=list)

    @property
    def shows_service(self) -> bool:
        """Whether the log shows when it worked."""
        return bool(self.source or self.soc or self.is_dead)

    def is_out(self, instants_s: Ints | Floats) -> Mask:
        edges_s = np.ravel([(one.start_s, one.end_s) for one in self.dropouts])
        return np.asarray(edges_s.searchsorted(instants_s, "right") % 2 == 1)

    def read_soc(self, day: int) -> Series:
        assert self.soc
        return self.source.read_soc(day) if self.source else self.soc.read(day)


def survey(units: Sequence[Unit]) -> Ints:
    """Fill in each unit's levels and dropouts, and return the grid."""
    days = sorted({day for unit in units if (shown := unit.source or unit.soc) for day in shown.days})
    step_s = FINEST_S * (1 + len(days) * DAY_S // FINEST_S // GRID_POINTS)
    grids_s = [np.arange(day * DAY_S - day * DAY_S % -step_s, (day + 1) * DAY_S, step_s) for day in days]
    grid_s = np.concatenate(grids_s)
    for unit in units:
        unit.levels = _levels(unit, days, grids_s) if unit.soc else np.full(len(grid_s), np.nan)
    levels = _without_lone_zeros(np.array([unit.levels for unit in units]))
    by_soc = np.abs(np.nan_to_num(np.diff(levels, prepend=np.nan)))
    by_flow = np.array([_way(unit.source, grid_s) if unit.source else 0.0 * grid_s for unit in units])
    # Either shows that a unit works. For how far the others have gone, neither a spike of power nor a jump counts.
    ways = np.where(np.isnan(levels), by_flow, by_soc)
    ways = np.where([[unit.source is not None] for unit in units], np.minimum(ways, 2 * by_flow + 0.01), ways)
    for index, unit in enumerate(units):
        # The upper quartile, so that a unit's dropout shows even while half of the others are out too.
        others = np.quantile(np.delete(ways, index, axis=0), 0.75, axis=0, method="lower")
        if unit.shows_service:
            unit.dropouts = _dropouts(
                grid_s, np.maximum(by_soc[index], by_flow[index]), others, levels[index]
            )
        unit.levels = np.where(unit.is_out(grid_s), np.nan, levels[index])
    return grid_s


def _levels(unit: Unit, days: Sequence[int], grids_s: Sequence[Ints]) -> Floats:
    found, last = [], Series.empty()
    for day, grid_s in zip(days, grids_s, strict=True):
        last = last.part(slice(-8, None)).then(unit.read_soc(day))
        found.append(last.fresh_at(grid_s))
    return np.concatenate(found)


def _without_lone_zeros(levels: Floats) -> Floats:
    """For units in rows. One that reads 0 while another is far from empty has no data."""
    return np.where((levels == 0) & (np.nan_to_num(levels).max(axis=0) > 2 * END_SOC), np.nan, levels)


def _way(source: Source, grid_s: Ints) -> Floats:
    """The net energy up to each instant from the one before, in shares of the capacity."""
    totals, last = np.zeros(len(grid_s)), Series.empty()
    for steps in source.steps():
        last = last.part(slice(-1, None)).then(
            Series(steps.instants_s, steps.discharged_mwh - steps.charged_mwh)
        )
        first, end = grid_s.searchsorted(last.instants_s[[0, -1]])
        totals[first:end], totals[end:] = np.interp(grid_s[first:end], *last), last.values[-1]
    return np.asarray(np.abs(np.diff(totals, prepend=0)) / source.choice.range_mwh)


def _dropouts(grid_s: Ints, own: Floats, others: Floats, levels: Floats) -> list[Dropout]:
    own_so_far, others_so_far = np.cumsum(own), np.cumsum(others)
    rows = cuts(grid_s, others_so_far, MOVE_SOC, np.inf)
    still = np.diff(own_so_far[rows]) < STILL_SHARE * np.diff(others_so_far[rows]).clip(MOVE_SOC / 2)
    works = own > np.maximum(2 * STILL_SHARE * others, 1e-9)
    found: list[Dropout] = []
    for first_move, end_move in runs_of(still):
        first, end = int(rows[first_move]), int(rows[end_move])
        known = levels[: end + 1][~np.isnan(levels[: end + 1])]
        at_end = len(known) and abs(known[-1] - 0.5) > 0.5 - END_SOC
        if others_so_far[end] - others_so_far[first] < (OUT_AT_END_SOC if at_end else OUT_SOC):
            continue
        # From before the last row in which it worked, to when it works again.
        before = np.flatnonzero((works & (others > 0))[: rows[first_move + 1]])
        after = np.flatnonzero(works[end:]) if end < len(grid_s) - 1 else np.zeros(0, int)
        start_s = float(grid_s[max(before[-1] - 2, 0) if len(before) else 0])
        end_s = float(grid_s[end + after[0]]) if len(after) else np.inf
        if end_s - start_s >= DAY_S or not _went_on_unseen(levels, first, end):
            new = Dropout(start_s, float(grid_s[rows[min(first_move + 2, end_move)]]), end_s)
            found.append(
                found.pop()._replace(end_s=end_s) if found and start_s <= found[-1].end_s + HOUR_S else new
            )
    return found


def _went_on_unseen(levels: Floats, first: int, end: int) -> bool:
    """Only its rows were missing, for it came back with another SOC."""
    before, after = (part[~np.isnan(part)] for part in (levels[: first + 1], levels[end:]))
    unseen = np.isnan(levels[first : end + 1]).mean() > 0.5
    return bool(unseen and len(before) and len(after) and abs(after[0] - before[-1]) > MOVE_SOC / 2)


class Sum(Signal):
    """Of the units' flows. One that is out or silent adds nothing, and one that is unknown leaves a gap."""

    def __init__(self, parts: Sequence[Signal], units: Sequence[Unit | None]) -> None:
        names = (
            f"{parts[0].name} to {parts[-1].name}"
            if len(parts) > 2
            else f"{parts[0].name} and {parts[1].name}"
        )
        super().__init__(f"the sum of {names}", [channel for part in parts for channel in part.channels])
        self._parts, self._units = parts, units
        self.unit, self.taken_as, self.lead = parts[0].unit, parts[0].taken_as, parts[0].lead

    @property
    def columns(self) -> list[Column]:
        return [column for part in self._parts for column in part.columns]

    def _read(self, day: int) -> Series:
        instants_s, values, out = _aligned([part.carried(day) for part in self._parts], self._units, day)
        total = Series(instants_s, np.nansum(np.where(out, 0.0, values), axis=0))
        known = np.ones(len(instants_s), bool)
        for unit, is_out in zip(self._units, out, strict=True):
            if unit and unit.source:
                known &= is_out | ~unit.source.lacks_flow(total, day)
        return total.part(known)


class Mean(Signal):
    """Of the SOCs of the units that are in service, weighted by what they hold where that is known."""

    def __init__(self, units: Sequence[Unit]) -> None:
        self._socs = [unit.soc for unit in units if unit.soc]
        name = f"the mean of {self._socs[0].name} and {len(self._socs) - 1} more"
        super().__init__(name, [channel for soc in self._socs for channel in soc.channels])
        self._units = [unit for unit in units if unit.soc]
        range_mwh = [unit.source.choice.range_mwh for unit in self._units if unit.source]
        self._weights = np.array(
            range_mwh if len(range_mwh) == len(self._units) else [1.0] * len(self._units)
        )
        self.assumption = "The log has no SOC of the site, so the mean of its units in service stands in."

    @property
    def columns(self) -> list[Column]:
        return [column for soc in self._socs for column in soc.columns]

    def _read(self, day: int) -> Series:
        series = [
            unit.read_soc(day - 1).part(slice(-1, None)).then(unit.read_soc(day)) for unit in self._units
        ]
        instants_s, levels, out = _aligned(series, self._units, day)
        weights = self._weights[:, None] * ~out
        # One that is unknown while in service makes the mean unknown, as the others alone would make it jump.
        total = (np.where(out, 0.0, _without_lone_zeros(levels)) * weights).sum(axis=0)
        return Series(instants_s, total / np.where(out.all(axis=0), np.nan, weights.sum(axis=0)))


def _aligned(series: list[Series], units: Sequence[Unit | None], day: int) -> tuple[Ints, Floats, Mask]:
    """The day's instants; and in a row for each unit its values then, and whether it was out."""
    busiest = max(series, key=lambda one: len(one.values))
    # Units that are polled one after the other would otherwise multiply the rows.
    instants_s = np.unique(np.concatenate([one.instants_s for one in series]))
    if busiest.spacing_s:
        instants_s = np.union1d(busiest.instants_s, instants_s[np.isnan(busiest.fresh_at(instants_s))])
    instants_s = instants_s[instants_s // DAY_S == day]
    out = [unit.is_out(instants_s) if unit else np.zeros(len(instants_s), bool) for unit in units]
    return instants_s, np.array([one.fresh_at(instants_s) for one in series]), np.array(out)
