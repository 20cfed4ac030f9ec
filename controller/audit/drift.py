"""Tell an offset, which shows at every arrival alike, from a drift, which grows with the time since the last."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum

import numpy as np

from controller.arrays import Floats
from controller.audit.fitting import Figure, Z, mean_of, student
from controller.audit.replay import Correction

FEWEST_SPANS = 3
LEAST_SD, REPEAT_SD = 0.005, 0.002
"""No correction is measured better than the first, and no two are compared better than the second."""
SPREAD_DAYS = 0.4
"""Spans that differ by less are alike."""
USEFUL_PER_DAY, USEFUL_SHARE = 0.005, 0.75
"""A drift is given if its range reaches no further than the first; or, with varied spans, this share of itself."""
HIDDEN_PER_DAY = 0.005
"""Where the spans are alike, an offset of the other sign may hide a drift of this size."""
UNSTEADY = 0.08
"""A drift varies by this share with temperature and load."""
OFFSET, SLOPE, TURN = range(3)


class Unknown(Enum):
    TOO_FEW = "too few"
    ALIKE = "alike"
    SCATTERED = "scattered"


@dataclass(frozen=True)
class Drift:
    spans: int
    """Those from an arrival to the next at the same end, with no gap and no reset of the SOC between."""
    per_day: Figure | None = None
    offset: Figure | None = None
    """The correction after no time at all. None unless the spans differ enough to tell it from the drift."""
    after_a_turn: Figure | None = None
    """What is added once the battery has turned back just short of that end, if that clearly adds anything."""
    unknown: Unknown | None = None


def drift_of(corrections: Sequence[Correction], doubt_soc: float) -> Drift:
    """`corrections` are those at one end, and `doubt_soc` is how large an error the log's rows alone can feign."""
    spans = [(c.span_days, c.turned_back, c.found.error) for c in corrections if c.span_days]
    days, turned, errors = np.array(spans, float).reshape(-1, 3).T
    count, least_sd = len(days), math.hypot(REPEAT_SD, doubt_soc / 3)
    if count < FEWEST_SPANS:
        return Drift(count, unknown=Unknown.TOO_FEW)
    differ, turn = days.std() >= SPREAD_DAYS, None
    if differ:
        rows = np.column_stack([np.ones(count), days, turned])
        fit = _fit(rows[:, :TURN], errors, least_sd)
        # A BMS that waits near an end loses count there. Long spans have more such turns, which would pass for a drift.
        if 0 < turned.sum() < count and np.linalg.matrix_rank(rows) == 3 < count:
            with_turns = _fit(rows, errors, least_sd)
            if abs(with_turns[TURN].value) > max(2 * LEAST_SD, 2 * least_sd, with_turns[TURN].half_width / 2):
                fit, turn = with_turns, with_turns[TURN] if with_turns[TURN].is_clear else None
        # A steep line through one or two odd spans proves nothing.
        is_broad = np.sum(np.abs(days - np.median(days)) > SPREAD_DAYS) > FEWEST_SPANS
        slope = Figure.around(
            fit[SLOPE].value, math.hypot(fit[SLOPE].half_width, Z * UNSTEADY * fit[SLOPE].value)
        )
        if slope.half_width <= max(USEFUL_PER_DAY, USEFUL_SHARE * abs(slope.value) * is_broad):
            offset = Figure.around(fit[OFFSET].value, math.hypot(fit[OFFSET].half_width, Z * LEAST_SD))
            return Drift(count, slope, offset, turn)
    # Corrections that are all small leave little room for a drift, whatever part of them is an offset.
    rate = mean_of(errors, LEAST_SD / 2).times(1 / float(days.mean()))
    half_width = abs(rate.value) / 2 + math.hypot(rate.half_width, HIDDEN_PER_DAY)
    if half_width <= 2 * USEFUL_PER_DAY and abs(errors.mean()) <= 1.5 * LEAST_SD:
        return Drift(count, Figure.around(rate.value / 2, half_width))
    unknown = Unknown.SCATTERED if differ and count > 2 * FEWEST_SPANS else Unknown.ALIKE
    return Drift(count, after_a_turn=turn, unknown=unknown)


def _fit(rows: Floats, errors: Floats, least_sd: float) -> list[Figure]:
    count, size = rows.shape
    influence = np.linalg.pinv(rows)
    fit = influence @ errors
    misses, degrees = errors - rows @ fit, count - size + 1
    leverage = np.sum(rows * influence.T, axis=1).clip(max=0.9)
    # Long spans scatter more and weigh most, so each row's own miss counts where that is the larger.
    own = influence**2 @ (misses / (1 - leverage)) ** 2 if count > 2 * FEWEST_SPANS else 0.0
    pooled = np.sum(influence**2, axis=1) * (misses @ misses) / degrees
    least = Z * least_sd * np.sqrt(influence**2 @ np.sqrt(rows[:, SLOPE].clip(1)))
    half_widths = np.maximum(student(degrees) * np.sqrt(np.maximum(own, pooled)), least)
    return [Figure.around(*pair) for pair in zip(fit, half_widths, strict=True)]
