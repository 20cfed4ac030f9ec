"""Stretches of a log, each with how far the SOC went and the energy that was metered meanwhile."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from controller.arrays import Floats
from controller.audit.fitting import cuts, runs_of
from controller.audit.log.steps import Steps
from controller.config.battery import BatteryConfig
from controller.tables.times.stamps import Mask
from controller.times import DAY_S, HOUR_S

INNER_SOC = 0.12, 0.88
"""In here a BMS only counts. Nearer to an end it may wait or jump."""
LEG_SOC, LEG_S = 0.15, 6 * HOUR_S
JUMP_SOC = 0.05
"""An SOC that moves this much further than the rated power could take it has jumped."""


class Point(NamedTuple):
    at_s: float
    soc: float
    charged_mwh: float
    discharged_mwh: float
    squared_mw2h: float


class Legs(NamedTuple):
    """As columns."""

    starts_s: Floats
    ends_s: Floats
    from_soc: Floats
    to_soc: Floats
    net_mwh: Floats
    """Taken in."""
    moved_mwh: Floats
    """Either way."""
    squared_mw2h: Floats

    @classmethod
    def between(cls, starts: Iterable[Point] | Floats, ends: Iterable[Point] | Floats) -> "Legs":
        start, end = (np.array(points, float).reshape(-1, len(Point._fields)).T for points in (starts, ends))
        charged, discharged, squared = end[2:] - start[2:]
        return cls(start[0], end[0], start[1], end[1], charged - discharged, charged + discharged, squared)

    def part(self, keep: Mask | slice) -> "Legs":
        return Legs(*(column[keep] for column in self))

    def merged(self, edges_s: list[float]) -> "Legs":
        """Those that go on the same way become one, for up to a day and never across an edge."""
        if not len(self.rise):
            return self
        kinds = np.array([self.rise > 0, np.searchsorted(edges_s, self.starts_s, "right")])
        turns = np.append(True, np.diff(kinds).any(axis=0) | (self.starts_s[1:] != self.ends_s[:-1]))
        days = (self.starts_s - np.maximum.accumulate(self.starts_s * turns)) // DAY_S
        firsts = np.flatnonzero(turns | (np.diff(days, prepend=0) != 0))
        lasts = np.append(firsts[1:], len(turns)) - 1
        ends = self.starts_s[firsts], self.ends_s[lasts], self.from_soc[firsts], self.to_soc[lasts]
        return Legs(*ends, *(np.add.reduceat(amounts, firsts) for amounts in self[4:]))

    @property
    def rise(self) -> Floats:
        return self.to_soc - self.from_soc

    @property
    def hours(self) -> Floats:
        return (self.ends_s - self.starts_s) / HOUR_S


class Swings:
    """Cuts the readings into legs by the BMS's own SOC, so it needs no end. Takes the log day by day."""

    def __init__(self, battery: BatteryConfig) -> None:
        self._per_s = 1.2 * battery.power_mw / battery.energy_mwh / HOUR_S
        self._energy_mwh = battery.energy_mwh
        self._last = np.zeros((0, len(Point._fields)))
        self._inner: list[Floats] = []
        self._anywhere: list[Floats] = []
        self.jumps: list[tuple[float, float]] = []
        """When the SOC jumped to somewhere short of an end, and by how much."""
        self._daily_steps_mwh: list[float] = []

    def take(self, steps: Steps) -> None:
        columns = steps.instants_s, steps.soc, steps.charged_mwh, steps.discharged_mwh, steps.squared_mw2h
        points = np.vstack([self._last, np.column_stack(columns)])
        joined = ~np.append(np.ones(len(self._last), bool), steps.after_gap)[1:]
        self._last = points[-1:]
        at_s, soc = points[:, :2].T
        self._inner += _cut(points, joined, (soc >= INNER_SOC[0]) & (soc <= INNER_SOC[1]))
        self._anywhere += _cut(points, joined, (soc > 0.01) & (soc < 0.97))
        changes = np.diff(soc)
        self._daily_steps_mwh.append(float(np.abs(np.diff(points[:, 2] - points[:, 3])).max(initial=0)))
        jumped = joined & (np.abs(changes) > JUMP_SOC + self._per_s * np.diff(at_s))
        jumped &= (soc[1:] > 0.01) & (soc[1:] < 0.95) & (soc[:-1] < 0.95)
        self.jumps += zip(at_s[1:][jumped].tolist(), changes[jumped].tolist(), strict=True)

    @property
    def row_soc(self) -> float:
        """How much flows from one row to the next, when the power is high."""
        return float(np.quantile(self._daily_steps_mwh, 0.8)) / self._energy_mwh

    @property
    def legs(self) -> Legs:
        """The inner ones; unless the rows are so far apart that hardly any two lie in there."""
        inner, anywhere = (
            Legs.between(*np.concatenate([np.zeros((2, 0, len(Point._fields))), *found], axis=1))
            for found in (self._inner, self._anywhere)
        )
        return inner if np.abs(inner.rise).sum() >= 0.15 * np.abs(anywhere.rise).sum() else anywhere


def _cut(points: Floats, joined: Mask, wanted: Mask) -> list[Floats]:
    """For each unbroken stretch of the wanted points, the starts and the ends of its legs."""
    found = []
    for first, last in runs_of(joined & wanted[:-1] & wanted[1:]):
        stretch = points[first : last + 1]
        marks = stretch[cuts(stretch[:, 0].astype(np.int64), stretch[:, 1], LEG_SOC, LEG_S)]
        found.append(np.array([marks[:-1], marks[1:]]))
    return found
