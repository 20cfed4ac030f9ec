"""Prices from a table: which rows count, and what unit their numbers have."""

import re
from dataclasses import dataclass
from datetime import tzinfo

import numpy as np

from controller.arrays import Floats
from controller.prices.days import BERLIN
from controller.prices.files.intervals import Rows
from controller.prices.files.units import Unit, is_unit, names_a_currency, unit_in
from controller.prices.zones import choose_zone, is_zone, zone_named
from controller.tables.content import FormatError, Limits, NoDataError, quoted
from controller.tables.head import words
from controller.tables.numbers import MISSING, NumberColumn, with_unit
from controller.tables.sheets import Block
from controller.tables.table import Table
from controller.tables.times.instants import DAY_FIRST

PRICE_LIMITS = Limits(size_mib=64, rows=400_000)
MAX_PRICE = 100_000
_LIKELY_PRICE = 10_000
_ZONE = (
    r"^((price|bidding|market|delivery) ?)?(area|zone|region)( ?(code|name|id))?$|"
    r"^(bzn|gebotszone|country|map ?code)$"
)
_SEQUENCE = r"^(sequence|tender number)$"
_UNIT = r"^((price|preis|value) ?)?(units?|einheit|unit[éàa]|unidad|eenheid|enhe[dt]|uom|currency|währung)$"
_MINUTES = r"^minutes$"
_CENTRAL_EUROPEAN = r"aufl.{1,2}sung|resolutions|settlementcapacity|type of reserves|\bomie\b"
"""SMARD, regelleistung.net and OMIE keep this time, whatever the market's calendar is."""


@dataclass(frozen=True)
class PriceRows:
    rows: Rows
    unit: Unit | None
    """As the table states it. The rows are in EUR/MWh or EUR/MW."""


class PriceTable:
    """A table's rows for one zone and the main auction."""

    def __init__(self, table: Table, wanted_zone: str | None, default_timezone: tzinfo) -> None:
        self.table, head = table, table.head
        numeric = table.numeric_columns()
        self.texts = {
            n: cells
            for n in table.value_columns
            if n not in numeric
            and (cells := {cell for cell in head.sample(n) if cell.lower() not in MISSING})
        }
        """The columns of text, each with the cells that it has near the top."""
        zones = [n for n in head.matching(_ZONE) if n in table.value_columns]
        zones = [n for n, cells in self.texts.items() if all(map(is_zone, cells))] + zones
        self._units = [n for n in head.matching(_UNIT) if n in table.value_columns]
        self._minutes = head.matching(_MINUTES)
        about = {*zones, *self._units, *self._minutes, *head.matching(_SEQUENCE)}
        self.candidates = [n for n in table.value_columns if n not in about]
        self.candidates = [n for n in self.candidates if n not in self.texts] or self.candidates

        self.body, self.zone = table.body(), None
        for column in zones[:1]:
            found = [zone_named(cell) for cell in self.body.column(column)]
            if present := set(found) - {""}:
                self.zone = choose_zone(present, wanted_zone)
                self.body = self.body[np.isin(found, [self.zone, ""])]
        for column in head.matching(_SEQUENCE):
            self.body = self.body[np.array(self._in_main_auction(column), bool)]
        if not len(self.body):
            raise NoDataError("it has no rows of the main auction (day-ahead sequence 1, or FCR tender 1)")

        signature = words(" ".join([*head.headings, head.title]))
        self._timezone = BERLIN if re.search(_CENTRAL_EUROPEAN, signature) else default_timezone
        if table.timeline.date in head.matching(r"^mtu\b") or "omie" in signature:
            table.timeline.usual_order = DAY_FIRST

    def _in_main_auction(self, column: int) -> list[bool]:
        main = []
        for line, cell in zip(self.body.lines, self.body.column(column), strict=True):
            match = re.fullmatch(r"(?:without|sequence|\s)*(\d*)(?:[.,]0*)?", cell.lower())
            if match is None:
                raise FormatError(
                    f"{self.table.notes.at(line)}: {quoted(cell)} is not an auction's number, such as 1"
                )
            main.append(match[1] in ("", "1"))
        return main

    def read(self, column: int, body: Block | None = None) -> PriceRows:
        """`body` is a part of the rows."""
        table, body = self.table, self.body if body is None else body
        values, unit = self._values(column, body)
        if np.isnan(values).all():
            raise NoDataError(
                f"the column {quoted(table.head.headings[column] or str(column + 1))} holds no price"
            )
        for row in np.flatnonzero(np.abs(values) > MAX_PRICE)[:1]:
            raise FormatError(
                f"{table.notes.at(body.lines[row])}: a price of {values[row]:g} EUR is beyond "
                f"the limit of {MAX_PRICE:,}; check the value and the unit"
            )
        times = table.timeline.intervals(body, ~np.isnan(values), self._timezone)
        ends_s = times.ends_s
        for minutes in self._minutes[:1]:
            ends_s = times.starts_s + 60 * np.array(
                list(map(self._length, body.lines, body.column(minutes))), np.int64
            )
        return PriceRows(Rows(body.lines, times.starts_s, values, ends_s)[times.exist], unit)

    def _values(self, column: int, body: Block) -> tuple[Floats, Unit | None]:
        """A unit may stand in the cell, in columns of its own, in the heading or in the title."""
        table, heading = self.table, self.table.head.headings[column]
        split = (with_unit(cell) for cell in body.column(column))
        cells = [
            (text, unit) if "/" in unit or "wh" in unit.lower() else (text + unit, "") for text, unit in split
        ]
        beside = [body.column(n) for n in self._unit_columns(column)]
        stated = [" ".join(texts).strip() for texts in zip([unit for _, unit in cells], *beside, strict=True)]
        in_heading = unit_in(heading) if not any(stated) or names_a_currency(heading) else None
        # A column may give only the currency, and the heading the rest.
        units = {
            text: unit_in(text) or unit_in(f"{text} {heading}") or self._title_unit() for text in set(stated)
        }
        found = {unit for unit in (*units.values(), in_heading) if unit}
        if len(found) > 1 and (in_heading or any(unit.per_mw for unit in found)):
            raise FormatError(f"it mixes {' and '.join(sorted(unit.value for unit in found))}; use one unit")
        usual = max(found, key=lambda unit: unit.factor, default=None)

        prices = NumberColumn(table.notes.row_word, table.usual_mark)
        for line, (text, _) in zip(body.lines.tolist(), cells, strict=True):
            prices.add(line, text)
        factors = {text: known.factor if (known := unit or usual) else 1 for text, unit in units.items()}
        values = prices.values(_LIKELY_PRICE / min(factors.values())) * [factors[text] for text in stated]
        return np.round(values, 8), usual

    def _unit_columns(self, column: int) -> list[int]:
        """Those headed as units, or whose cells are units. `load_unit` is another column's."""
        names = [words(heading) for heading in self.table.head.headings]
        others = tuple(f"{names[n]} " for n in self.candidates if n != column and names[n] != names[column])
        own = [n for n in self.texts if names[n].startswith(f"{names[column]} ")]
        found = [
            n for n, cells in self.texts.items() if all(is_unit(cell, of_energy=n in own) for cell in cells)
        ]
        headed = [n for n in self._units if self.texts.get(n) != {"MW"} or len(self._units) > 1]
        return [n for n in sorted({*found, *headed}) if n in own or not names[n].startswith(others)]

    def _title_unit(self) -> Unit | None:
        stated = re.search(r"\S{1,20} ?(/|per |pro ) ?[mk]w\S*", self.table.head.title, re.IGNORECASE)
        return unit_in(stated[0]) if stated else None

    def _length(self, line: int, text: str) -> int:
        whole = re.fullmatch(r"(\d{1,4})([.,]0+)?", text)
        if whole is None:
            raise FormatError(f"{self.table.notes.at(line)}: {quoted(text)} is not a length in whole minutes")
        return int(whole[1])
