"""Read a recorded aFRR setpoint: a site's own, or that of a whole control area."""

import logging
import re
from functools import lru_cache
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from controller.arrays import Floats
from controller.backtest.frequency_file import LIMITS, MAX_STRETCH_DAYS
from controller.config import Config
from controller.config.thresholds import IMPOSSIBLE_LOAD
from controller.tables.content import FormatError, naming, quoted
from controller.tables.series import Recording, Samples, read_recording
from controller.tables.table import Table, open_table
from controller.times import DAY_S, iso
from sim.activation import AHEAD_MW, RecordedSignal, beyond

log = logging.getLogger(__name__)

HOLD_S = 60
"""A sample holds for so long, or for the recording's usual step. After that the link counts as lost."""
LONGEST_GAP_DAYS = 7
MOST_MW = 20_000
MW_PER_UNIT = {"w": 1e-6, "kw": 1e-3, "mw": 1.0, "gw": 1e3}


def read_afrr(file: Path, config: Config) -> RecordedSignal:
    with naming(file):
        status = file.stat()
        start_s, values_mw = _read(file, (status.st_size, status.st_mtime_ns), config.market.timezone)
    if (ahead_mw := config.emulator.afrr_ahead_mw) is None:
        own = np.nanmax(np.abs(values_mw)) <= IMPOSSIBLE_LOAD * config.battery.power_mw
        ahead_mw = 0.0 if own else AHEAD_MW
    return RecordedSignal(start_s, beyond(values_mw, ahead_mw))


@lru_cache(maxsize=1)
def _read(file: Path, version: tuple[int, int], timezone: str) -> tuple[int, Floats]:
    """The start, and a value for each second. Cached, so that the runs of one comparison read once."""
    with open_table(file, LIMITS) as table:
        recording = _recording(table, ZoneInfo(timezone))
    instants_s = recording.instants_s
    step_s = int(np.median(np.diff(instants_s)))
    if (gaps_s := np.diff(instants_s, append=instants_s[-1] + step_s)).max() > LONGEST_GAP_DAYS * DAY_S:
        start_s = int(instants_s[gaps_s.argmax()])
        gap = f"from {iso(start_s)} to {iso(start_s + int(gaps_s.max()))}"
        raise FormatError(
            f"it has no setpoint {gap}, over the limit of {LONGEST_GAP_DAYS} days; check both times"
        )
    if gaps_s.sum() > MAX_STRETCH_DAYS * DAY_S:
        raise FormatError(f"it runs on for over the limit of {MAX_STRETCH_DAYS} days; use a shorter span")
    holds_s = np.minimum(gaps_s, max(HOLD_S, step_s))
    if lost_s := (gaps_s - holds_s).sum():
        table.notes.warnings.append(f"{lost_s} s have no setpoint, and are replayed as a lost link")
    for warning in table.notes.warnings:
        log.warning("%s: %s", file, warning)
    values_mw = np.column_stack([recording.values, np.full(len(gaps_s), np.nan)])
    return int(instants_s[0]), np.repeat(
        values_mw.ravel(), np.column_stack([holds_s, gaps_s - holds_s]).ravel()
    )


def _recording(table: Table, timezone: ZoneInfo) -> Recording:
    numeric = table.numeric_columns()
    columns = [n for n in table.head.matching(r"set ?point|soll|afrr|srl") if n in numeric] or numeric
    if len(columns) != 1:
        raise FormatError("cannot tell which column is the setpoint; head one, and only one, `setpoint_mw`")
    heading = table.head.headings[columns[0]]

    def in_mw(samples: Samples) -> Floats:
        unit = re.search(r"(?<![a-z])[kmg]?w(?![a-z])", (samples.unit or heading).lower())
        values_mw = samples.values * MW_PER_UNIT[unit[0] if unit else "mw"]
        return np.where(np.abs(values_mw) > MOST_MW, np.inf, values_mw)

    complaint = "is too large for a setpoint in MW; head the column `setpoint_kw` if it is in kW"
    recording = read_recording(table, columns[0], timezone, in_mw, complaint)
    if len(recording.values) < 2:
        raise FormatError(f"the column {quoted(heading)} holds fewer than two setpoints")
    return recording
