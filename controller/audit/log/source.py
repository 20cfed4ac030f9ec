"""One battery's readings, from the columns that were chosen for it, without the rows that are no measurements."""

from collections import Counter
from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np

from controller.audit.log import fillers
from controller.audit.log.choice import Choice
from controller.audit.log.files import Progress
from controller.audit.log.fillers import Filler, Kind
from controller.audit.log.hints import AskError, Hints
from controller.audit.log.roles import Role
from controller.audit.log.signals import Column, Signal
from controller.audit.log.spool import Series
from controller.audit.log.steps import Stepper, Steps
from controller.audit.log.trial import Trial
from controller.audit.wording import count
from controller.config.battery import BatteryConfig
from controller.tables.times.stamps import Mask
from controller.times import DAY_S, iso

MOST_IMPOSSIBLE, FEW_GLITCHES = 0.02, 10
"""The share of the samples that may be beyond the rating as glitches; and in a short log, their number."""
STRAY_DAYS = 730


class Source:
    def __init__(
        self,
        choice: Choice,
        battery: BatteryConfig,
        hints: Hints,
        others: Mapping[Role, Signal] | None = None,
    ) -> None:
        self.choice, self.battery, self._hints, self.others = choice, battery, hints, others or {}
        self.soc, self.flow = choice.soc, choice.match.flow
        self.days, self._stray_days = self._credible_days()
        self.assumed_v = None if hints.voltage_v else choice.scale.volts
        """If the log has only a current: the voltage that makes the nameplate of its ampere-hours."""
        self._fillers = self._find_fillers()
        self._filled: dict[int, Counter[Kind]] = {}
        self._impossible = 0

    def read(self, day: int) -> tuple[Series, Series]:
        """The SOC, which is NaN where it is unknown, and the flow."""
        soc, flow = self.soc.read(day), self.flow.read(day)
        self._filled[day] = Counter()
        for kind in Kind:
            if found := [filler for filler in self._fillers.get(day, ()) if filler.kind is kind]:
                filled = fillers.within(soc, found) & ~np.isnan(soc.values)
                self._filled[day][kind] = int(filled.sum())
                soc = Series(soc.instants_s, np.where(filled, np.nan, soc.values))
                flow = flow if kind is Kind.NO_SOC else flow.part(~fillers.within(flow, found))
        return soc, flow

    def read_soc(self, day: int) -> Series:
        """Also where only the meter had failed."""
        soc = self.soc.read(day)
        return Series(soc.instants_s, np.where(self._lacks(soc, day, Kind.UNMETERED), np.nan, soc.values))

    def lacks_flow(self, series: Series, day: int) -> Mask:
        return self._lacks(series, day, Kind.NO_SOC)

    def _lacks(self, series: Series, day: int, harmless: Kind) -> Mask:
        return fillers.within(series, [one for one in self._fillers.get(day, ()) if one.kind is not harmless])

    def steps(self, progress: Progress = lambda done: None) -> Iterator[Steps]:
        """A day at a time. Can be walked again."""
        stepper = Stepper(self.choice.meaning, self.battery)
        for done, day in enumerate(self.days, 1):
            if steps := stepper.take(*self.read(day), {role: self._other(role, day) for role in self.others}):
                yield steps
            progress(done / len(self.days))
        self._impossible = stepper.impossible_samples
        if self._impossible > (allowed := max(MOST_IMPOSSIBLE * stepper.samples, FEW_GLITCHES)):
            needed_mw = np.quantile(stepper.excesses_mw, 1 - allowed / self._impossible / 2)
            raise AskError(
                f"{self._beyond}. Check the nameplate; the command goes by the log",
                self._hints,
                {"power_mw": float(f"{needed_mw:.2g}")},
            )

    @cached_property
    def span_s(self) -> tuple[int, int]:
        """The first and the last row with an SOC."""

        def known_s(days: list[int]) -> Iterator[Series]:
            series = (self.read(day)[0] for day in days)
            return (known for soc in series if len((known := soc.part(~np.isnan(soc.values))).values))

        nothing = Series(np.array([self.days[0] * DAY_S]), np.zeros(1))
        first, last = (next(known_s(days), nothing) for days in (self.days, self.days[::-1]))
        return int(first.instants_s[0]), int(last.instants_s[-1])

    @property
    def columns(self) -> list[Column]:
        others = [column for signal in self.others.values() for column in signal.columns]
        return [*self.soc.columns, *self.flow.columns, *others]

    @property
    def skipped_rows(self) -> int:
        """Those of the days read so far whose SOC was no measurement."""
        codes = sum(sum(column.skipped.values()) for column in self.soc.columns)
        return codes + sum(counts.total() for counts in self._filled.values())

    @property
    def warnings(self) -> list[str]:
        """About the days read so far."""
        said = [
            f"rows of {iso(day * DAY_S)[:10]} lie years from the rest; skipped" for day in self._stray_days
        ]
        for kind in Kind:
            if days := [day for day, counts in self._filled.items() if counts[kind]]:
                rows = sum(counts[kind] for counts in self._filled.values())
                said.append(
                    f"skipped {count(rows, 'row')}, the first on {iso(min(days) * DAY_S)[:10]}: {kind.value}"
                )
        if self._impossible:
            said.append(f"{self._beyond}; skipped as glitches. If that is real, the rating is too low")
        return said

    @property
    def _beyond(self) -> str:
        return f"the power is far beyond {self.battery.power_mw:g} MW in {count(self._impossible, 'sample')}"

    def _credible_days(self) -> tuple[list[int], list[int]]:
        """And the others: a logger that starts with an unset clock leaves a day or two years from the rest."""
        days = np.array(sorted(self.soc.days | self.flow.days))
        runs = [run.tolist() for run in np.split(days, np.flatnonzero(np.diff(days) > STRAY_DAYS) + 1)]
        longest = max(runs, key=lambda run: (len(self.soc.days.intersection(run)), run[0]))
        strays = [day for run in runs if len(run) <= 2 and run is not longest for day in run]
        return sorted(set(days.tolist()) - set(strays)), strays

    def _find_fillers(self) -> dict[int, list[Filler]]:
        """By the days that they touch."""
        meaning, last = self.choice.meaning, Series.empty()
        watch = fillers.RunWatch(self.battery, self.choice.match)
        for day in self.days:
            last = last.part(slice(-1, None)).then(self.flow.read(day))
            watch.take(self.soc.read(day), Series(last.instants_s, last.values * meaning.to_mw))
        watch.finish()
        found = watch.found
        if self.choice.match.explains:
            trial = Trial(self.soc, self.days, self.battery, sizes=[fillers.MOVE_SOC])
            found += fillers.unexplained(trial, self.choice.match)
        by_day: dict[int, list[Filler]] = {}
        for filler in found:
            for day in range(int(filler.first_s // DAY_S), int(filler.last_s // DAY_S) + 1):
                by_day.setdefault(day, []).append(filler)
        return by_day

    def _other(self, role: Role, day: int) -> Series:
        instants_s, values = self.others[role].read(day)
        if role in (Role.CHARGE_LIMIT, Role.DISCHARGE_LIMIT):
            values = np.abs(values).clip(max=self.battery.power_mw)
        return Series(instants_s, values)
