"""Figures with their ranges, and the regression that gives them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from controller.arrays import Floats
from controller.tables.times.stamps import Ints, Mask

CONFIDENCE = 0.95
"""The share of the ranges that hold the truth."""
Z = 1.96
MAD_SD = 1.4826
"""Turns a median deviation into a standard one."""


@dataclass(frozen=True)
class Figure:
    value: float
    low: float
    high: float

    @classmethod
    def around(cls, value: float, half_width: float) -> "Figure":
        return cls(float(value), float(value - half_width), float(value + half_width))

    @property
    def half_width(self) -> float:
        return (self.high - self.low) / 2

    @property
    def is_clear(self) -> bool:
        """Whether its sign is sure."""
        return self.low * self.high > 0

    def times(self, factor: float) -> "Figure":
        return Figure(self.value * factor, self.low * factor, self.high * factor)


def as_fields(name: str, figure: Figure | None) -> dict[str, Any]:
    """The figure and its range, for JSON."""
    return {name: figure and figure.value, f"{name}_range": figure and [figure.low, figure.high]}


def student(degrees: float) -> float:
    """What takes the place of Z where the scatter is judged from few samples."""
    return Z + 2.37 / degrees + 2.82 / degrees**2 + 2.56 / degrees**3 + 3 / degrees**4


def mean_of(values: Floats, least_sd: float) -> Figure:
    """`least_sd` is the scatter to expect even if the values happen to agree."""
    count = len(values)
    scatter = student(count - 1) * float(values.std(ddof=1)) if count > 2 else Z * float(np.ptp(values))
    return Figure.around(float(values.mean()), math.hypot(scatter, Z * least_sd) / math.sqrt(count))


def robust_fit(
    rows: Floats, values: Floats, sd: Floats, prior: Floats, prior_sd: Floats, start: Floats
) -> tuple[Floats, Floats]:
    """The parameters, and each row's weight. A row that lies many `sd` off loses its weight."""
    fit, weights = start, 1 / sd
    for _ in range(8):
        weights = 1 / np.hypot(sd, (values - rows @ fit) / 2)
        weighted = rows * weights[:, None] ** 2
        normal = weighted.T @ rows + np.diag(prior_sd**-2.0)
        fit = np.asarray(np.linalg.solve(normal, weighted.T @ values + prior / prior_sd**2), float)
    return fit, weights


def covariance_of(weighted_rows: Floats, prior_sd: Floats) -> Floats:
    """Of a fit. A row that alone fixes a parameter would hide its own error, so it counts for less."""
    known = np.diag(prior_sd**-2.0)
    plain = np.linalg.inv(weighted_rows.T @ weighted_rows + known)
    leverage = np.sum(weighted_rows @ plain * weighted_rows, axis=1).clip(max=0.7)
    rows = weighted_rows * (1 - leverage[:, None])
    return np.asarray(np.linalg.inv(rows.T @ rows + known), float)


def cuts(instants_s: Ints, soc: Floats, size: float, longest_s: float) -> Ints:
    """The samples that part a course into moves: each once the SOC has gone `size`, or after `longest_s`."""
    if not len(soc):
        return np.zeros(0, np.int64)
    news = (np.diff(soc // (size / 4)) != 0) | (np.diff(instants_s // (longest_s / 4)) != 0)
    rows = np.flatnonzero(news[:-1]) + 1
    found, last_s, last_soc = [0], int(instants_s[0]), float(soc[0])
    for row, now_s, level in zip(rows.tolist(), instants_s[rows].tolist(), soc[rows].tolist(), strict=True):
        if abs(level - last_soc) >= size - 1e-9 or now_s - last_s >= longest_s:
            found.append(row)
            last_s, last_soc = now_s, level
    return np.unique([*found, len(soc) - 1])


def runs_of(mask: Mask) -> list[list[int]]:
    """The first row and the end of each run of true values."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return list(edges.reshape(-1, 2).tolist())
