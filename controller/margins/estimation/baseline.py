"""How the reported SOC moves with metered energy while the BMS is only counting.

The fit gives the energy that a point of SOC holds, and the losses. It says nothing about the SOC error, since the
BMS's drift and the converter's idle loss look alike to it. It is the baseline against which a correction shows.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from controller.arrays import Floats
from controller.config.battery import BatteryConfig
from controller.margins.estimation.priors import Priors

Moved = tuple[float, float, float]
"""Charged and discharged, in shares of the capacity, and hours."""
EFFICIENCY_SD = 0.015  # Physics: by so much an efficiency may differ from its data sheet.
SEGMENT_HOURS, LEAST_VARIANCE = 1.0, 2e-4**2  # Tuned: the longest segment of the fit, and its least scatter.
BUSY_NOISE, MOST_SDS, SCATTER_RATE = 5, 4, 0.03
"""Tuned: how the noise grows with the energy moved, where a residual is clipped, and how fast the scatter follows."""
TOLERATED_SCALE, CHANGE_SOC, CHANGE_SD = 0.1, 0.012, 0.3
"""Tuned: the SOC may run so much faster or slower than the fit. Once it has gained or lost the second figure beyond
that and beyond the noise, the fit starts afresh, with the third as the doubt about the scale."""
CREDIBLE_SPEED = 0.5, 6
"""Physics: of the SOC against the config, from a battery twice as large to one with few racks."""


def _zeros() -> list[float]:
    return [0.0, 0.0, 0.0, 0.0]


@dataclass
class BaselineState:
    slopes: list[float] = field(default_factory=lambda: [0.0, 0.0, 0.0])
    """The SOC change beyond the config's, per capacity charged, per capacity discharged, and per hour."""
    covariance: list[list[float]] = field(default_factory=list)
    scatter: float = 0.003**2
    """Variance of a segment around the fit. A coarse SOC register shows up here."""
    segment: list[float] = field(default_factory=_zeros)
    """Charged, discharged, hours and unexplained SOC change, since the last update."""
    run: list[float] = field(default_factory=_zeros)
    """The same, over the segments in a row that moved too fast, or too slowly."""
    run_excess: float = 0.0
    """Positive if too fast."""


class Baseline:
    def __init__(self, state: BaselineState, battery: BatteryConfig, priors: Priors) -> None:
        self.state, self._battery, self._priors = state, battery, priors
        self._nominal = np.array([battery.charge_efficiency, -1 / battery.discharge_efficiency, 0])
        self._scale = np.outer(self._nominal, self._nominal)
        own = np.diag([EFFICIENCY_SD, EFFICIENCY_SD, priors.idle_sd]) ** 2
        self._first = own + priors.scale_sd**2 * self._scale
        state.covariance = state.covariance or self._first.tolist()

    def predict(self, charged: float, discharged: float, hours: float) -> float:
        slopes = self.state.slopes
        return slopes[0] * charged + slopes[1] * discharged + slopes[2] * hours

    def variance(self, moved: Sequence[float]) -> float:
        """Of the prediction for so much charged, discharged and time."""
        a, b, c = moved
        rows = self.state.covariance
        fit = sum(x * (row[0] * a + row[1] * b + row[2] * c) for x, row in zip(moved, rows, strict=True))
        return fit + self.state.scatter * (1 + c / 4)

    def scale(self, power_mw: float) -> tuple[float, float]:
        """The energy that a point of SOC gives at this power, over what the config says; and its deviation."""
        nominal = 1 / self._battery.discharge_efficiency
        moved = np.array([0, 1, self._battery.energy_mwh / power_mw])
        scale = nominal / max(nominal - self.predict(*moved.tolist()), nominal / 4)
        return scale, scale**2 / nominal * math.sqrt(moved @ np.array(self.state.covariance) @ moved)

    def expect_scale(self, scale: float) -> None:
        """Start the fit from a better guess than the nameplate."""
        self.state.slopes = (self._nominal * (1 / scale - 1)).tolist()

    @property
    def round_trip(self) -> float:
        """Without the idle loss."""
        gained, lost, _ = (self._nominal + self.state.slopes).tolist()
        return float(gained / -lost)

    def add(self, charged: float, discharged: float, hours: float, unexplained: float) -> bool:
        """Returns whether the fit has been updated."""
        segment = self.state.segment
        segment[:] = (
            segment[0] + charged,
            segment[1] + discharged,
            segment[2] + hours,
            segment[3] + unexplained,
        )
        moved = segment[0] - segment[1]
        if (
            segment[2] < SEGMENT_HOURS - 1e-6
            and max(abs(moved), abs(moved + segment[3])) < self._priors.segment_soc
        ):
            return False
        self.state.segment = _zeros()
        if not self._credible(segment):
            self.state.run, self.state.run_excess = _zeros(), 0.0
            return False
        covariance = np.array(self.state.covariance) + self._first * segment[2] / self._priors.refit_hours
        if self._priors.scale_sd and (run := self._changed(segment)):
            segment, covariance = run, covariance + CHANGE_SD**2 * self._scale
        self._update(np.array(segment[:3]), segment[3], covariance)
        return True

    def _credible(self, segment: list[float]) -> bool:
        """An SOC that sticks, leaps or runs against the meter is a bad reading, and must not bend the fit."""
        nominal = float(self._nominal @ segment[:3])
        # Where little has moved, the idle loss and the register's steps outweigh it.
        little = abs(nominal) < 0.75 * self._priors.segment_soc
        slack = (self._priors.segment_soc / 2 + 3 * math.sqrt(self.state.scatter)) if little else 0.0
        lowest, highest = sorted(speed * nominal for speed in CREDIBLE_SPEED)
        return lowest - slack <= nominal + segment[3] <= highest + slack

    def _changed(self, segment: list[float]) -> list[float] | None:
        """A cumulative sum test for a sudden change of scale, as when racks drop out. Returns the run that shows it."""
        state = self.state
        residual = segment[3] - self.predict(*segment[:3])
        expected = float(self._nominal @ segment[:3]) + segment[3] - residual
        if abs(expected) < self._priors.segment_soc / 4:
            return None
        faster = residual * math.copysign(1, expected)
        way = math.copysign(1, state.run_excess or faster)
        excess = abs(state.run_excess) + way * faster - TOLERATED_SCALE * abs(expected)
        # Charge and discharge would cancel, so each segment is turned to run the same way.
        turned = [value * math.copysign(1, expected) for value in segment]
        run, repeated = [a + b for a, b in zip(state.run, turned, strict=True)], bool(state.run_excess)
        changed = repeated and excess > CHANGE_SOC + 3 * math.sqrt(state.scatter)
        state.run, state.run_excess = (run, way * excess) if excess > 0 and not changed else (_zeros(), 0.0)
        return run if changed else None

    def _update(self, moved: Floats, unexplained: float, covariance: Floats) -> None:
        """One step of recursive least squares, with a clipped residual."""
        state = self.state
        # A busy hour is a noisy one.
        noise = max(state.scatter, LEAST_VARIANCE) * (1 + (BUSY_NOISE * float(np.abs(moved[:2]).sum())) ** 2)
        spread = float(moved @ covariance @ moved) + noise
        limit = MOST_SDS * spread**0.5
        residual = max(-limit, min(limit, unexplained - self.predict(*moved.tolist())))
        gain = covariance @ moved / spread
        state.slopes = (state.slopes + gain * residual).tolist()
        state.covariance = (covariance - np.outer(gain, gain) * spread).tolist()
        state.scatter = max(state.scatter, LEAST_VARIANCE) * (1 + SCATTER_RATE * (residual**2 / spread - 1))
