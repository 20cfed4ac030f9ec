"""A battery's log: which of its measurements play which role, and the readings that they give."""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from controller.audit.log.files import Hints, LogFiles, Progress
from controller.audit.log.roles import Fit, Role
from controller.audit.log.scale import AGREEING, Match, match, meaning_of
from controller.audit.log.signals import Flow, Signal, scaled
from controller.audit.log.spool import Series, Spool
from controller.audit.log.steps import Stepper, Steps
from controller.config import Config
from controller.errors import InputError
from controller.tables.content import quoted
from controller.times import DAY_S, iso

OPTIONAL = Role.CHARGE_LIMIT, Role.DISCHARGE_LIMIT, Role.CELL_MAX, Role.CELL_MIN
MOST_IMPOSSIBLE = 0.02
"""The share of the samples that may be beyond the rating as glitches."""
MOST_FLOWS = 12
STRAY_DAYS = 730
RIVAL_SCATTER = 0.03
"""A second flow that fits the SOC within this of the best could be the battery's too."""
DOUBTFUL_SCATTER = 0.2
"""A power with another device's name has to fit better than this."""


class Log:
    def __init__(self, spool: Spool, files: LogFiles, hints: Hints, config: Config) -> None:
        self._spool, self._files, self._battery = spool, files, config.battery
        self.rows, self.warnings = files.rows, files.warnings
        for role, heading in hints.columns.items():
            if role is not Role.TIME and not self._signals(role):
                raise InputError(
                    f"--column {role}={heading}: the log has no numbers of that name; {self._has()}"
                )
        if files.is_our_export and hints.positive_is_discharge is None:
            hints = replace(hints, positive_is_discharge=True)
        self._soc = self._only(Role.SOC)
        best = self._best_flow()
        self._flow = best.flow
        self._meaning, flow_words = meaning_of(best, hints, config.battery)
        self._others = {role: signal for role in OPTIONAL if (signal := self._optional(role))}
        self._days = self._credible_days()
        self.first_s = int(self._soc.read(spool, min(self._soc.days & set(self._days))).instants_s[0])
        self.last_s = int(self._soc.read(spool, max(self._soc.days & set(self._days))).instants_s[-1])
        self.days = len(self._days)
        """How many have any rows."""
        self.is_dc = self._flow.is_dc
        """Whether the power is measured at the cells, and so knows nothing of the converter's losses."""
        self.has_limits = bool(self._others)
        """Or cell voltages, which show an end as well."""
        self.taken = {
            Role.TIME: f"{', '.join(map(repr, files.time_headings))}, by {' and '.join(files.timezones)}",
            Role.SOC: self._soc.describe(),
            Role.POWER: flow_words,
            **{role: signal.describe() for role, signal in self._others.items()},
        }

    def steps(self, progress: Progress) -> Iterator[Steps]:
        """A day at a time. Can be walked again."""
        stepper, read_power = Stepper(self._meaning, self._battery), self._flow.reader(self._spool)
        for done, day in enumerate(self._days, 1):
            others = {role: self._read_other(role, day) for role in self._others}
            if steps := stepper.take(self._soc.read(self._spool, day), read_power(day), others):
                yield steps
            progress(done / len(self._days))
        if stepper.impossible_samples:
            fact = f"{stepper.impossible_samples:,} samples of power are far beyond {self._battery.power_mw:g} MW"
            if stepper.impossible_samples > MOST_IMPOSSIBLE * stepper.samples:
                raise InputError(f"{fact}; correct --power-mw")
            self.warnings.append(f"{fact}; skipped them as glitches. If they are real, correct --power-mw")

    def _credible_days(self) -> list[int]:
        """A logger that starts with an unset clock leaves a day or two that lie years from the rest."""
        days = np.array(sorted(self._soc.days | self._flow.signals[-1].days))
        runs = np.split(days, np.flatnonzero(np.diff(days) > STRAY_DAYS) + 1)
        longest = max(runs, key=lambda run: (len(self._soc.days & set(run.tolist())), run[0]))
        strays = [run for run in runs if len(run) <= 2 and run is not longest]
        for run in strays:
            self.warnings.append(f"rows of {iso(run[0] * DAY_S)[:10]} lie years from the rest; skipped")
        return sorted(set(days.tolist()) - {day for run in strays for day in run.tolist()})

    def _read_other(self, role: Role, day: int) -> Series:
        instants_s, values = self._others[role].read(self._spool, day)
        if role in (Role.CHARGE_LIMIT, Role.DISCHARGE_LIMIT):
            values = np.abs(values).clip(max=self._battery.power_mw)
        return Series(instants_s, values)

    def _has(self) -> str:
        names = list(self._files.names)
        more = f" and {len(names) - 20} more" if len(names) > 20 else ""
        return f"it has {', '.join(map(quoted, names[:20])) or 'only times'}{more}"

    def _signals(self, role: Role) -> list[Signal]:
        """Those whose names suit the role best."""
        channels = [c for c in self._files.channels.values() if c.role is role and not c.is_empty]
        channels.sort(key=lambda channel: channel.first_s)
        likely = [channel for channel in channels if channel.fit > Fit.DOUBTFUL]
        in_turn = all(a.last_s < b.first_s for a, b in itertools.pairwise(likely))
        if (
            len(likely) > 1
            and in_turn
            and (role is Role.SOC or len({channel.base for channel in likely}) == 1)
        ):
            groups = [likely]
        else:  # Among powers, the SOC decides.
            best = max((channel.fit for channel in channels), default=None)
            groups = [[channel] for channel in channels if channel.fit is best or role is Role.POWER]
        return [Signal(tuple(scaled(channel, self._battery) for channel in group)) for group in groups]

    def _only(self, role: Role) -> Signal:
        signals = self._signals(role)
        if not signals:
            raise InputError(
                f"cannot find the {role} in the log; name it with --column {role}=HEADING; {self._has()}"
            )
        if len(signals) > 1:
            raise _several(role, [signal.name for signal in signals])
        return signals[0]

    def _optional(self, role: Role) -> Signal | None:
        """One that is nearly always zero is not wired up."""
        signals = [signal for signal in self._signals(role) if signal.parts[0].channel.size(0.95)]
        if len(signals) > 1:
            self.warnings.append(f"{_several(role, [signal.name for signal in signals])}. Went on without it")
        return signals[0] if len(signals) == 1 else None

    def _flows(self) -> list[Flow]:
        charge, discharge = self._signals(Role.CHARGE_POWER), self._signals(Role.DISCHARGE_POWER)
        pairs = [*itertools.product(discharge, charge)]
        # "Charging power" with no counterpart is negative while the battery discharges.
        singles = [(signal,) for signal in self._signals(Role.POWER) + ([] if pairs else charge + discharge)]
        products = itertools.product(self._signals(Role.VOLTAGE)[:1], self._signals(Role.CURRENT))
        flows = [Flow(signals) for signals in (*singles, *pairs, *products)]
        return [flow for flow in flows if flow.fit is Fit.CHOSEN] or flows

    def _best_flow(self) -> Match:
        flows = self._flows()
        if not flows:
            lacking = (
                "voltage"
                if self._signals(Role.CURRENT)
                else "current"
                if self._signals(Role.VOLTAGE)
                else "power"
            )
            raise InputError(
                "cannot find the power in the log, nor both voltage and current; "
                f"name it with --column {lacking}=HEADING; {self._has()}"
            )
        if len(flows) > MOST_FLOWS:
            raise _several(Role.POWER, [flow.name for flow in flows])
        matches = [match(self._spool, self._soc, flow) for flow in flows]
        named = [found for found in matches if found.flow.fit > Fit.DOUBTFUL]
        fitting = [
            found
            for found in matches
            if found.agreeing >= AGREEING and (found in named or found.scatter < DOUBTFUL_SCATTER)
        ]
        if not fitting and not named:
            raise InputError(
                f"the SOC does not follow {' or '.join(flow.name for flow in flows)}; "
                f"name the battery's power with --column power=HEADING; {self._has()}"
            )
        least = min((found.scatter for found in fitting), default=0.0)
        # The daemon meters at the grid, so a power goes before voltage and current, and AC before DC.
        rivals = [found for found in fitting if found.scatter <= 2 * least + RIVAL_SCATTER] or named
        for preferred in (
            [found for found in rivals if found in named],
            [found for found in rivals if not found.flow.is_dc],
            [found for found in rivals if not found.flow.is_product],
            [found for found in rivals if found.flow.fit is Fit.BATTERY],
            [found for found in rivals if not found.flow.is_split],
        ):
            rivals = [found for found in rivals if found in preferred] or rivals
        if len(rivals) > 1:
            raise _several(rivals[0].flow.signals[-1].role, [found.flow.name for found in rivals])
        return rivals[0]


def _several(role: Role, names: list[str]) -> InputError:
    return InputError(
        f"{', '.join(names[:12])} could each be the {role}; choose with --column {role}=HEADING"
    )


@contextmanager
def open_log(files: Sequence[Path], hints: Hints, config: Config, progress: Progress) -> Iterator[Log]:
    """Raises InputError, which names the flag that would help."""
    with Spool() as spool:
        read = LogFiles(spool, hints, ZoneInfo(config.market.timezone))
        read.read(files, progress)
        yield Log(spool, read, hints, config)
