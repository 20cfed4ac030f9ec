"""CSV and JSON as what a workbook is too: numbered rows of text cells."""

import csv
import io
import itertools
import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from typing import Any

import numpy as np

from controller.tables.content import MAX_DEPTH, FormatError, Limits, NoDataError
from controller.tables.stamps import looks_like_date

Row = tuple[int, list[str]]

HEAD_ROWS = 200
"""The table must begin within this many rows."""
MAX_LINE_CHARS = 20_000
MAX_CELLS = 5_000_000


@dataclass(frozen=True)
class Sheet:
    rows: Iterable[Row]
    row_word: str = "line"
    """What a message calls a row."""
    name: str = ""
    dot_is_decimal: bool = False


def from_text(text: bytes, limits: Limits) -> Sheet:
    if re.match(rb'\s*+((```|//).*+\s*+)?(\{|\[\s*+[\[\]{"\d])', text):
        return Sheet(_json_rows(text, limits), "entry", dot_is_decimal=True)
    if max(text.count(b"\n"), text.count(b"\r")) > limits.rows + HEAD_ROWS:
        raise limits.too_long()
    head = list(itertools.islice(_lines(text), HEAD_ROWS))
    delimiter = max(";\t,|", key=lambda mark: (_dated_lines(head, mark), "".join(head).count(mark)))
    return Sheet(_csv_rows(_lines(text), delimiter), dot_is_decimal=delimiter == ",")


def _lines(text: bytes) -> Iterator[str]:
    for number, line in enumerate(io.TextIOWrapper(io.BytesIO(text), "utf-8"), 1):
        if len(line) > MAX_LINE_CHARS:
            raise FormatError(f"line {number}: over the limit of {MAX_LINE_CHARS:,} characters")
        yield "\n" if line.startswith("#") and '"' in line else line


def _dated_lines(lines: list[str], delimiter: str) -> int:
    """The right delimiter is the one that sets a date apart from something else."""
    rows = (next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) for line in lines)
    return sum(len(row) > 1 and any(looks_like_date(_trim(cell)) for cell in row[:10]) for row in rows)


def _csv_rows(lines: Iterator[str], delimiter: str) -> Iterator[Row]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for row in reader:
            # A heading or a note may span lines. A stray quote that swallows rows of data may not.
            if reader.line_num > number and any(_swallows_rows(cell, delimiter) for cell in row):
                raise csv.Error
            yield number, [_trim(cell) for cell in row]
            number = reader.line_num + 1
    except csv.Error:
        raise FormatError(f"line {number}: a quotation mark is not closed") from None


def _swallows_rows(cell: str, delimiter: str) -> bool:
    return _dated_lines(cell.split("\n")[1:], delimiter) > 0


def _trim(cell: str) -> str:
    # Spreadsheets protect text with a leading apostrophe or as ="text".
    return cell.strip(" \t\n\xa0\u200b\u202f'\"=")


def cell_text(value: object) -> str:
    match value:
        case None:
            return ""
        case float():
            # Never three decimals, which could be taken for thousands.
            return str(int(value)) if value.is_integer() else f"{value:.10f}"
        case datetime():
            return (value + timedelta(milliseconds=500)).isoformat(timespec="seconds")
        case timedelta():
            minutes = round(value.total_seconds() / 60)
            return f"{minutes // 60}:{minutes % 60:02}"
        case time():
            seconds = round(3600 * value.hour + 60 * value.minute + value.second + value.microsecond / 1e6)
            return f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    return _trim(str(value))


def _json_rows(text: bytes, limits: Limits) -> Iterator[Row]:
    """Either a list of records, or lists of equal length beside an optional `unit`."""
    document = _load_json(text, limits)
    columns: dict[str, list[Any]] = {}
    if isinstance(document, dict):
        columns = {key: value for key, value in document.items() if isinstance(value, list)}
    records = document if isinstance(document, list) else []
    if len(columns) == 1:
        records = columns.popitem()[1]
    if records and all(isinstance(record, dict) for record in records):
        keys = list(dict.fromkeys(key for record in records for key in record))
        if len(keys) * len(records) > MAX_CELLS:
            raise FormatError(f"over the limit of {MAX_CELLS:,} cells; use a shorter span")
        columns = {key: [record.get(key) for record in records] for key in keys}
    lengths = {len(column) for column in columns.values()}
    if len(lengths) > 1:
        raise FormatError("its JSON lists differ in length, so times and values cannot be paired")
    if not lengths:
        raise FormatError("this JSON holds neither a list of records nor lists of times and values")
    if lengths == {0}:
        raise NoDataError("its JSON lists are empty")
    if max(lengths) > limits.rows:
        raise limits.too_long()
    if isinstance(document, dict):
        columns |= {key: [document[key]] * max(lengths) for key in ("unit", "currency") if key in document}
    yield 0, list(columns)
    for number, values in enumerate(zip(*columns.values(), strict=True), 1):
        yield number, [cell_text(value) for value in values]


def _load_json(text: bytes, limits: Limits) -> Any:
    if text.count(b",") + text.count(b'"') // 4 > 8 * limits.rows:
        raise limits.too_long()
    outside_strings = b"".join(text.replace(b"\\\\", b"").replace(b'\\"', b"").split(b'"')[::2])
    others = bytes(set(range(256)) - set(b"[]{}"))
    brackets = np.frombuffer(outside_strings.translate(None, others), np.uint8)[: 4 * limits.rows]
    if np.cumsum(np.where(np.isin(brackets, list(b"[{")), 1, -1)).max(initial=0) > MAX_DEPTH:
        raise FormatError(f"nested deeper than the limit of {MAX_DEPTH} levels")
    if len(brackets) == 4 * limits.rows:
        raise limits.too_long()
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise FormatError(f"line {error.lineno}: not valid JSON ({error.msg})") from None
    except ValueError:
        raise FormatError("not valid JSON: a number is too long") from None
