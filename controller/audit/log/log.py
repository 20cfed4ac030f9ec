"""A battery's log: read, checked, and told in words how it was understood."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from zoneinfo import ZoneInfo

from controller.audit.log import mixing
from controller.audit.log.choice import UnexplainedError
from controller.audit.log.files import LogFiles, Progress
from controller.audit.log.hints import AskError, Hints
from controller.audit.log.layout import Layout
from controller.audit.log.roles import Role
from controller.audit.log.signals import Column
from controller.audit.log.spool import Spool
from controller.audit.log.steps import Steps
from controller.audit.wording import count
from controller.config import Config, with_overrides
from controller.errors import InputError
from controller.tables.times.instants import Notes

MOST_SPLITS, MOST_QUESTIONS = 3, 4


class Log:
    def __init__(self, files: LogFiles, hints: Hints, config: Config) -> None:
        self._files, self.rows = files, files.rows
        if files.is_our_export and hints.positive_is_discharge is None:
            hints = replace(hints, positive_is_discharge=True)
        self._layout = layout = Layout(files, hints, config.battery)
        self.site, self.units, self.grid_s = layout.site, layout.units, layout.grid_s
        if mixed := mixing.mixture(self.site.soc.channels, is_explained=True):
            raise UnexplainedError(mixed)
        self.first_s, self.last_s = self.site.span_s
        self.days = len(self.site.days)
        """How many have any rows."""
        self.is_dc = self.site.flow.is_dc
        self.has_limits = bool(self.site.others)
        """Or cell voltages, which show an end as well."""
        zone = config.market.timezone
        self.assumed_zone = zone if hints.timezone is None and zone in files.timezones else None
        self.taken = {
            Role.TIME: f"{', '.join(map(repr, files.time_headings))}, by {' and '.join(files.timezones)}",
            Role.SOC: self.site.soc.describe(),
            Role.POWER: self.site.choice.describe(),
            **{role: signal.describe() for role, signal in self.site.others.items()},
        }

    def steps(self, progress: Progress) -> Iterator[Steps]:
        return self.site.steps(progress)

    @property
    def warnings(self) -> list[str]:
        """Complete once the steps have been walked."""
        said = [*self._files.warnings, *self._layout.warnings, *self.site.warnings]
        columns = self.site.columns
        for unit in self.units:
            if unit.source and unit.soc:
                said += [f"unit {unit.name}: {warning}" for warning in unit.source.warnings]
            columns += unit.source.columns if unit.source else unit.soc.columns if unit.soc else []
        return list(dict.fromkeys(said + [warning for column in columns for warning in _flaws(column)]))


def _flaws(column: Column) -> Iterator[str]:
    for file, notes, flaws in column.channels[0].unreadable:
        flaws.report(own := Notes(notes.row_word), None)
        yield from (f"{file}: {warning}" for warning in own.warnings)
    if skipped := sum(column.skipped.values()):
        yield f"skipped {count(skipped, 'value')} of {column.name} as no measurement, such as {column.example:g}"
    if column.wrap:
        yield f"{column.name} is a register that was read without its sign; took {column.wrap:g} from its high values"


@contextmanager
def open_log(paths: Sequence[Path], hints: Hints, config: Config, progress: Progress) -> Iterator[Log]:
    """Raises InputError; or AskError, with all the flags that it takes to read the log."""
    with Spool() as spool:
        try:
            log = _Reading(spool, paths, hints, config, progress).log()
        except AskError as ask:
            raise _completed(ask, spool, paths, config) if _can_reread(paths) else ask from None
        yield log


def _can_reread(paths: Sequence[Path]) -> bool:
    return all(path.is_file() for path in paths)


def _completed(ask: AskError, spool: Spool, paths: Sequence[Path], config: Config) -> InputError:
    """Try the answer, since it may bring the next question to light."""
    for _ in range(MOST_QUESTIONS):
        changed = with_overrides(config, {f"battery.{key}": value for key, value in ask.nameplate.items()})
        try:
            _Reading(spool, paths, ask.hints, changed, lambda done: None).log()
        except AskError as more:
            ask = AskError(f"{ask}. Besides, {more}", more.hints, ask.nameplate | more.nameplate)
        except InputError as error:
            return InputError(f"{str(ask).partition('. ')[0]}. Besides, {error}")
        else:
            break
    return ask


@dataclass(frozen=True)
class _Reading:
    spool: Spool
    paths: Sequence[Path]
    hints: Hints
    config: Config
    progress: Progress

    def log(self) -> Log:
        files = self._files(None)
        suspects = files.splits if self.hints.battery else mixing.suspects(files)
        try:
            return self._parted(files, suspects) or Log(files, self.hints, self.config)
        except UnexplainedError:
            # Rows of several batteries need not share their times, but then nothing explains the SOC.
            if found := self._parted(files, [split for split in files.splits if split not in suspects]):
                return found
            if mixed := mixing.mixture(mixing.named_socs(files), is_explained=False):
                raise InputError(mixed) from None
            raise

    def _files(self, split: str | None) -> LogFiles:
        files = LogFiles(self.spool, self.hints, ZoneInfo(self.config.market.timezone), split)
        files.read(self.paths, self.progress)
        return files

    def _parted(self, whole: LogFiles, splits: list[str]) -> Log | None:
        """The rows may be of several batteries, which a column or their files tell apart."""
        for split in splits[:MOST_SPLITS] if _can_reread(self.paths) else ():
            if mixing.untangles(whole, apart := self._files(split)):
                return Log(apart, self.hints, self.config)
        return None
