"""Find when the capacity changed all at once, as when a rack dropped out or a module was added."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from controller.arrays import Floats
from controller.audit.fitting import MAD_SD
from controller.audit.legs import Legs
from controller.tables.times.stamps import Ints
from controller.times import HOUR_S

LEAST_CHANGE = 0.05
CLEAR_SD = 6
WINDOWS = (5, 5), (10, 3), (8, 8), (15, 15), (40, 40)
"""So many legs before are compared with so many after. Fade and seasons are too slow to show there."""
MOST_BEND = 0.2
"""A point may hold this much less at one SOC than at another."""
SHORTEST_S = 6 * HOUR_S
BAND_SOC, COMMON = 0.2, 8
"""Legs are of a kind by their direction and their band of SOC, where that has so many."""


@dataclass(frozen=True)
class Change:
    at_s: float
    earliest_s: float
    latest_s: float


def find_changes(legs: Legs, capacities_mwh: Floats) -> list[Change]:
    """In the order of time. `capacities_mwh` are by each leg alone."""
    known = capacities_mwh > 0
    legs, sizes = legs.part(known), np.log(capacities_mwh[known])
    if len(sizes) < sum(WINDOWS[0]):
        return []
    # A point holds less at some SOCs, and a season may keep the battery there. So like is compared with like.
    kinds = (2 * ((legs.from_soc + legs.to_soc) / 2 // BAND_SOC) + (legs.rise > 0)).astype(int)
    is_common = np.bincount(kinds)[kinds] >= COMMON
    ways = (legs.rise > 0).astype(int)
    plain = sizes - (np.bincount(ways, sizes) / np.bincount(ways).clip(1))[ways]
    for _ in range(
        3
    ):  # What is usual for a kind shows only once the steps are taken out, and the other way round.
        noise = max(MAD_SD * float(np.median(np.abs(plain[3:] - plain[:-3]))) / math.sqrt(2), 0.005)
        rows = _lasting(sizes, kinds, legs, _split(plain, noise, 0, len(plain)))
        eras = np.searchsorted(rows, np.arange(len(sizes)), "right")
        plain = sizes - _medians(sizes - _medians(plain, eras), np.where(is_common, kinds, ways - 2))
    return [_dated(legs, plain, noise, row) for row in rows]


def _medians(values: Floats, groups: Ints) -> Floats:
    """For each value, that of its group."""
    found = np.zeros(len(values))
    for group in np.unique(groups):
        found[groups == group] = np.median(values[groups == group])
    return found


def _split(sizes: Floats, noise: float, first: int, end: int) -> list[int]:
    """The rows from `first` to `end` with which a new size begins."""
    best, found = float(CLEAR_SD), None
    for before, after in (pair for pair in WINDOWS if sum(pair) <= end - first):
        rows = np.arange(first + before, end - after + 1)
        old, old_sd = _windows(sizes, noise, rows - before, before)
        new, new_sd = _windows(sizes, noise, rows, after)
        clarity = np.abs(new - old) / np.hypot(old_sd, new_sd)
        clarity *= np.abs(new - old) >= LEAST_CHANGE
        if clarity[index := int(clarity.argmax())] > best:
            # A median does not say where in its window the step lies.
            both = sizes[rows[index] - before : rows[index] + after]
            gains = np.cumsum(np.abs(both - old[index]) - np.abs(both - new[index]))
            best, found = clarity[index], int(rows[index] - before + 1 + gains[:-1].argmin())
    if found is None:
        return []
    return [*_split(sizes, noise, first, found), found, *_split(sizes, noise, found, end)]


def _windows(sizes: Floats, noise: float, firsts: Ints, count: int) -> tuple[Floats, Floats]:
    """For so many legs from each first one: their median, and its deviation."""
    views = sizes[firsts[:, None] + np.arange(count)]
    middles = np.median(views, axis=1)
    scatter = np.maximum(MAD_SD * np.median(np.abs(views - middles[:, None]), axis=1), noise)
    return middles, 1.25 * scatter / math.sqrt(count)


def _lasting(sizes: Floats, kinds: Ints, legs: Legs, rows: list[int]) -> list[int]:
    """Those after which legs of the same kind stay of another size than before."""
    while rows:
        eras = itertools.pairwise(zip(np.split(sizes, rows), np.split(kinds, rows), strict=True))
        steps = np.array([_step(*before, *after) for before, after in eras])
        brief = np.diff([*legs.starts_s[[0, *rows]], legs.ends_s[-1]]) < SHORTEST_S
        steps *= np.where(brief[:-1] | brief[1:], LEAST_CHANGE / 10, 1)
        if steps.min() >= LEAST_CHANGE:
            break
        rows = [row for n, row in enumerate(rows) if n != steps.argmin()]
    return rows


def _step(before: Floats, kinds_before: Ints, after: Floats, kinds_after: Ints) -> float:
    changes = []
    for kind in np.intersect1d(kinds_before, kinds_after):
        old, new = before[kinds_before == kind], after[kinds_after == kind]
        changes += [np.median(new) - np.median(old)] * min(len(old), len(new))
    if not changes:
        return abs(float(np.median(after) - np.median(before))) - MOST_BEND
    return abs(float(np.median(changes)))


def _dated(legs: Legs, sizes: Floats, noise: float, row: int) -> Change:
    step = np.median(sizes[row:][:5]) - np.median(sizes[:row][-5:])
    doubt = 1 + math.ceil((3 * noise / max(abs(step), LEAST_CHANGE)) ** 2)
    first, last = max(row - doubt, 0), min(row + doubt, len(sizes)) - 1
    return Change(float(legs.starts_s[row]), float(legs.starts_s[first]), float(legs.ends_s[last]))
