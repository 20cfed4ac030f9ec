"""Count the full charges, and find the legs that begin at an end."""

from controller.audit.legs import Legs, Point
from controller.availability.direction import HIGH
from controller.config.battery import BatteryConfig
from controller.config.thresholds import TURNED_SOC
from controller.times import HOUR_S

FULL_SOC, LEFT_FULL_SOC = 0.98, 0.8
"""A full charge is the first SOC this high, or end that the device confirms, after an SOC this low."""
DEEP_SOC = 0.25
"""A discharge from full counts once it is this deep."""
IDLE_LOAD = 0.015
"""Of rated power. At an end, so little feeds the converter and the auxiliaries, and not the cells."""
TRICKLE_LOAD = 0.035
"""Into a full battery, so little feeds its balancers."""


class _Stay:
    """At one end. It begins where the last of the energy has flowed, and is over when energy flows back."""

    def __init__(self, side: int, point: Point, rated_mw: float) -> None:
        self.side, self._rated_mw = side, rated_mw
        self.first = self.last = self.seen = point
        self._short_mwh = 0.0

    def extend(self, point: Point) -> None:
        seen = self.seen
        net_mwh = point.charged_mwh - seen.charged_mwh - (point.discharged_mwh - seen.discharged_mwh)
        least = TRICKLE_LOAD if self.side == HIGH and net_mwh > 0 else IDLE_LOAD
        flows = abs(net_mwh) > least * self._rated_mw * (point.at_s - seen.at_s) / HOUR_S
        self._short_mwh -= self.side * net_mwh * flows
        if self._short_mwh <= 0:
            self.first, self.last, self._short_mwh = point if flows else self.first, point, 0.0
        self.seen = point


class Cycles:
    def __init__(self, battery: BatteryConfig) -> None:
        self._battery = battery
        self.full_charges = 0
        self.lowest_soc, self.highest_soc = 1.0, 0.0
        self._between_ends: list[tuple[Point, Point]] = []
        self._discharges: list[tuple[Point, Point]] = []
        self._was_low = self._is_full = False
        self._full_soc = FULL_SOC
        self._stay: _Stay | None = None
        self._left: _Stay | None = None
        self._start: Point | None = None
        self._lowest: Point | None = None

    @property
    def between_ends(self) -> Legs:
        """With the true SOC, which is 1 or 0."""
        return _legs(self._between_ends)

    @property
    def discharges(self) -> Legs:
        """From full, with the SOC that the BMS reports."""
        return _legs(self._discharges)

    def observe(self, point: Point, end: int) -> None:
        """`end` is HIGH or LOW while the device is at that end, and else 0."""
        soc, was_full = point.soc, self._is_full
        self.lowest_soc, self.highest_soc = min(self.lowest_soc, soc), max(self.highest_soc, soc)
        self._follow_ends(point, end)
        if end == HIGH:
            self._full_soc = min(soc, FULL_SOC)
        self._is_full = soc >= (self._full_soc if was_full or end == HIGH else FULL_SOC)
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
        """The log has a gap here, or is over."""
        self._end_discharge()
        self._end_stay()
        self._left, self._is_full = None, False

    def _follow_ends(self, point: Point, end: int) -> None:
        if stay := self._stay:
            if end == -stay.side or (not end and stay.side * (stay.last.soc - point.soc) > TURNED_SOC):
                self._end_stay()
            else:
                stay.extend(point)
        if end and not self._stay:
            self._stay = _Stay(end, point, self._battery.power_mw)

    def _end_stay(self) -> None:
        left, stay = self._left, self._stay
        if left and stay:
            start, end = left.last._replace(soc=left.side == HIGH), stay.first._replace(soc=stay.side == HIGH)
            self._between_ends.append((start, end))
        self._left, self._stay = stay or left, None

    def _end_discharge(self) -> None:
        start, lowest = self._start, self._lowest
        if start and lowest and start.soc - lowest.soc >= DEEP_SOC:
            self._discharges.append((start, lowest))
        self._start = self._lowest = None


def _legs(pairs: list[tuple[Point, Point]]) -> Legs:
    return Legs.between([start for start, _ in pairs], [end for _, end in pairs])
