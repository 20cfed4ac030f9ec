"""How the plant passes a minute of changing power to its battery, and reads it back."""

from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from drivers.contract import Reading
from sim.battery.contract import Battery
from sim.battery.paper import PaperBattery

Floats = NDArray[np.float64]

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

    def follow(self, wanted_mw: Floats, seconds: Floats, *, last: bool) -> Flow:
        """Ask for each power for its time. `last` says that a reading may come next."""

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

    def follow(self, wanted_mw: Floats, seconds: Floats, *, last: bool) -> Flow:
        charged_mwh = discharged_mwh = lowest_mw = highest_mw = 0.0
        powers_mw = wanted_mw.tolist()
        least_mw, most_mw = min(powers_mw), max(powers_mw)
        for power_mw, run_s in _runs(powers_mw, seconds.tolist(), last):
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


def _runs(powers_mw: list[float], seconds: list[float], last: bool) -> list[tuple[float, float]]:
    """The mean power and the time of charge, rest and discharge, with the latest of them at the end.

    Before a reading the final second runs alone, so that the power on show fits the frequency on show.
    """
    final_mw = powers_mw[-1]
    if powers_mw.count(final_mw) == len(powers_mw):
        return [(final_mw, min(60.0, sum(seconds)))]
    tail = [(powers_mw.pop(), seconds.pop())] if last else []
    up_mws = up_s = down_mws = down_s = rest_s = 0.0
    for power_mw, span_s in zip(powers_mw, seconds, strict=True):
        if power_mw > 0:
            up_mws += power_mw * span_s
            up_s += span_s
        elif power_mw < 0:
            down_mws += power_mw * span_s
            down_s += span_s
        else:
            rest_s += span_s
    parts = ((down_mws, down_s), (0.0, rest_s), (up_mws, up_s))[:: 1 if final_mw > 0 else -1]
    return [(energy_mws / span_s, span_s) for energy_mws, span_s in parts if span_s] + tail


class Direct:
    """For the paper's battery, which follows a command at once and takes both directions in one step."""

    lag_s = 0.0
    refusing = 0

    def __init__(self, battery: PaperBattery) -> None:
        self.battery = battery
        self.idle_mw = 0.0
        self.charging = False

    def follow(self, wanted_mw: Floats, seconds: Floats, *, last: bool) -> Flow:
        charge_limit_mw, discharge_limit_mw = self.battery.limits_mw
        if len(seconds) == 1:
            span_s, power_mw = (
                seconds.item(),
                max(-charge_limit_mw, min(discharge_limit_mw, wanted_mw.item())),
            )
            flows_mw, extremes_mw = (max(-power_mw, 0.0), max(power_mw, 0.0)), (power_mw, power_mw)
        else:
            powers_mw = np.minimum(np.maximum(wanted_mw, -charge_limit_mw), discharge_limit_mw)
            weights = seconds / (span_s := float(seconds.sum()))
            flows_mw = float(np.maximum(-powers_mw, 0) @ weights), float(np.maximum(powers_mw, 0) @ weights)
            extremes_mw = float(powers_mw.min()), float(powers_mw.max())
        charge_mw, discharge_mw = self.battery.exchange(
            *flows_mw, span_s, charging=self.charging, idle_mw=self.idle_mw
        )
        return Flow(charge_mw * (span_s / 3600), discharge_mw * (span_s / 3600), *extremes_mw)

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
