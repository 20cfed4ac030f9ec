"""Two ways in which a BMS loses track of the SOC. The error is true minus reported SOC."""

from dataclasses import dataclass
from typing import Protocol


class Bms(Protocol):
    def next_error(self, error: float, true_soc: float, load: float, hours: float, shock: float) -> float:
        """The error after a short time at `load` (power over rated power).

        `shock` is the step of a standard Brownian motion over that time, in square roots of an hour.
        """


@dataclass(frozen=True, slots=True)
class PaperBms:
    """Eq. 2 of the paper in continuous time: biased noise per throughput, forgotten in the knees."""

    bias: float = 1e-3
    noise: float = 1e-4
    bound: float = 0.16
    knee_low: float = 0.15
    knee_high: float = 0.9

    def retention(self, true_soc: float) -> float:
        """a(s): the share of the error that is left after an hour at this SOC."""
        return max(0.0, min(1.0, true_soc / self.knee_low, (1 - true_soc) / (1 - self.knee_high)))

    def next_error(self, error: float, true_soc: float, load: float, hours: float, shock: float) -> float:
        error += load * (self.bias * hours + self.noise * shock)
        if not self.knee_low < true_soc < self.knee_high:
            error *= self.retention(true_soc) ** hours
        return max(-self.bound, min(self.bound, error))


@dataclass(frozen=True, slots=True)
class CoulombBms:
    """Counts current through a sensor with an offset, so it drifts at rest too.

    It snaps to the voltage only where an LFP cell's curve is steep, well inside the paper's knees.
    """

    offset_per_hour: float = 2e-4
    noise: float = 1e-4
    snap_low: float = 0.06
    snap_high: float = 0.97
    voltage_error: float = 0.004
    """What is left of the error at the edge of a knee. It fades as the curve gets steeper."""

    def next_error(self, error: float, true_soc: float, load: float, hours: float, shock: float) -> float:
        flatness = min(true_soc / self.snap_low, (1 - true_soc) / (1 - self.snap_high))
        if flatness <= 1:
            return self.voltage_error * flatness * (1 if true_soc > 0.5 else -1)
        return error - self.offset_per_hour * hours + self.noise * shock
