"""Try a flow against the SOC: does it explain how the SOC moves, and with what sign, scale and timing?"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from controller.arrays import Floats
from controller.audit.fitting import cuts, robust_fit
from controller.audit.log.flow import Flow
from controller.audit.log.signals import Signal
from controller.audit.log.spool import Series
from controller.audit.log.steps import LONGEST_STEP_S, TIMINGS, Timing, mean_powers
from controller.config.battery import BatteryConfig
from controller.config.thresholds import IMPOSSIBLE_LOAD, METER_OFFSET
from controller.tables.times.stamps import Ints, Mask
from controller.times import DAY_S, HOUR_S

MOVES_SOC = 0.12, 0.04, 0.01
"""The SOC is compared over moves of this size: the largest of which the log has enough."""
JUMP_SOC = 0.08
"""A step this far beyond what the rated power can do is no move, and no flow has to explain it."""
ENOUGH_MOVES, FEWEST_MOVES = 12, 3
MOST_MISFIT, MOST_MISFIT_UNNAMED = 0.45, 0.3
"""The share of the SOC's way that a flow may leave unexplained. One that no name vouches for has to do better."""
CREDIBLE_LOSS = -0.15, 0.25
"""Each way. A BMS that counts charge generously can make it look negative."""
LAGS_S = [way * minutes * 60 for minutes in (15, 30, 60, 120) for way in (1, -1)]
WORST_SOC, GLITCHING = 0.3, 0.04
"""No move counts against a flow by more than the first, and this share of them does not count at all."""


@dataclass(frozen=True)
class Match:
    flow: Flow
    timing: Timing
    moves: int
    per_soc: float
    """The logged power times hours that go with a fall of the SOC from 1 to 0."""
    loss: float
    idle_per_hour: float
    """The SOC that goes with no flow."""
    misfit: float
    explains: bool


class Trial:
    def __init__(
        self,
        soc: Signal,
        days: Sequence[int],
        battery: BatteryConfig,
        *,
        sizes: Sequence[float] = MOVES_SOC,
        may_rest: bool = False,
    ) -> None:
        """With `may_rest`, a flow need not explain the moves during which it has stopped."""
        self._may_rest, per_hour = may_rest, battery.power_mw / battery.energy_mwh
        self._most_idle = METER_OFFSET * max(per_hour, 0.5)
        self._energies: dict[tuple[Signal, int], Floats] = {}
        options: list[list[tuple[int, Series, Mask]]] = [[] for _ in sizes]
        self._steps = self._jumps = 0
        for day in days:
            levels = soc.read(day)
            levels = levels.part(levels.values > 0)  # Zero may stand for "no data".
            if len(levels.values) < 2:
                continue
            steps_s = np.diff(levels.instants_s)
            jumps = (
                np.abs(np.diff(levels.values))
                > JUMP_SOC + IMPOSSIBLE_LOAD * max(per_hour, 1) * steps_s / HOUR_S
            )
            self._steps, self._jumps = self._steps + len(jumps), self._jumps + int(jumps.sum())
            broken = np.append(0, np.cumsum(jumps | (steps_s > _longest_step_s(levels))))
            for size, option in zip(sizes, options, strict=True):
                rows = cuts(*levels, size, LONGEST_STEP_S)
                option.append((day, levels.part(rows), np.diff(broken[rows]) == 0))
        for size, self._days in zip(sizes, options, strict=True):
            ends = [(*c.part(slice(-1)), *c.part(slice(1, None)), whole) for _, c, whole in self._days]
            self.starts_s, self.from_soc, self.ends_s, self.to_soc, whole = np.hstack(
                [np.zeros((5, 0)), *ends]
            )
            self.falls, self.hours = self.from_soc - self.to_soc, (self.ends_s - self.starts_s) / HOUR_S
            self._whole = whole > 0
            self.moving = self._whole & (np.abs(self.falls) >= min(0.7 * size, 0.04))
            if np.sum(self._whole & (np.abs(self.falls) >= 0.7 * size)) >= ENOUGH_MOVES:
                break

    @property
    def is_erratic(self) -> bool:
        """So that the few moves between its jumps prove nothing."""
        return self._jumps > 0.2 * self._steps

    @property
    def is_telling(self) -> bool:
        return bool(self.moving.sum() >= FEWEST_MOVES)

    def energies(self, signal: Signal, lag_s: int = 0) -> Floats:
        """Under each timing, the signal times the hours of each move. NaN where it has a gap."""
        if (signal, lag_s) not in self._energies:
            is_counted = signal.lead is not None
            days = [
                _meanwhile(signal.carried(day), c.instants_s + lag_s, is_counted) for day, c, _ in self._days
            ]
            found = np.hstack([np.zeros((len(TIMINGS), 0)), *days])
            self._energies[signal, lag_s] = np.where(self._whole, found, np.nan)
        return self._energies[signal, lag_s]

    def flows(self, flow: Flow, lag_s: int = 0) -> Floats:
        first, *others = (self.energies(signal, lag_s) for signal in flow.signals)
        found = np.abs(first) - np.abs(others[0]) if others else first
        return found * self.energies(flow.voltage)[0] / self.hours if flow.voltage else found

    def swing(self, flow: Flow) -> float:
        """From the least energy that it has put in to the most, but for a steady part such as an idle loss."""
        energies = np.nan_to_num(self.flows(flow)[0])
        return float(
            np.ptp(np.append(0, np.cumsum(energies - self.hours * energies.sum() / self.hours.sum())))
        )

    def match(self, flow: Flow) -> Match:
        matches = (self._under(flow, *pair) for pair in zip(TIMINGS, self.flows(flow), strict=True))
        return min(matches, key=lambda found: round(found.misfit, 3))

    def _under(self, flow: Flow, timing: Timing, energies: Floats) -> Match:
        known = ~np.isnan(energies)
        if self._may_rest and known.any():
            known &= ~self.moving | (np.abs(energies) > 0.05 * np.quantile(np.abs(energies[known]), 0.95))
        falls, hours, moving, energies = (
            self.falls[known],
            self.hours[known],
            self.moving[known],
            energies[known],
        )
        ratios = energies[moving] / falls[moving]
        if len(ratios) < FEWEST_MOVES or not (usual := float(np.quantile(np.abs(ratios), 0.6))):
            return Match(flow, timing, len(ratios), 0.0, 0.0, 0.0, math.inf, explains=False)
        usual = math.copysign(usual, np.sign(ratios) @ np.abs(ratios).clip(max=usual))
        rows = np.column_stack([falls, -np.abs(falls), -hours])
        prior, prior_sd = np.array([1.0, 0, 0]), np.array([10, 0.15, self._most_idle / 6])
        sd = 0.005 + 0.1 * np.abs(falls)
        fit, _ = robust_fit(rows, energies / usual, sd, prior, prior_sd, prior)
        scale = math.copysign(max(abs(fit[0]), 1e-3), fit[0])
        # At rest, a register in whole percent steps at any time.
        misses = np.abs(energies / usual - rows @ fit) / abs(scale) - 0.005 * ~moving
        usual_misses = np.sort(misses.clip(0, WORST_SOC))[: len(misses) - int(GLITCHING * len(misses))]
        misfit = float(usual_misses.sum() / np.abs(falls).sum())
        loss, idle = (fit[1:] / scale).tolist()
        explains = (
            misfit <= (MOST_MISFIT if flow.is_named else MOST_MISFIT_UNNAMED)
            and CREDIBLE_LOSS[0] <= loss <= CREDIBLE_LOSS[1]
            and abs(idle) <= self._most_idle
            and not self.is_erratic
            and self._covers_both_ways(known)
        )
        return Match(flow, timing, len(ratios), usual * scale, loss, idle, misfit, explains)

    def _covers_both_ways(self, known: Mask) -> bool:
        """A column that has rows only while the battery discharges would explain all that it covers."""
        ways = [self.moving & (way * self.falls > 0) for way in (1, -1)]
        shares = [known[moves].mean() for moves in ways if moves.sum() >= FEWEST_MOVES]
        return len(shares) < 2 or bool(min(shares) >= max(shares) / 4)

    def _share(self, signal: Signal, way: int) -> float:
        """Of all that the signal shows, the share that comes while the SOC falls, or for -1 while it rises."""
        sizes = np.abs(np.nan_to_num(self.energies(signal)[0]))
        return float(sizes[way * self.falls > 0].sum() / sizes.sum())

    def likeness(self, signal: Signal, way: int) -> float:
        """From 0 to 1, how much the signal looks like the falls of the SOC alone, or for -1 like its rises."""
        sizes = np.abs(np.nan_to_num(self.energies(signal)[1]))
        sizes, wanted = sizes.clip(max=np.quantile(sizes, 0.98)), (way * self.falls).clip(0)
        return float(sizes @ wanted / (np.linalg.norm(sizes) * np.linalg.norm(wanted) or 1.0))

    def diagnosis(self, flow: Flow) -> str:
        """What a flow that does not explain the SOC probably is."""
        energies = self.flows(flow)[0]
        known = self.moving & ~np.isnan(energies)
        if self.is_erratic:
            return "the SOC jumps about faster than any power could move it"
        if not self.is_telling:
            return "the SOC moves too little to show whether it is the battery's"
        if known.sum() < FEWEST_MOVES:
            return "it has no values at the times when the SOC moves"
        lagged = {lag_s: self._under(flow, Timing.CENTRED, self.flows(flow, lag_s)[1]) for lag_s in LAGS_S}
        if fitting := [lag_s for lag_s, match in lagged.items() if match.explains]:
            lag_s = min(fitting, key=lambda lag_s: lagged[lag_s].misfit)
            way = "ahead of" if lag_s > 0 else "behind"
            return f"its clock is probably about {abs(lag_s) // 60} minutes {way} the SOC's"
        rates, speeds = energies[known] / self.hours[known], self.falls[known] / self.hours[known]
        down, up = (_steady(rates[way], speeds[way]) for way in (speeds > 0, speeds < 0))
        if not np.nan_to_num(energies).any():
            return "it is always zero"
        if down * up < 0 and 0.5 < -down / up < 2:
            return "it has no sign, so it is probably the size of the power without its direction"
        if down * up > 0:
            return (
                "it goes with the SOC only loosely, so it is probably a part of the power, or has more in it"
            )
        one_sign = np.nanmin(energies) >= 0 or np.nanmax(energies) <= 0
        if (
            one_sign
            and (down or up)
            and not flow.is_split
            and self._share(flow.signals[0], 1 if down else -1) > 0.8
        ):
            return f"it has no sign, and is probably the {'discharge' if down else 'charge'} alone"
        if down:
            return "it fits only the discharge, so it is probably a load, or a hybrid inverter's power with its PV"
        return "it is probably another device's"


def _steady(rates: Floats, speeds: Floats) -> float:
    """What the one is of the other, if they go together; or else 0."""
    usual = float(np.median(rates / speeds)) if len(rates) else 0.0
    misses = np.abs(rates - usual * speeds)
    # Any steady column would fit an SOC that always moves about as fast, so it has to fit better than its mean.
    fits = usual and np.median(misses) < min(0.2 * np.median(np.abs(rates)), 0.7 * rates.std() + 1e-12)
    return usual if fits else 0.0


def _longest_step_s(series: Series) -> float:
    """A longer silence is a gap."""
    return min(max(2.5 * (series.spacing_s or DAY_S), HOUR_S), LONGEST_STEP_S)


def _meanwhile(power: Series, cuts_s: Ints, is_counted: bool) -> Floats:
    if not len(power.values):
        return np.full((len(TIMINGS), len(cuts_s) - 1), np.nan)
    longest_s = _longest_step_s(power)
    if cuts_s[-1] > power.instants_s[-1]:
        power = power.then(Series(cuts_s[-1:], power.values[-1:]))
    steps_s = np.diff(power.instants_s)

    def summed(amounts: Floats) -> Floats:
        totals: Floats = np.interp(cuts_s, power.instants_s, np.append(0, np.cumsum(amounts)), left=np.nan)
        return np.diff(totals)

    # A log of changes is silent for as long as nothing flows, and a counter counts through any silence.
    silent = (steps_s > longest_s) & (power.values[:-1] != 0) & (not is_counted)
    energies = [summed(mean_powers(power.values, steps_s, timing) * steps_s / HOUR_S) for timing in TIMINGS]
    return np.where(summed(silent.astype(float)) == 0, energies, np.nan)
