"""Read recorded grid frequency. Short gaps are bridged and reported; nothing is taken to be nominal."""

import logging
import math
import re
from functools import lru_cache
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from controller.arrays import Floats
from controller.config.market import MarketConfig
from controller.errors import InputError
from controller.tables.content import FormatError, Limits, naming, quoted
from controller.tables.head import words
from controller.tables.series import Recording, Samples, read_recording
from controller.tables.table import Table, open_table
from controller.tables.times.stamps import Ints
from controller.times import DAY_S, iso
from sim.frequency import RecordedFrequency

log = logging.getLogger(__name__)

LIMITS = Limits(size_mib=256, rows=8_100_000)
MAX_STRETCH_DAYS = 370
MAX_GAP_S = 1800
MAX_DEVIATION_HZ = 2.5
"""Beyond this, generators disconnect: such a value is a logger's fault or another unit."""
_DEVIATION = r"deviation|abweichung|delta|δ|\b(dev|df)\b"


def read_frequency(
    file: Path, market: MarketConfig, start_s: float, end_s: float | None = None
) -> RecordedFrequency:
    """The unbroken stretch of a recording that holds the run. With no `end_s`, only the start is checked."""
    with naming(file):
        status = file.stat()
        return _read(file, (status.st_size, status.st_mtime_ns), market, math.floor(start_s), end_s)


@lru_cache(maxsize=1)
def _read(
    file: Path, version: tuple[int, int], market: MarketConfig, start_s: int, end_s: float | None
) -> RecordedFrequency:
    """Cached, so that the runs of one comparison read, and warn, once."""
    with open_table(file, LIMITS) as table:
        samples = _recording(table, market)
    for warning in table.notes.warnings:
        log.warning("%s: %s", file, warning)

    instants_s = samples.instants_s
    breaks = np.flatnonzero(np.diff(instants_s) - 1 > MAX_GAP_S)
    firsts_s, ends_s = instants_s[np.append(0, breaks + 1)], instants_s[np.append(breaks, -1)] + 1
    if len(instants_s) > 1:  # The last sample holds for as long as the others do.
        ends_s += min(int(np.median(np.diff(instants_s))), MAX_GAP_S) - 1

    def lacks(instant_s: int, until_s: float | None) -> InputError:
        """The error for a run that needs an instant which no stretch has."""
        following = int(firsts_s.searchsorted(instant_s, "right"))
        if 0 < following < len(firsts_s):
            return InputError(
                f"{file} has a gap from {iso(ends_s[following - 1])} to {iso(firsts_s[following])}, "
                f"longer than the {MAX_GAP_S // 60} minutes that are bridged; run on one side of it"
            )
        if not following:
            until_s = min(firsts_s[0], until_s or math.inf)
        span = f"from {iso(instant_s)} " + (f"to {iso(until_s)}" if until_s else "on")
        return InputError(
            f"{file} has no frequency {span}; it covers {iso(firsts_s[0])} to {iso(ends_s[-1])}, "
            "so choose a start and hours within that"
        )

    stretch = int(firsts_s.searchsorted(start_s, "right")) - 1
    if stretch < 0 or start_s >= ends_s[stretch]:
        raise lacks(start_s, end_s)
    last_s = int(ends_s[stretch])
    if end_s is not None and end_s > last_s:
        raise lacks(last_s, end_s)
    if last_s - start_s > MAX_STRETCH_DAYS * DAY_S:
        raise FormatError(f"it runs on for over the limit of {MAX_STRETCH_DAYS} days; use a shorter span")

    _report_bridges(file, instants_s, start_s, last_s if end_s is None else math.ceil(end_s))
    inside = slice(*instants_s.searchsorted([firsts_s[stretch], last_s]))
    values_hz = np.interp(np.arange(start_s, last_s), instants_s[inside], samples.values[inside])
    return RecordedFrequency(
        start_s, values_hz, lambda asked_s: lacks(asked_s if asked_s < start_s else last_s, None)
    )


def _report_bridges(file: Path, instants_s: Ints, start_s: int, end_s: int) -> None:
    inside_s = instants_s[slice(*instants_s.searchsorted([start_s, end_s]))]
    edges_s = np.concatenate([[start_s - 1], inside_s, [end_s]])
    gaps_s = np.diff(edges_s) - 1
    if gaps_s.any():
        log.warning(
            "%s: bridged %d s in %d gaps with straight lines; the longest lasts %d s from %s",
            *(file, gaps_s.sum(), np.count_nonzero(gaps_s), gaps_s.max(), iso(edges_s[gaps_s.argmax()] + 1)),
        )


def _recording(table: Table, market: MarketConfig) -> Recording:
    column, nominal_hz = _frequency_column(table), market.fcr.nominal_hz
    heading = table.head.headings[column]

    def in_hz(samples: Samples) -> Floats:
        in_mhz = re.search(r"mhz|millihertz", (samples.unit or heading).lower()) is not None
        values_hz = samples.values / (1000 if in_mhz else 1)
        if re.search(_DEVIATION, words(heading)) or (in_mhz and not (values_hz > nominal_hz / 2).any()):
            values_hz += nominal_hz
        return np.where(np.abs(values_hz - nominal_hz) > MAX_DEVIATION_HZ, np.inf, values_hz)

    complaint = (
        f"is not a frequency of a {nominal_hz:g} Hz grid; empty the cell, "
        "or head the column `deviation_mhz` if it is one"
    )
    recording = read_recording(table, column, ZoneInfo(market.timezone), in_hz, complaint)
    if not len(recording.values):
        raise FormatError(f"the column {quoted(heading)} holds no frequency")
    return recording


def _frequency_column(table: Table) -> int:
    named = [n for n in table.head.matching(rf"fr[eé][qck]|hz\b|{_DEVIATION}") if n in table.value_columns]
    absolute = [n for n in named if n not in table.head.matching(_DEVIATION)]
    columns = absolute or named or table.numeric_columns()
    if len(columns) != 1:
        raise FormatError("cannot tell which column is the frequency; head one, and only one, `frequency_hz`")
    return columns[0]
