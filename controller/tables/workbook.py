"""The sheets of an xlsx workbook, read only once its size in memory is known to be bounded."""

import io
import re
import zipfile
from collections.abc import Iterator

from controller.tables.content import MIB, FormatError, Limits, quoted
from controller.tables.sheets import HEAD_ROWS, MAX_CELLS, Sheet, cell_text, in_blocks

MAX_TEXT_MIB = 512


def from_workbook(parts: dict[str, bytes], limits: Limits) -> Iterator[Sheet]:
    from python_calamine import CalamineError, CalamineWorkbook

    _check_shared_text(parts)
    # Packed afresh from the parts whose size was checked, so that the reader sees nothing else.
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as writer:
        for name, part in parts.items():
            _check_extent(part, limits)
            writer.writestr(name, re.sub(rb'\suniqueCount="\d+"', b"", part))
    archive.seek(0)
    try:
        workbook = CalamineWorkbook.from_filelike(archive)
        for name in workbook.sheet_names:
            rows = workbook.get_sheet_by_name(name).to_python(skip_empty_area=False)
            numbered = ((n, [cell_text(value) for value in row]) for n, row in enumerate(rows, 1))
            yield Sheet(in_blocks(numbered), "row", name)
    except CalamineError as error:
        raise FormatError(f"the workbook is damaged ({quoted(str(error))}); save it again") from None


def _check_extent(part: bytes, limits: Limits) -> None:
    """The reader fills the whole rectangle, so one far cell in a tiny file could take all memory."""
    if b"sheetData" not in part:
        return
    # A cell either states its place or follows the one before.
    row_texts = re.split(rb"<(?:\w+:)?row\b", part, maxsplit=limits.rows + HEAD_ROWS + 1)[1:]
    stated = re.finditer(rb"""\sr\s*=\s*["'][A-Za-z]{0,9}(\d{1,12})""", part)
    rows = max(len(row_texts), max((int(match[1]) for match in stated), default=0))
    if rows > limits.rows + HEAD_ROWS:
        raise limits.too_long()
    names = set(re.findall(rb"""\sr\s*=\s*["']([A-Za-z]{1,9})\d""", part))
    widths = [sum(26**n * (letter - 64) for n, letter in enumerate(name.upper()[::-1])) for name in names]
    widths += [len(re.findall(rb"<(?:\w+:)?c\b", text)) for text in row_texts]
    if rows * max(widths, default=0) > MAX_CELLS:
        raise FormatError(f"a sheet is over the limit of {MAX_CELLS:,} cells; delete the unused columns")


def _check_shared_text(parts: dict[str, bytes]) -> None:
    """A text is stored once, but the reader copies it into every cell that uses it."""
    shared = b"".join(part for name, part in parts.items() if "sharedstrings" in name.lower())
    longest = max(map(len, re.split(rb"<(?:\w+:)?si\b", shared)[1:]), default=0)
    uses = sum(part.count(b'"s"') + part.count(b"'s'") for part in parts.values())
    if longest * uses > MAX_TEXT_MIB * MIB:
        raise FormatError(f"its texts may be over the limit of {MAX_TEXT_MIB} MiB; save the sheet as CSV")
