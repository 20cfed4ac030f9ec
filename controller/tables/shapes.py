"""Tables whose time is not in a column or two, brought into that shape."""

import itertools
import re
from collections.abc import Callable, Iterator
from functools import partial

from controller.tables.content import FormatError, Limits
from controller.tables.head import words
from controller.tables.numbers import is_number
from controller.tables.sheets import Row
from controller.tables.times.periods import number_of
from controller.tables.times.stamps import looks_like_clock, looks_like_date

Reshape = Callable[[Iterator[Row]], Iterator[Row]]

_LEAST_PERIODS = 23
_PARTS = (
    "year|yyyy|jahr|año|année|anno|jaar|år",
    "month|monat|mes|mois|mese|maand",
    "day|dd|tag|d[ií]a|jour|giorno|dag",
    "hour|hh|stunde|hora|heure|ora|uur",
    "minute|min|minuto|minuut",
    "second|sec|sekunde",
)


def find_reshape(top: list[Row], limits: Limits) -> Reshape | None:
    """What turns the rows of this sheet into an ordinary table, if it is none."""
    for index, (_, cells) in enumerate(top[:20]):
        if len(cells) > _LEAST_PERIODS and (columns := _periods_across(cells)):
            return partial(_unfolded, heading_index=index, columns=columns, limits=limits)
        names = [words(cell) for cell in cells]
        found = (next((n for n, name in enumerate(names) if re.fullmatch(part, name)), -1) for part in _PARTS)
        parts = list(itertools.takewhile(lambda n: n >= 0, found))
        if len(parts) >= 3 and not any(looks_like_date(c) and not is_number(c) for c in top[-1][1]):
            # With no minutes, the hour stays a column, since it may count from 1.
            return partial(_with_dates, heading_index=index, parts=parts if len(parts) > 4 else parts[:3])
    return None


def _periods_across(cells: list[str]) -> list[int]:
    """The columns of a heading row that names the hours or quarter hours of a day."""
    clocks = [n for n, cell in enumerate(cells) if looks_like_clock(cell)]
    numbered = {n: number for n, cell in enumerate(cells) if (number := number_of(cell)) is not None}
    counts_up = list(dict.fromkeys(numbered.values()))[:2] in ([0, 1], [1, 2]) and set(
        numbered.values()
    ) >= set(range(4, _LEAST_PERIODS))
    return clocks if len(clocks) >= _LEAST_PERIODS else list(numbered) if counts_up else []


def _unfolded(rows: Iterator[Row], heading_index: int, columns: list[int], limits: Limits) -> Iterator[Row]:
    """Each row is one day of one series. It states its day, or else the title does."""
    title = list(itertools.islice(rows, heading_index))
    heading_line, headings = next(rows)
    title_days = {cell for _, cells in title for cell in cells if looks_like_date(cell) and ":" not in cell}
    days: dict[str, dict[str, list[str]]] = {}
    lines: dict[str, int] = {}
    for line, cells in rows:
        cells += [""] * (len(headings) - len(cells))
        values, labels = [cells[n] for n in columns], cells[: columns[0]]
        if not any(map(is_number, values)):
            continue
        own_days = [cell for cell in labels if looks_like_date(cell)]
        if not own_days and len(title_days) != 1:
            raise FormatError(
                f"line {line}: its hours run across, but neither it nor the title names one day"
            )
        day = own_days[0] if own_days else min(title_days)
        name = " ".join(cell for cell in labels if cell and cell != day)
        if name in days.setdefault(day, {}):
            raise FormatError(f"line {line}: a second row for the same day and series; delete one")
        days[day][name], lines[day] = values, lines.get(day, line)
        if len(days) * len(columns) > limits.rows or len(days[day]) > 100:
            raise limits.too_long()

    names = list(dict.fromkeys(name for series in days.values() for name in series))
    yield from ((line, [" ".join(cells)]) for line, cells in title)
    when = "time" if looks_like_clock(headings[columns[0]]) else "period"
    corner = " ".join(headings[: columns[0]])
    yield heading_line, [f"date {corner}", when, *(name or "value" for name in names)]
    for day, series in days.items():
        for index, column in enumerate(columns):
            values = [series[name][index] if name in series else "" for name in names]
            yield lines[day], [day, headings[column], *values]


def _with_dates(rows: Iterator[Row], heading_index: int, parts: list[int]) -> Iterator[Row]:
    """Year, month and day, and perhaps the time, each have a column."""
    yield from itertools.islice(rows, heading_index)
    for index, (line, cells) in enumerate(rows):
        year, month, day, *clock = (cells[n].zfill(2) if n < len(cells) else "" for n in parts)
        date = f"{year}-{month}-{day} {':'.join(clock)}".strip() if index else "date"
        if index and not year.isdigit():  # A footer.
            date = ""
        yield line, [date, *(cell for n, cell in enumerate(cells) if n not in parts)]
