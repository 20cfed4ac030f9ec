"""Counters of energy, and the power that they imply."""

import bisect
import math

import numpy as np

from controller.arrays import Floats
from controller.audit.log.signals import Column, Signal, is_code
from controller.audit.log.spool import Channel, Series
from controller.times import HOUR_S


class Rate(Signal):
    """How fast a counter rises, an hour. The counter may start again from zero, as a daily one does."""

    def __init__(self, counter: Signal, lead: int) -> None:
        """`lead` is 1 if a row already counts the time up to the next row, and else 0."""
        super().__init__(counter.name, counter.channels)
        self._counter, self.unit, self.lead = counter, counter.unit, lead
        self.taken_as = f"{counter.taken_as} as a counter".strip()
        rises = np.concatenate([np.diff(probe.values) for probe in counter.probes])
        # Its resolution: the least by which two of its steps differ, beyond the rounding of floats.
        apart = np.diff(np.unique(np.append(0, rises[rises > 0])))
        self._tick = float(apart[apart > 1e-9 * np.abs(counter.some).max(initial=0)].min(initial=math.inf))

    @property
    def columns(self) -> list[Column]:
        return self._counter.columns

    def _read(self, day: int) -> Series:
        counter = self._counter
        if not len((own := counter.read(day)).values):
            return own
        index = bisect.bisect_left(self._ordered_days, day)
        before, after = (self._ordered_days[near : near + 1] for near in (index - 1, index + 1))
        around = [counter.read(days[0]) if days else Series.empty() for days in (before, after)]
        instants_s, counts = _without_lapses(around[0].then(own).then(around[1]))
        if len(counts) < 2:
            return Series.empty()
        rises = np.diff(counts)
        # What flowed just before a restart was never shown. It is taken to be like that around it.
        usual = np.minimum(np.append(0, rises[:-1]), np.append(rises[1:], 0))
        restarted = np.where(counts[1:] < counts[:-1] / 2, np.maximum(counts[1:], usual), 0.0)
        totals = np.append(0, np.cumsum(np.where(rises < 0, restarted, rises)))
        totals = np.minimum(_spread(Series(instants_s, totals)), totals + self._tick)
        rates = np.diff(totals) / np.diff(instants_s) * HOUR_S
        found = Series(instants_s, np.append(rates[0], rates) if self.lead else np.append(rates, 0))
        return found.part((instants_s >= own.instants_s[0]) & (instants_s <= own.instants_s[-1]))


def _spread(counter: Series) -> Floats:
    """A coarse counter moves in lumps. Each had been flowing for about as long as the next one takes."""
    instants_s, totals = counter
    rows = np.flatnonzero(np.append(True, np.diff(totals) > 0))
    moved_s = instants_s[rows]
    since_s = np.maximum(
        moved_s[:-1], moved_s[1:] - 1.5 * np.append(np.diff(moved_s)[1:], np.inf)[: len(rows) - 1]
    )
    since_s = np.minimum(since_s, instants_s[rows[1:] - 1])
    knots_s, knots = (
        np.column_stack([since_s, moved_s[1:]]),
        np.column_stack([totals[rows[:-1]], totals[rows[1:]]]),
    )
    return np.interp(instants_s, np.append(moved_s[0], knots_s), np.append(totals[0], knots))


def _without_lapses(counter: Series) -> Series:
    """A code is no count, and zeros after which the counter goes on from where it was are no restart."""
    counter = counter.part(~is_code(counter.values))
    counts, shown = counter.values, counter.part(counter.values != 0)
    after = np.append(shown.values, np.nan)[shown.instants_s.searchsorted(counter.instants_s)]
    return counter.part((counts != 0) | ~(after >= shown.at(counter.instants_s)))


def is_counter(channel: Channel) -> bool:
    """It rises, and falls only to start again."""
    rises = restarts = falls = 0
    for _, counts in channel.probes:
        steps, restarted = np.diff(counts), counts[1:] < counts[:-1] / 2
        rises += int(np.sum(steps > 0))
        restarts += int(np.sum((steps < 0) & restarted))
        falls += int(np.sum((steps < 0) & ~restarted & ~is_code(counts[:-1])))
    return rises >= max(3, 2 * restarts, 50 * falls) and float(np.median(channel.some)) >= 0
