"""The top of a table: its title, its headings and its first rows of data."""

import itertools
import re

from controller.tables.content import FormatError, NoDataError
from controller.tables.numbers import MISSING, is_number, with_unit
from controller.tables.sheets import HEAD_ROWS, Row
from controller.tables.times.stamps import looks_like_clock, looks_like_date


class NoTableError(FormatError):
    def __init__(self) -> None:
        super().__init__(
            f"no row with a date and a value in its first {HEAD_ROWS} lines; "
            "expected rows such as 2024-06-01T13:00:00Z,49.98"
        )


def words(heading: str) -> str:
    """A heading in lower case, with snake_case and camelCase taken apart."""
    return re.sub(r"(?<=[a-z]{2})(?=[A-Z])|_", " ", heading).lower().strip()


class Head:
    def __init__(self, rows: list[Row]) -> None:
        """`rows` are the sheet's first rows that are not empty."""
        if not rows:
            raise NoDataError("it is empty")
        first, example = _first_data(rows)
        dated = _dated(example)
        # Rows above that are meant as data stay data, so that a flaw in them is reported.
        while first and _meant_as_data(rows[first - 1][1], dated[0], len(example) * (first > 1)):
            first -= 1
        self.rows = rows[first:]
        self.above = [cells for _, cells in rows[:first]]
        self.headings, self.title = _headings(self.above, dated[0])
        self.width = len(self.headings) or max(len(cells) for _, cells in self.rows)
        self.headings += [""] * (self.width - len(self.headings))
        self.example = (example + [""] * self.width)[: self.width]
        """The row that shows the time columns best."""
        self.dated = [n for n in dated if n < self.width]

    def matching(self, pattern: str) -> list[int]:
        """The columns whose heading, as `words`, matches."""
        return [n for n, heading in enumerate(self.headings) if re.search(pattern, words(heading))]

    def sample(self, column: int) -> list[str]:
        return [cells[column] for _, cells in self.rows if column < len(cells)]

    def repeats(self, cells: list[str]) -> bool:
        """Whether a row further down is a comment, or repeats the title or the headings, as joined files do."""
        filled = list(filter(None, cells))
        return (
            not filled
            or cells[0].startswith("#")
            or any(filled == list(filter(None, row)) for row in self.above)
        )


def _first_data(head: list[Row]) -> tuple[int, list[str]]:
    """Where the data begins, and the row that shows the time columns best, since the first may be flawed."""
    rows = [cells for _, cells in head]
    found = [n for n, cells in enumerate(rows) if _is_data(cells)]
    found = found or [n for n, cells in enumerate(rows) if n and _has_a_date(cells)]
    if not found:
        if len(rows) <= 2 and len(rows[0]) > 1 and not any(map(is_number, itertools.chain(*rows))):
            raise NoDataError("it has headings but no rows of data")
        raise NoTableError
    examples = [rows[n] for n in found[:5]]
    return found[0], max(examples, key=lambda cells: len(_dated(cells)) + sum(map(looks_like_clock, cells)))


def _has_a_date(cells: list[str]) -> bool:
    return looks_like_date(cells[0]) or any(":" in cell and looks_like_date(cell) for cell in cells)


def _dated(cells: list[str]) -> list[int]:
    """The cells that hold a date. A bare number is one only if nothing else is."""
    dated = [n for n, cell in enumerate(cells) if looks_like_date(cell)]
    spelled = [n for n in dated if not is_number(cells[n])]
    return spelled or [n for n in dated if len(cells[n]) == len(cells[dated[0]]) > 8] or dated[:1]


def _is_data(cells: list[str]) -> bool:
    dated = _dated(cells)
    others = (cell for n, cell in enumerate(cells) if n not in dated)
    return bool(dated) and any(
        is_number(with_unit(cell)[0]) or (cell and cell.lower() in MISSING) for cell in others
    )


def _meant_as_data(cells: list[str], date_column: int, width: int) -> bool:
    """`width` is that of the data, or zero for the first row of all."""
    when = cells[date_column] if date_column < len(cells) else ""
    if cells[0].startswith("#") or len(cells) < 2:
        return False
    if when and len(cells) == width and sum(map(is_number, cells)) == width - 1:
        return True
    return looks_like_date(when) or (bool(re.search(r"\d", when)) and any(map(is_number, cells)))


def _headings(above: list[list[str]], date_column: int) -> tuple[list[str], str]:
    """The headings, joined with a row of units if there is one, and the text above them."""
    wide = [n for n, cells in enumerate(above) if any(cells[1:]) and not re.fullmatch(r"[-:]+", cells[1])]
    wide = [n for n in wide if not above[n][0].startswith("#")] or wide
    used = wide[-1:]
    if len(wide) > 1:
        under_date = "".join(above[wide[-1]][date_column : date_column + 1])
        if re.fullmatch(r"|-|[\[(].*|utc|ces?t|s", under_date.lower()):
            used = wide[-2:]
    columns = itertools.zip_longest(*(above[n] for n in used), fillvalue="")
    title = "\n".join(" ".join(cells) for n, cells in enumerate(above) if n not in used)
    return [" ".join(" ".join(parts).split()) for parts in columns], title
