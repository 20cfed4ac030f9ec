"""Count the full charges, and meter the energy between the ends. This checks the estimator, and uses none of it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from controller.config.battery import BatteryConfig
from controller.planning.problem import HIGH
from controller.times import HOUR_S

FULL_SOC, LEFT_FULL_SOC = 0.98, 0.8
"""A full charge is the first SOC this high, or end that the device confirms, after an SOC this low."""
DEEP_SOC = 0.25
"""A discharge from full shows the BMS's scale once it is this deep."""
TURNED_SOC = 0.05
"""It is over when the SOC has risen again by this much."""
END_SD, FLOW_SD = 0.005, 0.01
"""How well an end repeats, and how well the losses of a capacity's worth of flow are known, in capacities."""
LOSS_SD, IDLE_SD = 0.03, 0.01
"""How far the losses may be from the configured ones: per energy moved, and as a share of rated power."""


class Point(NamedTuple):
    at_s: float
    soc: float
    charged_mwh: float
    discharged_mwh: float


@dataclass(frozen=True)
class Leg:
    start: Point
    end: Point
    rise: float
    """The share of the range by which the battery has become fuller: 1 from empty to full, and 0 from full to full."""

    @property
    def terms(self) -> tuple[float, float, float]:
        """The net energy taken in, the energy moved either way, and the hours."""
        at_s, _, charged_mwh, discharged_mwh = (b - a for a, b in zip(self.start, self.end, strict=True))
        return charged_mwh - discharged_mwh, charged_mwh + discharged_mwh, at_s / HOUR_S


@dataclass(frozen=True)
class Losses:
    """Between the meter and the cells. One meter cannot tell which way loses more, so both lose alike."""

    share: float
    idle_mw: float

    def capacity_mwh(self, leg: Leg) -> float:
        net_mwh, moved_mwh, hours = leg.terms
        return (net_mwh - self.share * moved_mwh - self.idle_mw * hours) / leg.rise


class Cycles:
    def __init__(self) -> None:
        self.full_charges = 0
        self.lowest_soc, self.highest_soc = 1.0, 0.0
        self.between_ends: list[Leg] = []
        self.discharges: list[Leg] = []
        """From full, with the rise that the BMS reports."""
        self._was_low = self._is_full = False
        self._end: tuple[int, Point] | None = None
        self._start: Point | None = None
        self._lowest: Point | None = None

    def observe(self, point: Point, end: int) -> None:
        """`end` is HIGH or LOW while the device is at that end, and else 0."""
        soc, was_full = point.soc, self._is_full
        self.lowest_soc, self.highest_soc = min(self.lowest_soc, soc), max(self.highest_soc, soc)
        if end:
            self._reach(point, end)
        self._is_full = soc >= FULL_SOC or end == HIGH or (was_full and soc >= self._full_soc)
        if self._is_full:
            self._end_discharge()
            self.full_charges += self._was_low
            self._was_low = False
        elif was_full:
            self._start = point
        elif self._lowest is None or soc < self._lowest.soc:
            self._lowest = point
        elif soc >= self._lowest.soc + TURNED_SOC:
            self._end_discharge()
        self._was_low |= soc <= LEFT_FULL_SOC

    def interrupt(self) -> None:
        """The log has a gap here."""
        self._end_discharge()
        self._end, self._is_full = None, False

    @property
    def _full_soc(self) -> float:
        """What this BMS showed when it was last full."""
        return self._end[1].soc if self._end and self._end[0] == HIGH else FULL_SOC

    def _reach(self, point: Point, end: int) -> None:
        if self._end and (self._end[0] != end or (self._was_low and end == HIGH) or self._has_left(point)):
            self.between_ends.append(Leg(self._end[1], point, (end - self._end[0]) / 2))
        self._end = end, point

    def _has_left(self, point: Point) -> bool:
        assert self._end
        return point.at_s - self._end[1].at_s > 12 * HOUR_S

    def _end_discharge(self) -> None:
        start, lowest = self._start, self._lowest
        if start and lowest and start.soc - lowest.soc >= DEEP_SOC:
            self.discharges.append(Leg(start, lowest, lowest.soc - start.soc))
        self._start = self._lowest = None

    def losses(self, battery: BatteryConfig) -> Losses:
        """Those under which all legs between two ends add up best. With few legs, near the configured ones."""
        usual = 1 - (battery.charge_efficiency * battery.discharge_efficiency) ** 0.5
        prior = np.diag([1 / LOSS_SD, 1 / (IDLE_SD * battery.power_mw), 1 / battery.energy_mwh])
        known = prior @ [usual, 0.0, battery.energy_mwh]
        legs = np.array([(*leg.terms, leg.rise) for leg in self.between_ends]).reshape(-1, 4)
        net_mwh, terms = legs[:, 0], legs[:, 1:]
        sd_mwh = np.hypot(END_SD * battery.energy_mwh, FLOW_SD * terms[:, 0])
        weights = 1 / sd_mwh
        for _ in range(10):  # A leg with a false end or a faulty meter loses its weight.
            rows, values = np.vstack([terms * weights[:, None], prior]), np.append(net_mwh * weights, known)
            fit = np.linalg.lstsq(rows, values)[0]
            weights = 1 / np.hypot(sd_mwh, (net_mwh - terms @ fit) / 2)
        return Losses(float(fit[0]), float(fit[1]))
