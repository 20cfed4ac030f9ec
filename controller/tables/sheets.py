"""What CSV, JSON and workbooks all become: numbered rows of text cells, in blocks."""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime, time, timedelta

import numpy as np

from controller.tables.content import FormatError, Limits
from controller.tables.times.stamps import Ints, Mask, looks_like_date

Row = tuple[int, list[str]]

HEAD_ROWS = 200
"""The table must begin within this many rows."""
MAX_LINE_CHARS = 20_000
MAX_CELLS = 5_000_000
"""Of what has to be read whole: a workbook's sheet, or JSON."""
BLOCK_CELLS = 50_000
_PADDING = " \t\n\xa0\u200b\u202f'\"="
"""Spreadsheets protect text with a leading apostrophe or as ="text"."""


@dataclass(frozen=True)
class Block:
    """Some rows, with their line numbers. Cells are trimmed only when they are asked for."""

    lines: Ints
    cells: list[list[str]]

    @classmethod
    def of(cls, rows: Iterable[Row]) -> "Block":
        rows = list(rows)
        return cls(np.array([line for line, _ in rows], np.int64), [cells for _, cells in rows])

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, keep: Mask) -> "Block":
        return Block(self.lines[keep], list(itertools.compress(self.cells, keep.tolist())))

    def column(self, index: int) -> list[str]:
        return [cells[index].strip(_PADDING) for cells in self.cells]

    def rows(self) -> Iterator[Row]:
        return zip(self.lines.tolist(), ([trim(cell) for cell in cells] for cells in self.cells), strict=True)


@dataclass(frozen=True)
class Sheet:
    blocks: Iterator[Block]
    row_word: str = "line"
    """What a message calls a row."""
    name: str = ""
    usual_mark: str | None = None
    """The decimal mark that the format suggests."""

    @property
    def rows(self) -> Iterator[Row]:
        """Those that are not empty."""
        return (row for block in self.blocks for row in block.rows() if any(row[1]))


def in_blocks(rows: Iterator[Row]) -> Iterator[Block]:
    for first in rows:
        yield Block.of([first, *itertools.islice(rows, BLOCK_CELLS // max(len(first[1]), 4))])


def from_csv(pieces: Iterable[str], limits: Limits) -> Sheet:
    """Reads on only as blocks are asked for, so a file of any length takes little memory."""
    lines = itertools.chain.from_iterable(_lines(pieces, limits))
    head = list(itertools.islice(lines, HEAD_ROWS))
    delimiter = max(";\t,|", key=lambda mark: (_dated_lines(head, mark), "".join(head).count(mark)))
    width = 1 + max((line.count(delimiter) for line in head), default=0)
    blocks = _csv_blocks(itertools.chain(head, lines), delimiter, max(BLOCK_CELLS // width, HEAD_ROWS))
    return Sheet(blocks, usual_mark="." if delimiter == "," else None)


def _lines(pieces: Iterable[str], limits: Limits) -> Iterator[list[str]]:
    count, rest = 0, ""
    for piece in pieces:
        if count + piece.count("\n") > limits.rows + HEAD_ROWS:
            raise limits.too_long()
        text, newline, rest = (rest + piece).rpartition("\n")
        if "#" in text:  # A quotation mark in a comment opens nothing.
            text = re.sub(r'(?m)^#.*".*', "", text)
        lines = io.StringIO(text + newline).readlines()
        lengths = [*map(len, lines), len(rest)]
        if max(lengths) > MAX_LINE_CHARS:
            line = count + 1 + lengths.index(max(lengths))
            raise FormatError(f"line {line}: over the limit of {MAX_LINE_CHARS:,} characters")
        count += len(lines)
        yield lines
    yield [rest] if rest else []


def _dated_lines(lines: list[str], delimiter: str) -> int:
    """The right delimiter is the one that sets a date apart from something else."""
    rows = (next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) for line in lines)
    return sum(len(row) > 1 and any(looks_like_date(trim(cell)) for cell in row[:10]) for row in rows)


def _csv_blocks(lines: Iterator[str], delimiter: str, size: int) -> Iterator[Block]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    while True:
        first = reader.line_num + 1
        rows: list[list[str]] = []
        try:
            rows.extend(itertools.islice(reader, size))
        except csv.Error:
            raise _open_quote(_line_numbers(rows, first, delimiter)[-1]) from None
        if not rows:
            return
        if reader.line_num + 1 - first == len(rows):
            yield Block(np.arange(first, first + len(rows)), rows)
        else:
            yield Block(np.array(_line_numbers(rows, first, delimiter)[:-1]), rows)


def _line_numbers(rows: list[list[str]], first: int, delimiter: str) -> list[int]:
    """A heading or a note may span lines. A stray quote that swallows rows of data may not."""
    numbers = [first]
    for row in rows:
        further = [line for cell in row for line in cell.split("\n")[1:]]
        if _dated_lines(further, delimiter):
            raise _open_quote(numbers[-1])
        numbers.append(numbers[-1] + 1 + len(further))
    return numbers


def _open_quote(line: int) -> FormatError:
    return FormatError(f"line {line}: a quotation mark is not closed")


def trim(cell: str) -> str:
    return cell.strip(_PADDING)


def cell_text(value: object) -> str:
    match value:
        case None:
            return ""
        case float():
            # Never three decimals, which could be taken for thousands.
            return str(int(value)) if value.is_integer() else f"{value:.12f}"
        case datetime():
            return (value + timedelta(milliseconds=500)).isoformat(timespec="seconds")
        case timedelta():
            minutes = round(value.total_seconds() / 60)
            return f"{minutes // 60}:{minutes % 60:02}"
        case time():
            seconds = round(3600 * value.hour + 60 * value.minute + value.second + value.microsecond / 1e6)
            return f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    return trim(str(value))
