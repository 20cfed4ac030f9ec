"""The FCR droop line, shared by the controller and the emulator."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray


@dataclass(frozen=True, slots=True)
class Droop:
    nominal_hz: float = 50.0
    deadband_hz: float = 0.01
    full_hz: float = 0.2

    def share(self, frequency_hz: float) -> float:
        """`activation` for one sample, without numpy's overhead."""
        below_hz = round(self.nominal_hz - frequency_hz, 9)
        return max(-1.0, min(1.0, below_hz / self.full_hz)) if abs(below_hz) > self.deadband_hz else 0.0

    def activation(self, frequency_hz: ArrayLike) -> NDArray[np.float64]:
        """The share of the reserve to deliver, from -1 (charge) to 1. The line passes through nominal."""
        # Rounding keeps a reading of exactly 49.99 Hz inside the deadband.
        below_hz = (self.nominal_hz - np.asarray(frequency_hz, dtype=float)).round(9)
        shares = np.minimum(np.maximum(below_hz / self.full_hz, -1.0), 1.0)
        return np.where(abs(below_hz) > self.deadband_hz, shares, 0.0)
