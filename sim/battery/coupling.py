"""How the plant passes a minute of changing power to its battery, and reads it back."""

from dataclasses import replace
from typing import NamedTuple, Protocol

from drivers.contract import Reading
from sim.battery.contract import Battery
from sim.battery.paper import PaperBattery

LEAST_ASKED, REFUSED_SHARE = 0.03, 0.5
"""A battery refuses if it is asked for this share of its rating, and delivers less than this share of that."""


class Flow(NamedTuple):
    charged_mwh: float
    discharged_mwh: float
    lowest_mw: float
    highest_mw: float


class Coupling(Protocol):
    @property
    def battery(self) -> Battery: ...

    lag_s: float
    """A reading shows the power of so long ago."""
    refusing: int
    """The sign of the last power that was asked for in earnest, if the battery refused it, or else 0."""

    def follow(self, powers_mw: list[float], each_s: float, *, last: bool) -> Flow:
        """Ask for each power in turn. `last` says that a reading may come next."""

    def show(self, wanted_mw: float) -> Reading:
        """What the BMS shows while this power is asked for."""

    def shift_soc(self, step: float) -> None:
        """Make the reported SOC jump, until the next recalibration."""


class Stepwise:
    """For any battery. It gets one run for each direction, and so sees the losses of going back and forth."""

    lag_s = 1e-3

    def __init__(self, battery: Battery, rated_mw: float) -> None:
        self.battery, self.refusing = battery, 0
        self._least_mw = LEAST_ASKED * rated_mw
        self._soc_shift = 0.0
        self._shown = battery.measure()

    def follow(self, powers_mw: list[float], each_s: float, *, last: bool) -> Flow:
        charged_mwh = discharged_mwh = lowest_mw = highest_mw = 0.0
        least_mw, most_mw = min(powers_mw), max(powers_mw)
        steady = [(most_mw, each_s * len(powers_mw))]
        for power_mw, run_s in _runs(powers_mw, each_s, last) if least_mw < most_mw else steady:
            peak_mw = flowed_mw = self.battery.run(power_mw, run_s)
            # A battery that follows the mean is taken to follow the seconds behind it too.
            if power_mw and abs(flowed_mw - power_mw) < self._least_mw:
                peak_mw += (most_mw if power_mw > 0 else least_mw) - power_mw
            lowest_mw, highest_mw = min(lowest_mw, peak_mw), max(highest_mw, peak_mw)
            if flowed_mw > 0:
                discharged_mwh += flowed_mw * run_s / 3600
            else:
                charged_mwh -= flowed_mw * run_s / 3600
            if abs(power_mw) >= self._least_mw:
                self.refusing = (flowed_mw / power_mw < REFUSED_SHARE) * (1 if power_mw > 0 else -1)
        if self.refusing:
            self._soc_shift = 0.0
        if last:
            self._shown = self.battery.measure()
        return Flow(charged_mwh, discharged_mwh, lowest_mw, highest_mw)

    def show(self, wanted_mw: float) -> Reading:
        shown = self._shown
        if self._soc_shift and shown.soc is not None:
            return replace(shown, soc=min(1.0, max(0.0, shown.soc + self._soc_shift)))
        return shown

    def shift_soc(self, step: float) -> None:
        self._soc_shift += step


def both_ways(powers_mw: list[float]) -> tuple[float, float]:
    """The sum of the charging powers and that of the discharging ones, as magnitudes."""
    net_mw, gross_mw = sum(powers_mw), sum(map(abs, powers_mw))
    return (gross_mw - net_mw) / 2, (gross_mw + net_mw) / 2


def _runs(powers_mw: list[float], each_s: float, last: bool) -> list[tuple[float, float]]:
    """The mean power and the time of charge, rest and discharge, with the latest of them at the end.

    Before a reading the final second runs alone, so that the power on show fits the frequency on show.
    """
    final_mw, body_mw = powers_mw[-1], powers_mw[:-1] if last else powers_mw
    down_mw, up_mw = both_ways(body_mw)
    rests = body_mw.count(0.0)
    ups = len([power_mw for power_mw in body_mw if power_mw > 0]) if down_mw else len(body_mw) - rests
    parts = ((-down_mw, len(body_mw) - rests - ups), (0.0, rests), (up_mw, ups))[:: 1 if final_mw > 0 else -1]
    runs = [(sum_mw / count, count * each_s) for sum_mw, count in parts if count]
    return [*runs, (final_mw, each_s)] if last else runs


class Direct:
    """For the paper's battery, which follows a command at once and takes both directions in one step."""

    lag_s = 0.0
    refusing = 0

    def __init__(self, battery: PaperBattery) -> None:
        self.battery = battery
        self.idle_mw = 0.0
        self.charging = False

    def follow(self, powers_mw: list[float], each_s: float, *, last: bool) -> Flow:
        charge_limit_mw, discharge_limit_mw = self.battery.limits_mw
        lowest_mw, highest_mw = min(powers_mw), max(powers_mw)
        if lowest_mw < -charge_limit_mw or highest_mw > discharge_limit_mw:
            powers_mw = [max(-charge_limit_mw, min(discharge_limit_mw, power_mw)) for power_mw in powers_mw]
            lowest_mw, highest_mw = min(powers_mw), max(powers_mw)
        (down_mw, up_mw), count = both_ways(powers_mw), len(powers_mw)
        charge_mw, discharge_mw = self.battery.exchange(
            down_mw / count, up_mw / count, count * each_s, charging=self.charging, idle_mw=self.idle_mw
        )
        hours = count * each_s / 3600
        return Flow(charge_mw * hours, discharge_mw * hours, lowest_mw, highest_mw)

    def show(self, wanted_mw: float) -> Reading:
        charge_mw, discharge_mw = self.battery.limits_mw
        return Reading(
            soc=self.battery.reported_soc,
            power_mw=max(-charge_mw, min(discharge_mw, wanted_mw)),
            charge_limit_mw=charge_mw,
            discharge_limit_mw=discharge_mw,
        )

    def shift_soc(self, step: float) -> None:
        self.battery.error -= step
