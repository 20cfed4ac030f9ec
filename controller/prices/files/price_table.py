"""Prices from a table: which column, which rows, which unit."""

import re
from dataclasses import dataclass, replace
from datetime import tzinfo

import numpy as np

from controller.prices.files.intervals import Rows
from controller.prices.files.units import Unit, other_currency, unit_in
from controller.prices.zones import choose_zone, zone_in, zone_named
from controller.tables.content import FormatError, NoDataError, quoted
from controller.tables.instants import TimeColumn
from controller.tables.numbers import NumberColumn
from controller.tables.sheets import Row
from controller.tables.table import Table
from controller.times import DAY_S

MAX_PRICE = 100_000
_LIKELY_PRICE = 10_000
_PRICE = r"price|preis|prix|prijs|pris|precio|day.?ahead|auction|auktion|spot|\beur|€|/ ?[mk]wh"
_NOT_OURS = r"intraday|anrainer|neighbour|emission|allowance|volume|imbalance|\bgas\b"
_NOT_A_PRICE = r"\b([mkg]wh?|m?hz|frequen\w+|load|power|hour|stunde|minutes)\b"
_ZONE = r"^((price |bidding |market )?(area|zone)|bzn|gebotszone|country|map ?code)$"
_SEQUENCE = r"^(sequence|tender number)$"
_UNIT = r"^(units?|einheit|currency|währung)$"
_MINUTES = r"^minutes$"


@dataclass(frozen=True)
class PriceRows:
    rows: Rows
    unit: Unit | None
    zone: str | None


def read_table(table: Table, wanted_zone: str | None, default_timezone: tzinfo) -> PriceRows:
    column, zone = _price_column(table, wanted_zone)
    rows = list(table.rows())
    for zone_column in table.matching(_ZONE)[:1]:
        if present := {zone_named(cells[zone_column]) for _, cells in rows} - {""}:
            zone = choose_zone(present, wanted_zone)
            rows = [row for row in rows if zone_named(row[1][zone_column]) in (zone, "")]
    for sequence_column in table.matching(_SEQUENCE):
        rows = [row for row in rows if _is_main_auction(table, row, sequence_column)]
    if not rows:
        raise NoDataError("it has no rows of the main auction (day-ahead sequence 1, or FCR tender 1)")

    timezone = table.timezone(default_timezone)
    unit = _unit(table, column, rows)
    found = _read_rows(table, column, rows, timezone, unit)
    found = replace(found, values=np.round(found.values * (unit.factor if unit else 1), 8))
    absurd = np.flatnonzero(np.abs(found.values) > MAX_PRICE)
    if len(absurd):
        raise FormatError(
            f"{table.notes.at(found.lines[absurd[0]])}: a price of {found.values[absurd[0]]:g} EUR is beyond "
            f"the limit of {MAX_PRICE:,}; check the value and the unit"
        )
    return PriceRows(found, unit, zone)


def _price_column(table: Table, wanted_zone: str | None) -> tuple[int, str | None]:
    headings = table.headings
    others = table.matching("|".join([_NOT_OURS, _ZONE, _SEQUENCE, _UNIT, _MINUTES]))
    columns = [n for n in table.matching(_PRICE) if n in table.value_columns and n not in others]
    if not columns:
        others += table.matching(_NOT_A_PRICE)
        columns = [n for n in table.numeric_columns() or table.value_columns if n not in others]
    if not columns:
        raise FormatError("it has no column of day-ahead or FCR prices; add one, or head it `price`")

    columns = [n for n in columns if not other_currency(headings[n])] or columns
    zones = {n: zone_in(headings[n]) for n in columns}
    present = {zone for zone in zones.values() if zone}
    if not present:  # ENTSO-E's old site names the zone in a heading of its own.
        present = {zone_named(heading) for heading in headings if heading.startswith("BZN|")}
    zone = choose_zone(present, wanted_zone) if present else None
    columns = [n for n in columns if zones[n] == zone] or columns
    for preferred in (table.matching(r"day.?ahead"), table.numeric_columns()):
        columns = [n for n in columns if n in preferred] or columns
    if len(columns) > 1:
        listed = ", ".join(quoted(headings[n]) if headings[n] else f"column {n + 1}" for n in columns[:8])
        raise FormatError(
            f"several columns could be the price ({listed}); keep one, or head only one `price`"
        )
    return columns[0], zone


def _is_main_auction(table: Table, row: Row, column: int) -> bool:
    line, cells = row
    match = re.fullmatch(r"(?:without|sequence|\s)*(\d*)(?:[.,]0*)?", cells[column].lower())
    if match is None:
        raise FormatError(
            f"{table.notes.at(line)}: {quoted(cells[column])} is not an auction's number, such as 1"
        )
    return match[1] in ("", "1")


def _unit(table: Table, column: int, rows: list[Row]) -> Unit | None:
    stated = {unit_in(table.headings[column])}
    for unit_column in table.matching(_UNIT):
        stated |= {unit_in(text) for text in {cells[unit_column] for _, cells in rows}}
    units = {unit for unit in stated if unit}
    if len(units) > 1:
        raise FormatError(f"it mixes {' and '.join(sorted(unit.value for unit in units))}; use one unit")
    if units:
        return units.pop()
    in_title = re.search(r"\S{1,20} ?(/|per |pro ) ?[mk]w\S*", table.title, re.IGNORECASE)
    return unit_in(in_title[0]) if in_title else None


def _read_rows(table: Table, column: int, rows: list[Row], timezone: tzinfo, unit: Unit | None) -> Rows:
    starts = TimeColumn(table.notes, timezone, 0 if table.day_first else None)
    ends = TimeColumn(table.notes, timezone)
    prices = NumberColumn(table.notes.row_word, table.sheet.dot_is_decimal)
    suffix = re.compile(r"\s?/\s?mwh$" if unit in (None, Unit.EUR_MWH) else "$", re.IGNORECASE)
    for line, cells in rows:
        start, end = table.times(cells)
        starts.add(line, start)
        prices.add(line, suffix.sub("", cells[column]))
        if table.has_ends:
            ends.add(line, end)
    values = prices.values(_LIKELY_PRICE)
    if np.isnan(values).all():
        raise NoDataError(f"the column {quoted(table.headings[column] or str(column + 1))} holds no price")
    starts_s, exists = starts.starts_s(~np.isnan(values))

    ends_s = None
    if table.has_ends:
        ends.order = starts.order
        ends_s = ends.ends_s()
        # An end of 00:00 beside the start's date is the next midnight.
        ends_s[(ends_s - starts_s <= -DAY_S // 2) & (ends_s - starts_s > -DAY_S)] += DAY_S
    for minutes_column in table.matching(_MINUTES)[:1]:
        ends_s = starts_s + 60 * np.array(
            [_minutes(table, line, cells[minutes_column]) for line, cells in rows], np.int64
        )
    return Rows(starts.lines, starts_s, values, ends_s)[exists]


def _minutes(table: Table, line: int, text: str) -> int:
    whole = re.fullmatch(r"(\d{1,4})([.,]0+)?", text)
    if whole is None:
        raise FormatError(f"{table.notes.at(line)}: {quoted(text)} is not a length in whole minutes")
    return int(whole[1])
