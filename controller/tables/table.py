"""Find the table in a file: its headings, its rows of data, and the columns that tell the time."""

import gzip
import itertools
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np

from controller.tables import content, documents, sheets, workbook
from controller.tables.content import FormatError, Limits, NoDataError, quoted
from controller.tables.head import Head, NoTableError
from controller.tables.numbers import is_number, shown_mark, with_unit
from controller.tables.shapes import find_reshape
from controller.tables.sheets import HEAD_ROWS, Block, Row, Sheet
from controller.tables.times.instants import Notes
from controller.tables.times.stamps import Ints, looks_like_date
from controller.tables.times.timeline import Timeline

WHOLE_MIB = 256
"""Workbooks and JSON are read into memory whole, so no limit lets them be larger."""
TOO_WIDE = (
    "more cells than headings; if the numbers have decimal commas, separate the columns with semicolons"
)


class Table:
    def __init__(self, sheet: Sheet, limits: Limits) -> None:
        top, self._blocks = _peek(sheet.blocks)
        if reshape := find_reshape(top, limits):
            top, self._blocks = _peek(sheets.in_blocks(reshape(replace(sheet, blocks=self._blocks).rows)))
        self.name = sheet.name
        """Of the workbook's sheet or the archive's member."""
        self.notes = Notes(sheet.row_word)
        self.head = head = Head(top)
        if not head.dated:
            raise FormatError(f"{self.notes.at(head.rows[0][0])}: {TOO_WIDE}")
        self.timeline = Timeline(head, self.notes)
        self.value_columns = [n for n in range(head.width) if n not in self.timeline.columns]
        numbers = [cell for n in self.value_columns for cell in head.sample(n) if is_number(cell)]
        self.usual_mark = shown_mark(numbers) or sheet.usual_mark
        """The decimal mark of the table as a whole, if it shows one."""

    def numeric_columns(self) -> list[int]:
        """Those with numbers near the top, but for a running row number."""
        head = self.head
        found = [
            n for n in self.value_columns if any(is_number(with_unit(cell)[0]) for cell in head.sample(n))
        ]
        counters = head.matching(r"^(|#|id|index|nr\.?|no\.?|row|unnamed: 0)$")
        return [n for n in found if not (n in counters and n < self.timeline.date)] or found

    def blocks(self) -> Iterator[tuple[Block, Ints]]:
        """The rows below the headings, filled up to their width, with how many cells each had. Can be walked once."""
        first_line, width = self.head.rows[0][0], self.head.width
        for block in self._blocks:
            if len(block) and block.lines[0] < first_line:
                block = block[block.lines >= first_line]
            widths = np.fromiter(map(len, block.cells), np.int64, len(block))
            for row in np.flatnonzero(widths != width).tolist():
                cells = block.cells[row]
                cells += [""] * (width - len(cells))
                if not any(map(sheets.trim, cells[width:])):
                    widths[row] = min(widths[row], width)
            yield block, widths

    def body(self) -> Block:
        """All rows of data, for a table in which each of them matters."""
        head = self.head
        usual_width = min(head.width, max(len(cells) for _, cells in head.rows))
        rows: list[Row] = []
        undated: list[Row] = []
        short = []
        for block, widths in self.blocks():
            for (line, cells), width in zip(block.rows(), widths.tolist(), strict=True):
                when = cells[self.timeline.date]
                if not when[:1].isdigit() and not looks_like_date(when):
                    if not head.repeats(cells):
                        undated.append((line, cells))
                    continue
                if width > head.width:
                    raise FormatError(f"{self.notes.at(line)}: {TOO_WIDE}")
                if width < usual_width:
                    short.append(line)
                # Only a footer may be skipped. In mid-table the row fails as data.
                rows += [*undated, (line, cells)]
                undated = []
        self.notes.warn(short, "fewer cells than the other rows; check that none was lost")
        self.notes.warn([line for line, _ in undated], "no date; skipped as a footer")
        return Block.of(rows)


def _peek(blocks: Iterator[Block]) -> tuple[list[Row], Iterator[Block]]:
    """The first rows that are not empty, and all blocks still to be walked."""
    top: list[Row] = []
    seen = []
    while len(top) < HEAD_ROWS and (block := next(blocks, None)) is not None:
        seen.append(block)
        top += itertools.islice((row for row in block.rows() if any(row[1])), HEAD_ROWS - len(top))
    return top, itertools.chain(seen, blocks)


def find_table(unpacked: bytes | dict[str, bytes], limits: Limits) -> Table:
    """The table in what `unpack` returns."""
    if isinstance(unpacked, bytes):
        return Table(_text_sheet(content.decoded([unpacked]), limits), limits)
    return _first(_tables(workbook.from_workbook(unpacked, limits), limits))


@contextmanager
def open_table(file: Path, limits: Limits) -> Iterator[Table]:
    """A file's table, which is read as its blocks are asked for."""
    with file.open("rb") as stream:
        if file.stat().st_size > limits.size_bytes:
            raise limits.too_large()
        yield _first(stream_tables(stream, limits))


def _first(tables: Iterator[Table]) -> Table:
    first, *others = itertools.islice(tables, 2)
    for other in others:
        first.notes.warnings.append(
            f"read only {quoted(first.name)}, though {quoted(other.name)} holds a table too"
        )
    return first


def stream_tables(stream: IO[bytes], limits: Limits) -> Iterator[Table]:
    """Every table of a file: one for each sheet or member. CSV is read only as its blocks are asked for."""
    return _tables(_sheets(stream, limits), limits)


def _tables(found: Iterator[Sheet], limits: Limits) -> Iterator[Table]:
    failure: FormatError | None = FormatError("it has no sheet")
    for sheet in found:
        try:
            table = Table(sheet, limits)
        except (NoTableError, NoDataError) as error:
            failure = failure and error
            continue
        failure = None
        yield table
    if failure:
        raise failure


def _sheets(stream: IO[bytes], limits: Limits) -> Iterator[Sheet]:
    chunks = content.chunks_of(stream, limits)
    first = next(chunks, b"")
    if first.startswith((content.GZIP_MAGIC, content.ZIP_MAGIC)) and stream.seekable():
        stream.seek(0)
        if first.startswith(content.ZIP_MAGIC):
            yield from _archive_sheets(stream, limits)
            return
        chunks = content.chunks_of(gzip.GzipFile(fileobj=stream), limits)
    else:
        chunks = itertools.chain([first], chunks)
    yield from _inner_sheets(chunks, limits, _in_memory(limits))


def _inner_sheets(chunks: Iterator[bytes], limits: Limits, unpacked_limits: Limits) -> Iterator[Sheet]:
    """Of content that can be read only once. If it is packed, it is unpacked in memory."""
    first = next(chunks, b"")
    chunks = itertools.chain([first], chunks)
    if first.startswith((content.GZIP_MAGIC, content.ZIP_MAGIC)):
        unpacked = content.unpack(_whole(chunks, limits), unpacked_limits)
        if not isinstance(unpacked, bytes):
            yield from workbook.from_workbook(unpacked, limits)
            return
        chunks = iter([unpacked])
    yield _text_sheet(content.decoded(chunks), limits)


def _archive_sheets(stream: IO[bytes], limits: Limits) -> Iterator[Sheet]:
    with content.unpacking():
        archive = zipfile.ZipFile(stream)
    if content.WORKBOOK_PART in archive.namelist():
        with content.unpacking():
            parts = content.parts_of(archive, _in_memory(limits))
        yield from workbook.from_workbook(parts, limits)
        return
    members = content.members_of(archive, limits)
    # The archive does not say what a packed member unpacks to, so each gets an equal share of the limit.
    share = _in_memory(replace(limits, size_mib=max(limits.size_mib // max(len(members), 1), 1)))
    for member in members:
        with content.unpacking():
            opened = archive.open(member)
        for sheet in _inner_sheets(content.chunks_of(opened, limits), limits, share):
            yield replace(sheet, name=f"{member.filename} {sheet.name}".strip())


def _text_sheet(pieces: Iterator[str], limits: Limits) -> Sheet:
    first = next(pieces)
    pieces = itertools.chain([first], pieces)
    if documents.is_json(first):
        return documents.from_json(_whole((piece.encode() for piece in pieces), limits), limits)
    return sheets.from_csv(pieces, limits)


def _in_memory(limits: Limits) -> Limits:
    return replace(limits, size_mib=min(limits.size_mib, WHOLE_MIB))


def _whole(chunks: Iterator[bytes], limits: Limits) -> bytes:
    raw = bytearray()
    for chunk in chunks:
        raw += chunk
        if len(raw) > _in_memory(limits).size_bytes:
            raise _in_memory(limits).too_large()
    return bytes(raw)
