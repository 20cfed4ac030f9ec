"""How the reported SOC moves with metered energy while the BMS is only counting.

Meter gain, true efficiency, auxiliary load and the BMS's own drift all end up in one fit, and cannot be told
apart. So the fit says nothing about the SOC error. It is only the baseline against which a jump shows.
"""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from controller.arrays import Floats

PRIOR_SD = np.array([0.015, 0.015, 0.003])
"""Of the unexplained SOC change per capacity charged, per capacity discharged, and per hour."""
MEMORY_SEGMENTS = 2000
SEGMENT_HOURS = 1.0
LEAST_VARIANCE = 2e-4**2


@dataclass
class Baseline:
    slopes: list[float] = field(default_factory=lambda: [0.0, 0.0, 0.0])
    covariance: list[list[float]] = field(default_factory=lambda: np.diag(PRIOR_SD**2).tolist())
    scatter: float = 0.003**2
    """Variance of an hour's reading around the fit. A coarse SOC register shows up here."""
    segment: list[float] = field(default_factory=lambda: [0.0, 0.0, 0.0, 0.0])
    """Charged, discharged, hours and unexplained SOC change, since the last update."""

    def predict(self, charged: float, discharged: float, hours: float) -> float:
        return self.slopes[0] * charged + self.slopes[1] * discharged + self.slopes[2] * hours

    def variance(self, exposure: ArrayLike) -> float:
        """Of the prediction for so much charged, discharged and time."""
        x: Floats = np.asarray(exposure, float)
        return float(x @ np.array(self.covariance) @ x + self.scatter * (1 + x[2] / 4))

    def add(self, charged: float, discharged: float, hours: float, unexplained: float) -> None:
        self.segment = [
            a + b for a, b in zip(self.segment, (charged, discharged, hours, unexplained), strict=True)
        ]
        if self.segment[2] >= SEGMENT_HOURS - 1e-6:
            self._update(np.array(self.segment[:3]), self.segment[3])
            self.segment = [0.0, 0.0, 0.0, 0.0]

    def _update(self, x: Floats, unexplained: float) -> None:
        """One step of recursive least squares, with slow forgetting and a clipped residual."""
        covariance = np.array(self.covariance) + np.diag(PRIOR_SD**2) / MEMORY_SEGMENTS**2
        # A busy hour is a noisy one.
        noise = max(self.scatter, LEAST_VARIANCE) * (1 + (5 * (x[0] + x[1])) ** 2)
        spread = float(x @ covariance @ x) + noise
        limit = 4 * spread**0.5
        residual = max(-limit, min(limit, unexplained - self.predict(*x)))
        gain = covariance @ x / spread
        self.slopes = (self.slopes + gain * residual).tolist()
        self.covariance = (covariance - np.outer(gain, gain) * spread).tolist()
        self.scatter = max(self.scatter, LEAST_VARIANCE) * (0.97 + 0.03 * residual**2 / spread)
