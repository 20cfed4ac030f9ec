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
from controller.times import DAY_S
from sim.activation import AHEAD_MW, RecordedSignal, beyond

log = logging.getLogger(__name__)

HOLD_S = 60
"""A sample holds for so long, or for the recording's usual step. After that the link counts as lost."""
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
    if instants_s[-1] + step_s - instants_s[0] > MAX_STRETCH_DAYS * DAY_S:
        raise FormatError(f"it runs on for over the limit of {MAX_STRETCH_DAYS} days; use a shorter span")
    seconds_s = np.arange(instants_s[0], instants_s[-1] + step_s)
    latest = instants_s.searchsorted(seconds_s, "right") - 1
    lost = seconds_s - instants_s[latest] >= max(HOLD_S, step_s)
    if lost.any():
        table.notes.warnings.append(f"{lost.sum()} s have no setpoint, and are replayed as a lost link")
    for warning in table.notes.warnings:
        log.warning("%s: %s", file, warning)
    return int(instants_s[0]), np.where(lost, np.nan, recording.values[latest])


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
