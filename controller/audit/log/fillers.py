"""Find the rows that a logger wrote although it had no measurement: zeros, or its last values over again."""

from dataclasses import dataclass
from enum import Enum

import numpy as np

from controller.arrays import Floats
from controller.audit.fitting import runs_of
from controller.audit.log.spool import Series
from controller.audit.log.steps import RESTING_LOAD
from controller.audit.log.trial import Match, Trial
from controller.config.battery import BatteryConfig
from controller.config.thresholds import IMPOSSIBLE_LOAD
from controller.tables.times.stamps import Mask
from controller.times import HOUR_S

KNEE_SOC = 0.15
"""This near to an end, a real SOC may wait while power flows, and may jump."""
TO_ZERO_SOC, LEAP_SOC, KNEE_LEAP_SOC = 0.025, 0.06, 0.26
"""What an SOC has to do beyond the power for that to be the logger's doing: to 0, in mid-range and in a knee."""
CUT_OFF_SOC = 0.35
"""No battery is empty with more than this on show."""
MOVE_SOC = 0.05
STUCK_SOC, STUCK_PER_HOUR = 0.4, 0.025
"""No BMS holds its SOC while this much flows, at this rate or more."""
UNMETERED_MOVES, UNMETERED_SHARE = 3, 0.1
"""In so many moves in a row, the power shows less than this share of the SOC's way, or shows its reverse."""


class Kind(Enum):
    NO_SOC = "the SOC leaps to one value and back, so that value stands for no data"
    NO_DATA = "the SOC leaps to one value and back while the power is 0, so both stand for no data"
    FROZEN = "SOC and power repeat although they cannot both be true, so the logger had stopped"
    UNMETERED = "the SOC moves but the power does not show it"
    STUCK = "power flows but the SOC stands still"


@dataclass(frozen=True)
class Filler:
    kind: Kind
    first_s: float
    last_s: float


def within(series: Series, fillers: list[Filler]) -> Mask:
    """Which samples lie in any of them."""
    edges = np.zeros(len(series.values) + 1)
    np.add.at(edges, series.instants_s.searchsorted([f.first_s for f in fillers]), 1)
    np.add.at(edges, series.instants_s.searchsorted([f.last_s for f in fillers], "right"), -1)
    return np.asarray(np.cumsum(edges)[:-1] > 0)


class RunWatch:
    """Judges each run of rows with the same SOC by how it begins and ends. Takes the log day by day."""

    def __init__(self, battery: BatteryConfig, match: Match) -> None:
        self._battery, self._timing, self._is_counted = battery, match.timing, match.flow.is_counted
        self._open = np.zeros((3, 0))
        """Time, SOC and power of the rows that describe the unfinished run, and of the row before it."""
        self._has_before = False
        self.found: list[Filler] = []

    def take(self, soc: Series, power_mw: Series) -> None:
        soc = soc.part(~np.isnan(soc.values))
        powers_mw = np.nan_to_num(power_mw.at(soc.instants_s))
        self._judge(np.hstack([self._open, [soc.instants_s, soc.values, powers_mw]]), is_last=False)

    def finish(self) -> None:
        self._judge(self._open, is_last=True)

    def _judge(self, rows: Floats, *, is_last: bool) -> None:
        at_s, soc, power_mw = rows
        if not len(soc):
            return
        battery = self._battery
        firsts = np.append(0, np.flatnonzero(np.diff(soc)) + 1)
        lasts = np.append(firsts[1:], len(soc)) - 1
        level, least_mw, most_mw = (
            soc[firsts],
            *(f.reduceat(power_mw, firsts) for f in (np.minimum, np.maximum)),
        )

        # The change into each run, less all that the power at either end of its interval could explain.
        before, after = lasts[:-1], firsts[1:]
        change, hours = soc[after] - soc[before], (at_s[after] - at_s[before]) / HOUR_S
        ends_mw = np.maximum(-np.sign(change) * power_mw[[before, after]], 0)
        # A zero is suspect as it is, so there only the likely power counts.
        likely_mw = np.array([self._timing.value, 1 - self._timing.value]) @ ends_mw
        toward_mw = np.where(soc[before] * soc[after] == 0, 1.2 * likely_mw, 1.5 * ends_mw.max(axis=0))
        # Nor does a gap after it explain how the SOC came back.
        usual_h = np.where(soc[before] == 0, np.minimum(hours, np.append(np.inf, hours)[:-1]), hours)
        leaps = np.sign(change) * (np.abs(change) - toward_mw * usual_h / battery.energy_mwh).clip(0)
        # Where the log begins or ends with zeros, one leap is all that there is to see.
        into, out_of = np.append(-1.0 * (level[0] == 0), leaps), np.append(leaps, 1.0 * (level[-1] == 0))
        in_knee = np.abs(level - 0.5) > 0.5 - KNEE_SOC
        lasts_long = np.append(at_s[after], at_s[-1]) - at_s[firsts] > HOUR_S / 2
        least = np.where(level == 0, TO_ZERO_SOC, np.where(in_knee & lasts_long, KNEE_LEAP_SOC, LEAP_SOC))
        returns = (into * out_of < 0) & (np.minimum(np.abs(into), np.abs(out_of)) > least) & (len(level) > 1)

        returns |= (level == 0) & (-into > CUT_OFF_SOC) & (firsts > 0)
        # What lies between two runs of zeros is the measurement, however it leaps.
        returns &= (np.append(1, level[:-1]) > 0) & (np.append(level[1:], 1) > 0)

        repeats = (least_mw == most_mw) & (lasts - firsts >= 2)
        flowed = np.abs(most_mw) * (at_s[lasts] - at_s[firsts]) / HOUR_S / battery.energy_mwh
        flows = np.abs(most_mw) > RESTING_LOAD * battery.power_mw
        stuck = flows & (flowed > np.where(in_knee, KNEE_LEAP_SOC, LEAP_SOC))
        lands_in_knee = np.append(in_knee[1:], True)
        # A leap after a silence only shows that rows are missing.
        at_once = np.append(hours * HOUR_S <= 2 * (at_s[before] - at_s[before - 1]), False)
        catches_up = at_once & (np.abs(out_of) > np.where(lands_in_knee, KNEE_LEAP_SOC, LEAP_SOC))
        frozen = repeats & (
            stuck | (catches_up & ~np.append(returns[1:], False) & (np.append(level[1:], 0) > 0))
        )

        # Counters that had stopped show no flow, and then catch up all at once.
        largest_mw = np.maximum(np.maximum(most_mw, -least_mw), np.append(np.abs(power_mw[after]), 0))
        frozen |= (
            (least_mw * most_mw == 0)
            & (lasts - firsts >= 2)
            & (largest_mw > IMPOSSIBLE_LOAD * battery.power_mw)
            & self._is_counted
        )

        judged = np.arange(len(level))[int(self._has_before) : None if is_last else -1]
        for run in judged[(returns | frozen)[judged]].tolist():
            idle = least_mw[run] == most_mw[run] == 0
            kind = Kind.FROZEN if not returns[run] else Kind.NO_DATA if idle else Kind.NO_SOC
            first_s = at_s[firsts[run]] + (kind is Kind.FROZEN)  # The first of the repeated rows was real.
            next_s = at_s[lasts[run] + 1] - 1 if lasts[run] + 1 < len(at_s) else at_s[-1]
            self.found.append(Filler(kind, first_s, next_s))
        first, run_mw = firsts[-1], power_mw[firsts[-1] :]
        kept = [
            first - 1,
            first,
            first + run_mw.argmin(),
            first + run_mw.argmax(),
            len(soc) - 2,
            len(soc) - 1,
        ]
        self._open, self._has_before = rows[:, np.unique(np.clip(kept, 0, None))], first > 0


def unexplained(trial: Trial, match: Match) -> list[Filler]:
    """Stretches in which the meter or the SOC had failed."""
    shown = trial.flows(match.flow)[0] / match.per_soc + match.idle_per_hour * trial.hours
    middle = np.abs((trial.from_soc + trial.to_soc) / 2 - 0.5) < 0.5 - KNEE_SOC
    moves = np.flatnonzero(trial.moving)
    shares = trial.flows(match.flow)[0][moves] / match.per_soc / trial.falls[moves]
    needed = np.abs(shown[moves] / trial.falls[moves] - 1) > 0.5  # The idle loss alone moves an SOC too.
    found = [
        Filler(Kind.UNMETERED, trial.starts_s[moves[first]], trial.ends_s[moves[end - 1]])
        for first, end in runs_of(needed & ((np.abs(shares) < UNMETERED_SHARE) | (np.abs(shares + 1) < 0.4)))
        if middle[moves[first:end]].sum() >= UNMETERED_MOVES
    ]
    flowed = np.abs(np.nan_to_num(shown))
    flowed *= flowed > STUCK_PER_HOUR * trial.hours
    for first, end in runs_of(np.abs(trial.falls) < MOVE_SOC / 2):
        if flowed[first:end].sum() > STUCK_SOC + 4 * np.abs(trial.falls[first:end]).sum():
            # An SOC that has leapt to where it sticks was wrong from that leap on.
            leapt = first and abs(trial.to_soc[first] - trial.from_soc[first - 1]) > KNEE_LEAP_SOC
            flowing = first + np.flatnonzero(flowed[first:end])
            first_s, last_s = trial.starts_s[first if leapt else flowing[0]], trial.ends_s[end - 1]
            found.append(Filler(Kind.STUCK, first_s, last_s))
    return found
