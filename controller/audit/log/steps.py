"""From samples at any times to the readings of a replay, with the energy between them counted.

Every sample of power goes into the counters. A reading is made only where there is news: at most each minute, and
at least every few. Its values are the last ones logged; none is interpolated toward a later row.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum

import numpy as np

from controller.arrays import Floats
from controller.audit.log.roles import Role
from controller.audit.log.spool import Series
from controller.config.battery import BatteryConfig
from controller.config.thresholds import IMPOSSIBLE_LOAD, NEAR_END_SOC, TAPER_LOW_SOC
from controller.tables.times.stamps import Ints, Mask
from controller.times import DAY_S, HOUR_S

STEP_S, QUIET_STEP_S = 60, 300
NEWS_SOC = 0.005
RESTING_LOAD = 0.03
LONGEST_STEP_S = 3 * HOUR_S
"""Of a log with evenly spaced rows."""
LONGEST_HOLD_S = DAY_S
"""A log that records only changes may be silent for so long."""
BRIDGED_SOC, BRIDGED_ON_CHANGE_SOC = 0.02, 0.16
"""A silence is no gap if the last power explains the SOC across it to within this. The second is for a log of
changes, in which a correction of the BMS may fall into a silence."""
HELD_SOC = 0.01
"""An SOC that is not logged again is taken to hold until this much has flowed."""
CONTEXT = 32
"""So many rows back show how a log is spaced."""


class Timing(Enum):
    """What the power of an evenly spaced row stands for. The value is its share in the interval that follows."""

    HOLDS = 1.0
    CENTRED = 0.5
    PRECEDES = 0.0

    @property
    def words(self) -> str:
        return {
            Timing.HOLDS: "a value holds until the next row",
            Timing.CENTRED: "rows are samples or means, like those of the SOC",
            Timing.PRECEDES: "a value is for the time since the row before",
        }[self]


TIMINGS = tuple(Timing)


@dataclass(frozen=True)
class Meaning:
    to_mw: float
    """From the logged power to MW of discharge."""
    timing: Timing


@dataclass(frozen=True)
class Steps:
    """Readings as columns. NaN is unknown."""

    instants_s: Ints
    after_gap: Mask
    soc: Floats
    power_mw: Floats
    charged_mwh: Floats
    discharged_mwh: Floats
    squared_mw2h: Floats
    """The square of the power, summed up. Part of the losses goes with it."""
    others: dict[Role, Floats]


def _even(steps_s: Ints) -> Mask:
    """The intervals that are about as long as the one before."""
    before_s = np.append(steps_s[1:2] if len(steps_s) > 1 else steps_s, steps_s[:-1])
    return np.asarray(
        (3 * steps_s <= 4 * before_s) & (3 * before_s <= 4 * steps_s) & (steps_s <= LONGEST_STEP_S)
    )


def mean_powers(values: Floats, steps_s: Ints, timing: Timing) -> Floats:
    """In each interval between two samples. Where rows are unevenly spaced, a value holds."""
    share = np.where(_even(steps_s), timing.value, 1.0)
    return np.asarray(share * values[:-1] + (1 - share) * values[1:])


class Stepper:
    """Takes the log day by day."""

    def __init__(self, meaning: Meaning, battery: BatteryConfig) -> None:
        self._meaning, self._battery = meaning, battery
        self._power, self._soc = Series.empty(), Series.empty()
        self._others: dict[Role, Series] = {}
        self._done_s = -(2**62)
        self._totals = np.zeros(4)
        """Charged, discharged, squared, and the number of gaps, up to `_done_s`."""
        self._gaps_before = -1.0
        self.samples = self.impossible_samples = 0
        self.excesses_mw: list[float] = []
        """Some of the impossible samples."""

    def take(self, soc: Series, power: Series, others: Mapping[Role, Series]) -> Steps | None:
        """The readings up to the last sample of power so far."""
        power = Series(power.instants_s, power.values * self._meaning.to_mw)
        possible = np.abs(power.values) <= IMPOSSIBLE_LOAD * self._battery.power_mw
        self.samples += len(possible)
        self.impossible_samples += len(possible) - int(possible.sum())
        self.excesses_mw += np.abs(power.values[~possible])[:: 1 + len(possible) // 300].tolist()
        self._power = self._power.part(slice(-CONTEXT, None)).then(power.part(possible))
        self._soc = self._recent(self._soc, soc)
        self._others = {
            role: self._recent(self._others.get(role, Series.empty()), new) for role, new in others.items()
        }
        if len(self._power.values) < 2 or not possible.any():
            return None

        power_s = self._power.instants_s
        gaps, totals = self._count()
        instants_s = self._candidates(totals)
        in_gap = gaps[(power_s.searchsorted(instants_s) - 1).clip(0)] & ~np.isin(instants_s, power_s)
        instants_s = self._news(instants_s[~in_gap & (instants_s >= power_s[0])])
        self._done_s, self._totals = int(power_s[-1]), totals[:, -1]
        if not len(instants_s):
            return None
        *counters, gap_counts = (np.interp(instants_s, power_s, total) for total in totals)
        charged_mwh, discharged_mwh, squared_mw2h = counters
        after_gap = np.diff(gap_counts, prepend=self._gaps_before) > 0
        self._gaps_before = gap_counts[-1]
        return Steps(
            instants_s,
            after_gap,
            self._soc.at(instants_s),
            self._power.at(instants_s),
            charged_mwh,
            discharged_mwh,
            squared_mw2h,
            {role: series.at(instants_s) for role, series in self._others.items()},
        )

    def _recent(self, old: Series, new: Series) -> Series:
        """What is still to be read, and the two samples before it."""
        since_s = max(self._done_s, new.instants_s[0] - LONGEST_HOLD_S if len(new.values) else 0)
        return old.part(slice(max(int(old.instants_s.searchsorted(since_s, "right")) - 2, 0), None)).then(new)

    def _count(self) -> tuple[Mask, Floats]:
        """Which intervals between samples of power are gaps, and the totals at each sample."""
        power_s, power_mw = self._power
        steps_s, timing = np.diff(power_s), self._meaning.timing
        charged, discharged = (
            mean_powers((sign * power_mw).clip(0), steps_s, timing) * steps_s / HOUR_S for sign in (-1, 1)
        )
        uneven = ~_even(steps_s)
        so_far = np.append(0, np.cumsum(uneven))[:-1]
        on_change = so_far - so_far[(np.arange(len(so_far)) - CONTEXT).clip(0)] > 0.2 * CONTEXT
        known = self._soc.part(~np.isnan(self._soc.values))
        expected = (charged - discharged) / self._battery.energy_mwh
        allowed = np.where(on_change, BRIDGED_ON_CHANGE_SOC, BRIDGED_SOC) + 0.25 * np.abs(expected)
        explained = (np.abs(np.diff(known.at(power_s)) - expected) <= allowed) & (steps_s <= LONGEST_HOLD_S)
        gaps = uneven & (steps_s > 2 * STEP_S) & ~explained
        squared = mean_powers(power_mw**2, steps_s, timing) * steps_s / HOUR_S
        amounts = np.array([charged * ~gaps, discharged * ~gaps, squared * ~gaps, gaps])
        totals = np.cumsum(np.pad(amounts, ((0, 0), (1, 0))), axis=1)
        done = max(int(power_s.searchsorted(self._done_s, "right")) - 1, 0)
        return gaps, totals + (self._totals - totals[:, done])[:, None]

    def _candidates(self, totals: Floats) -> Ints:
        """The last sample of the SOC in each minute, and the minutes in which an SOC that is overdue still holds."""
        (soc_s, soc), power_s = self._soc, self._power.instants_s
        if not len(soc):
            return soc_s
        sampled_s = soc_s[(soc_s > self._done_s) & (soc_s <= power_s[-1]) & ~np.isnan(soc)]
        sampled_s = sampled_s[np.append(np.diff(sampled_s // STEP_S) > 0, True)[: len(sampled_s)]]
        first_s = max(self._done_s + 1, soc_s[0], power_s[-1] - 2 * LONGEST_HOLD_S)
        minutes_s = np.arange(first_s - first_s % -STEP_S, power_s[-1] + 1, STEP_S)
        last = soc_s.searchsorted(minutes_s, "right") - 1
        usual_s = np.diff(soc_s, prepend=soc_s[0] - HOUR_S)[last].clip(STEP_S, HOUR_S)
        net_mwh = totals[0] - totals[1]
        moved = np.interp(minutes_s, power_s, net_mwh) - np.interp(soc_s[last], power_s, net_mwh)
        # At an end, the SOC rests while the last of the charge goes in.
        beyond = np.abs((soc[last] + moved / self._battery.energy_mwh).clip(0, 1) - soc[last])
        holds = (minutes_s - soc_s[last] > 1.5 * usual_s) & (beyond <= HELD_SOC + 1e-9)
        return np.union1d(sampled_s, minutes_s[holds])

    def _news(self, instants_s: Ints) -> Ints:
        """Those at which the SOC moves, or the power or a limit starts or stops; and a few in between."""
        resting_mw = RESTING_LOAD * self._battery.power_mw
        limits = [
            series
            for role, series in self._others.items()
            if role in (Role.CHARGE_LIMIT, Role.DISCHARGE_LIMIT)
        ]
        soc, power_mw = self._soc.at(instants_s), self._power.at(instants_s)
        # Near an end, the way that the power fades tells whether the BMS has stopped it.
        fading = np.where(power_mw < 0, soc >= 1 - 2 * NEAR_END_SOC, soc <= TAPER_LOW_SOC)
        states = [
            instants_s // QUIET_STEP_S,
            soc // NEWS_SOC,
            np.abs(power_mw) <= resting_mw,
            fading * (np.abs(power_mw) // (5 * resting_mw)),
            *(
                np.nan_to_num(series.at(instants_s)).clip(max=self._battery.power_mw) // resting_mw
                for series in limits
            ),
        ]
        changes = (np.diff(np.array(states, float), axis=1) != 0).any(axis=0)
        return np.compress(np.append(True, changes)[: len(instants_s)], instants_s)
