"""Find the table in a sheet: its headings, its rows of data, and the columns that tell the time."""

import itertools
import re
from collections.abc import Iterator
from datetime import timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

from controller.tables import sheets, workbook
from controller.tables.content import FormatError, Limits, NoDataError, as_utf8, quoted
from controller.tables.days import BERLIN
from controller.tables.instants import Notes
from controller.tables.numbers import MISSING, is_number
from controller.tables.sheets import HEAD_ROWS, Row, Sheet
from controller.tables.stamps import looks_like_clock, looks_like_date, split_range

_END = r"\b(end|ends|ending|ende|endzeit|enddatum|bis|to|until|till|stop)\b"
_START = r"\b(start|begin|beginn|from|von)\b"
_NOT_DELIVERY = r"creat|publi|updat|issued|fetched|erstellt|intraday"
_TIME_ZONES = (
    (r"\b(ces?t|mes?z|berlin)\b", "Europe/Berlin"),
    (r"\bees?t\b", "Europe/Helsinki"),
    (r"\bwet\b", "Europe/Lisbon"),
    (r"\b(utc|gmt)\b", "UTC"),
)
# SMARD and regelleistung.net keep German time, whatever the market's calendar is.
_GERMAN_SITES = r"aufl.{1,2}sung|resolutions|settlementcapacity"


class NoTableError(FormatError):
    def __init__(self) -> None:
        super().__init__(
            f"no row with a date and a value in its first {HEAD_ROWS} lines; "
            "expected rows such as 2024-06-01T13:00:00Z,49.98"
        )


def words(heading: str) -> str:
    """A heading in lower case, with snake_case and camelCase taken apart."""
    return re.sub(r"(?<=[a-z]{2})(?=[A-Z])|_", " ", heading).lower()


def find_table(content: bytes | dict[str, bytes], limits: Limits) -> "Table":
    """`content` is what `unpack` returns."""
    if isinstance(content, bytes):
        return Table(sheets.from_text(as_utf8(content), limits))
    tables, failure = [], FormatError("the workbook has no sheet")
    for sheet in workbook.from_workbook(content, limits):
        try:
            tables.append(Table(sheet))
        except (NoTableError, NoDataError) as error:
            failure = error
        if len(tables) > 1:
            first, second = (quoted(table.sheet.name) for table in tables)
            tables[0].notes.warnings.append(f"read only the sheet {first}, though {second} holds a table too")
            break
    if not tables:
        raise failure
    return tables[0]


class Table:
    def __init__(self, sheet: Sheet) -> None:
        self.sheet = sheet
        self.notes = Notes(sheet.row_word)
        self._rest = (row for row in sheet.rows if any(row[1]))
        head = list(itertools.islice(self._rest, HEAD_ROWS))
        if not head:
            raise NoDataError("it is empty")
        typical, example = _first_data(head)
        dated = _dated(example)

        # Rows above that are meant as data stay data, so that a flaw in them is reported.
        first = typical
        while first and _meant_as_data(head[first - 1][1], dated[0]):
            first -= 1
        self._head = head[first:]
        self._above = [cells for _, cells in head[:first]]
        self.headings, self.title = _headings(self._above, dated[0])
        self._width = len(self.headings) or max(len(cells) for _, cells in self._head)
        self.headings += [""] * (self._width - len(self.headings))
        if dated[0] >= self._width:
            raise self._too_wide(head[typical][0])
        self._find_time_columns(example, [n for n in dated if n < self._width])

    def _find_time_columns(self, example: list[str], dated: list[int]) -> None:
        clocks = [n for n, cell in enumerate(example[: self._width]) if looks_like_clock(cell)]
        self._first_hour = None
        for column in self.matching(r"^(delivery )?(hour|stunde)$")[:1]:
            hours = set(self.sample(column))
            if column not in clocks + dated and ":" not in example[dated[0]].removesuffix("T00:00:00"):
                if ("0" in hours) == ("24" in hours):
                    raise FormatError("cannot tell if its hours count from 0 or 1; write them as 13:00")
                self._first_hour = int("24" in hours)
                clocks.insert(0, column)
        zones = self.matching(r"^(time ?zone|zeitzone|tz|(utc )?offset)\b")
        self.value_columns = [n for n in range(self._width) if n not in {*dated, *clocks, *zones}]

        ending = set(self.matching(_END)) - set(self.matching(_START))
        unrelated = set(self.matching(_NOT_DELIVERY))
        dated = sorted(set(dated) - unrelated or dated, key=lambda n: (n not in self.matching(r"\butc\b"), n))
        start_dates, start_clocks = ([n for n in found if n not in ending] for found in (dated, clocks))
        end_dates, end_clocks = ([n for n in found if n in ending] for found in (dated, clocks))
        if not start_dates or (end_clocks and not start_clocks and ":" not in example[start_dates[0]]):
            raise FormatError("its times are the ends of intervals; add a column with their starts")

        self._date = start_dates[0]
        when = example[self._date]
        only_midnights = all(
            cell.endswith("T00:00:00") for cell in self.sample(self._date)
        )  # As Excel has dates.
        has_clock = (":" in when and not only_midnights) or (len(when) > 9 and when.isdigit())
        self._clock = start_clocks[0] if start_clocks and not has_clock else None
        self._zone = zones[0] if zones and not has_clock else None
        self._end_date = end_dates[0] if end_dates and self._clock is None else None
        self._end_clock = end_clocks[0] if end_clocks else None
        self._in_ranges = bool(split_range(example[self._date if self._clock is None else self._clock])[1])
        self.has_ends = self._in_ranges or self._end_date is not None or self._end_clock is not None
        self.day_first = self._date in self.matching(r"^mtu\b")  # ENTSO-E

    def matching(self, pattern: str) -> list[int]:
        return [n for n, heading in enumerate(self.headings) if re.search(pattern, words(heading))]

    def numeric_columns(self) -> list[int]:
        """Those with numbers near the top, but for a running row number."""
        found = [n for n in self.value_columns if any(is_number(cell) for cell in self.sample(n))]
        counters = self.matching(r"^(|#|id|index|nr\.?|no\.?|row|unnamed: 0)$")
        return [n for n in found if not (n in counters and n < self._date)] or found

    def sample(self, column: int) -> list[str]:
        return [cells[column] for _, cells in self._head if column < len(cells)]

    def timezone(self, default: tzinfo) -> tzinfo:
        """Of the times that carry no offset."""
        own = " ".join(self.headings[n] for n in (self._date, self._clock) if n is not None)
        stated = re.search(r"\b(times?|timezone|timestamps?|zeit\w*)\b.*", words(self.title))
        for text in (words(own), stated[0] if stated else ""):
            if fixed := re.search(r"\b(?:utc|gmt) ?([+-](?:1[0-4]|0?\d))(?::?00)?\b", text):
                return timezone(timedelta(hours=int(fixed[1])))
            for pattern, name in _TIME_ZONES:
                if re.search(pattern, text):
                    return ZoneInfo(name)
        return BERLIN if self.matching(_GERMAN_SITES) else default

    def times(self, cells: list[str]) -> tuple[str, str]:
        """A row's start and end as text. The end is empty if the table has none."""
        start = cells[self._date if self._clock is None else self._clock]
        end_column = self._end_clock if self._end_date is None else self._end_date
        end = "" if end_column is None else cells[end_column]
        if self._first_hour is not None and re.fullmatch(r"\d\d?", start):
            start = f"{int(start) - self._first_hour}:00"
        if self._in_ranges:
            start, end = split_range(start)
        if self._clock is not None:
            start = f"{cells[self._date].removesuffix('T00:00:00')} {start or '?'}"
        if self._zone is not None:
            start = f"{start} {cells[self._zone]}"
        if end and looks_like_clock(end):
            end = re.sub(r"\d\d?:\d\d(:\d\d)?(\s?[AaPp][Mm])?", end, start, count=1)
        return start, end

    def rows(self) -> Iterator[Row]:
        """The rows of data, each as wide as the headings. Can be walked once."""
        notes: list[Row] = []
        short, usual_width = [], min(self._width, max(len(cells) for _, cells in self._head))
        for line, cells in itertools.chain(self._head, self._rest):
            width = len(cells)
            cells += [""] * (self._width - width)
            when = cells[self._date]
            if not when[:1].isdigit() and not looks_like_date(when):
                if not cells[0].startswith("#") and not any(_same(cells, above) for above in self._above):
                    notes.append((line, cells))
                continue
            if notes:  # Only a footer may be skipped. In mid-table the row fails as data.
                yield notes[0]
            if len(cells) > self._width and any(cells[self._width :]):
                raise self._too_wide(line)
            if width < usual_width:
                short.append(line)
            yield line, cells
        self.notes.warn(short, "fewer cells than the other rows; check that none was lost")
        self.notes.warn([line for line, _ in notes], "no date; skipped as a footer")

    def _too_wide(self, line: int) -> FormatError:
        return FormatError(
            f"{self.notes.at(line)}: more cells than headings; "
            "if the numbers have decimal commas, separate the columns with semicolons"
        )


def _first_data(head: list[Row]) -> tuple[int, list[str]]:
    """Where the data begins, and the row that shows the time columns best, since the first may be flawed."""
    rows = [cells for _, cells in head]
    found = [n for n, cells in enumerate(rows) if _is_data(cells)]
    found = found or [n for n, cells in enumerate(rows) if n and looks_like_date(cells[0])]
    if not found:
        if len(rows) <= 2 and len(rows[0]) > 1 and not any(map(is_number, itertools.chain(*rows))):
            raise NoDataError("it has headings but no rows of data")
        raise NoTableError
    examples = [rows[n] for n in found[:5]]
    return found[0], max(examples, key=lambda cells: len(_dated(cells)) + sum(map(looks_like_clock, cells)))


def _same(cells: list[str], others: list[str]) -> bool:
    return list(filter(None, cells)) == list(filter(None, others))


def _dated(cells: list[str]) -> list[int]:
    """The cells that hold a date. A bare number is one only if nothing else is."""
    dated = [n for n, cell in enumerate(cells) if looks_like_date(cell)]
    spelled = [n for n in dated if not is_number(cells[n])]
    return spelled or [n for n in dated if len(cells[n]) == len(cells[dated[0]]) > 8] or dated[:1]


def _is_data(cells: list[str]) -> bool:
    dated = _dated(cells)
    others = (cell for n, cell in enumerate(cells) if n not in dated)
    return bool(dated) and any(is_number(cell) or (cell and cell.lower() in MISSING) for cell in others)


def _meant_as_data(cells: list[str], date_column: int) -> bool:
    when = cells[date_column] if date_column < len(cells) else ""
    if cells[0].startswith("#") or len(cells) < 2:
        return False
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
