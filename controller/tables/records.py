"""Short lists of records with named fields, such as a trader's awards, from JSON, CSV or a workbook."""

import difflib
import json
import math
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from datetime import tzinfo
from typing import Any

import numpy as np

from controller.tables import sheets, workbook
from controller.tables.content import FormatError, Limits, NoDataError, as_utf8, quoted, unpack
from controller.tables.head import words
from controller.tables.numbers import MISSING, NumberColumn, is_number
from controller.tables.sheets import Sheet
from controller.tables.times.instants import Clock, Notes, read_walls

_FLAGS = {
    **dict.fromkeys(["true", "yes", "y", "1", "x", "wahr", "ja"], True),
    **dict.fromkeys(["false", "no", "n", "0", "falsch", "nein"], False),
}
_LIKENESS = 0.6
"""From this similarity on, an unknown name is taken for a misspelt field."""


@dataclass(frozen=True)
class Layout:
    """One kind of record. Names are in snake case; a file may write them in any case."""

    name: str
    """In the plural. It is also the JSON key that holds the list."""
    required: tuple[str, ...]
    """The columns by which the kind is known."""
    optional: tuple[str, ...] = ()
    numbers: tuple[str, ...] = ()
    """Those of the fields that hold numbers."""
    ignored: Collection[str] = ()
    """Names that are expected, and so never taken for a misspelt field."""

    @property
    def fields(self) -> tuple[str, ...]:
        return self.required + self.optional


@dataclass(frozen=True)
class Record:
    """Each method gives None for a field that is absent or empty, and raises FormatError for a wrong one."""

    layout: Layout
    row_word: str
    line: int
    values: dict[str, Any]
    """All that the record holds, with its extra columns."""

    @property
    def where(self) -> str:
        return f"{self.row_word} {self.line}"

    def text(self, name: str) -> str | None:
        value = self.values.get(name)
        if isinstance(value, bool | list | dict):
            raise FormatError(f"{self.where}: {name} must be text")
        return None if value is None else str(value)

    def number(self, name: str) -> float | None:
        value = self.values.get(name)
        if value is None:
            return None
        if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e30:
            raise FormatError(f"{self.where}: {name} must be a number")
        return float(value)

    def flag(self, name: str) -> bool | None:
        value = self.values.get(name)
        if value is not None and str(value).lower() not in _FLAGS:
            raise FormatError(f"{self.where}: {name} must be true or false")
        return None if value is None else _FLAGS[str(value).lower()]

    def instant_s(self, name: str, timezone: tzinfo) -> int | None:
        """`timezone` is for a time with no offset. One that it shows twice or never is refused."""
        text = self.text(name)
        if text is None:
            return None
        lines, notes = np.array([self.line]), Notes(self.row_word)
        walls_s, offsets_s, _ = read_walls(lines, [text], notes)
        clock = Clock.of(lines, walls_s, offsets_s, timezone)
        clock.refuse_skipped(np.ones(1, bool), str(timezone), notes)
        if clock.repeated[0]:
            raise FormatError(f"{self.where}: the clock shows {quoted(text)} twice; add its UTC offset")
        return int(walls_s[0] - clock.earlier_s[0])


def read_records(raw: bytes, layouts: Sequence[Layout], limits: Limits) -> list[Record]:
    """The records of a file or a request, each of the first layout that fits it. Raises FormatError.

    Extra columns are allowed, unless one looks like a misspelling of a field that the record lacks.
    """
    if len(raw) > limits.size_bytes:
        raise limits.too_large()
    content = unpack(raw, limits)
    if not isinstance(content, bytes):
        records = _from_sheets(workbook.from_workbook(content, limits), layouts)
    elif (text := as_utf8(content)).lstrip().startswith((b"{", b"[")):
        records = _from_json(text, layouts)
    else:
        records = (
            _from_sheets(iter([sheets.from_csv([text.decode()], limits)]), layouts) if text.strip() else []
        )
    if not records:
        raise NoDataError(f"it holds no {' or '.join(layout.name for layout in layouts)}")
    if len(records) > limits.rows:
        raise limits.too_long()
    for record in records:
        _check_spelling(record)
    return records


def _name(heading: str) -> str:
    return "_".join(re.findall(r"[^\W_]+", words(heading)))


def _from_json(text: bytes, layouts: Sequence[Layout]) -> list[Record]:
    try:
        tree = json.loads(text, object_pairs_hook=_members)
    except (ValueError, RecursionError) as error:
        raise FormatError(f"not valid JSON: {error}") from None
    named = [layout for layout in layouts if isinstance(tree, dict) and layout.name in tree]
    lists = [([layout], tree[layout.name]) for layout in named]
    records: list[Record] = []
    for choices, rows in lists or [(list(layouts), tree if isinstance(tree, list) else [tree])]:
        if not isinstance(rows, list) or not all(isinstance(row, dict) for row in rows):
            raise FormatError(f"expected a list of objects with {_expected(choices)}")
        for number, row in enumerate(rows, 1):
            lacking = [len(set(choice.required) - row.keys()) for choice in choices]
            layout = choices[lacking.index(min(lacking))]
            records.append(Record(layout, "entry", number, row))
    _read_numbers(records, ".")
    return records


def _members(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members = {_name(key): value.strip() or None if isinstance(value, str) else value for key, value in pairs}
    if len(members) < len(pairs):
        raise ValueError("an object has the same key twice")
    return members


def _from_sheets(found: Iterator[Sheet], layouts: Sequence[Layout]) -> list[Record]:
    for sheet in found:
        rows = sheet.rows
        for _, headings in rows:
            names = [_name(heading) for heading in headings]
            for layout in layouts:
                if set(layout.required) <= set(names):
                    return _from_rows(sheet, rows, names, layout)
    raise FormatError(f"expected JSON, or a table with the columns {_expected(layouts)}")


def _from_rows(sheet: Sheet, rows: Iterator[sheets.Row], names: list[str], layout: Layout) -> list[Record]:
    if repeated := [name for name in layout.fields if names.count(name) > 1]:
        raise FormatError(f"the column {repeated[0]} is there twice")
    records = []
    for line, cells in rows:
        if cells[0].startswith("#") and not any(cells[1:]):
            continue
        # An unquoted decimal comma shows as a cell too many, and a file cut short as one too few.
        if len(cells) != len(names):
            raise FormatError(
                f"{sheet.row_word} {line} has {len(cells)} cells, and the heading has {len(names)}"
            )
        values = {name: cell for name, cell in zip(names, cells, strict=True) if cell}
        records.append(Record(layout, sheet.row_word, line, values))
    _read_numbers(records, sheet.usual_mark)
    return records


def _read_numbers(records: list[Record], usual_mark: str | None) -> None:
    """Turn numbers written as text into floats, column by column, since a column shows its decimal mark."""
    for name in sorted({name for record in records for name in record.layout.numbers}):
        spelled = [record for record in records if isinstance(record.values.get(name), str)]
        if spelled:
            column = NumberColumn(spelled[0].row_word, usual_mark)
            for record in spelled:
                column.add(record.line, record.values[name])
            for record, value in zip(spelled, column.values(math.inf).tolist(), strict=True):
                record.values[name] = None if math.isnan(value) else value


def _check_spelling(record: Record) -> None:
    layout = record.layout
    lacking = [field for field in layout.fields if record.values.get(field) is None]
    for name, value in record.values.items():
        if name in layout.fields or name in layout.ignored or str(value).lower() in MISSING:
            continue
        for field in lacking:
            could_hold = field not in layout.numbers or is_number(str(value))
            if could_hold and (field in name.split("_") or _likeness(name, field) >= _LIKENESS):
                raise FormatError(f"{record.where}: {quoted(name)} is not known; did you mean {field}?")


def _likeness(name: str, field: str) -> float:
    return difflib.SequenceMatcher(None, name[:64], field).ratio()


def _expected(layouts: Sequence[Layout]) -> str:
    return ", or ".join(" and ".join(layout.required) for layout in layouts)
