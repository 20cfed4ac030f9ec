"""The power that there is: a timeline of limits, each of which keeps the name of its cause."""

import math
from collections.abc import Iterable
from enum import StrEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from controller.arrays import Floats
from controller.availability.direction import CHARGE, DIRECTIONS, DISCHARGE, Both, Direction
from controller.config.site import Site


class Cause(StrEnum):
    RATING = "rating"
    DEVICE_RATING = "device_rating"
    BMS = "bms"
    SEEN = "power_seen"
    GRID = "grid"
    OUTAGE = "outage"
    STOPPED = "stopped"
    CONTROL = "control"
    SOC = "soc"
    SOC_LIMIT = "soc_limit"

    @property
    def words(self) -> str:
        return _WORDS[self]


_WORDS = {
    Cause.RATING: "the battery",
    Cause.DEVICE_RATING: "the device's own rating",
    Cause.BMS: "the BMS",
    Cause.SEEN: "the power that the device has given",
    Cause.GRID: "the grid connection",
    Cause.OUTAGE: "a declared outage",
    Cause.STOPPED: "a device that is stopped or under local control",
    Cause.CONTROL: "a call, a command or an answer that is missing",
    Cause.SOC: "the SOC",
    Cause.SOC_LIMIT: "the operator's SOC limit",
}


class Bound(NamedTuple):
    amount: float
    cause: Cause


class Limit(NamedTuple):
    cause: Cause
    most_mw: Both[float]
    start_s: float = -math.inf
    end_s: float = math.inf

    @classmethod
    def one_way(cls, cause: Cause, direction: Direction, most_mw: float) -> "Limit":
        return cls(cause, (math.inf, most_mw) if direction else (most_mw, math.inf))


def site_limits(site: Site) -> tuple[Limit, ...]:
    """Those of the config. They come first in a timeline, so another cause is named only where it allows less."""
    return Limit(Cause.RATING, (site.battery.power_mw,) * 2), Limit(Cause.GRID, site.grid_mw)


def power_in(
    limits: Iterable[Limit], direction: Direction, start_s: float, end_s: float | None = None
) -> Bound:
    """The least of the limits at an instant, or at any time from then until `end_s`."""
    least_mw, cause = math.inf, Cause.RATING
    for limit in limits:
        begun = limit.start_s <= start_s if end_s is None else limit.start_s < end_s
        if begun and start_s < limit.end_s and limit.most_mw[direction] < least_mw:
            least_mw, cause = limit.most_mw[direction], limit.cause
    return Bound(least_mw, cause)


def power_over(limits: Iterable[Limit], starts_s: NDArray[np.int64], step_s: int) -> Floats:
    """A row for each direction, with the power that is there throughout each of these steps."""
    lasting_mw, passing = (math.inf, math.inf), []
    for limit in limits:
        if math.isinf(limit.start_s) and math.isinf(limit.end_s):
            lasting_mw = min(lasting_mw[0], limit.most_mw[0]), min(lasting_mw[1], limit.most_mw[1])
        else:
            passing.append(limit)
    power_mw = np.empty((len(DIRECTIONS), len(starts_s)))
    power_mw[CHARGE], power_mw[DISCHARGE] = lasting_mw
    for limit in passing:
        steps = (starts_s < limit.end_s) & (starts_s + step_s > limit.start_s)
        np.minimum(power_mw, np.reshape(limit.most_mw, (-1, 1)), out=power_mw, where=steps)
    return power_mw
