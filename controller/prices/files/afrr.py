"""Find the four series of aFRR capacity prices in a table: up and down, each as average and marginal price.

Direction and statistic may each stand in the headings or in a column of their own.
"""

import re
from dataclasses import dataclass

import numpy as np

from controller.prices.files.columns import listed, of_zone
from controller.prices.files.price_table import PriceTable
from controller.tables.content import FormatError
from controller.tables.head import words
from controller.tables.sheets import Block

_DIRECTIONS = {
    "up": r"\b(pos|positi(ve?|f)|up(wards?)?|hausse|subir|op)\b|afrr ?\+|^\+$",
    "down": r"\b(neg|negati(ve?|f)|down(wards?)?|dn|baisse|bajar|af)\b|afrr ?-(?!\w)",
}
_STATISTICS = {
    "average": r"\b(average|avg|mean|mittel\w*|mittlere\w*|durchschn\w*|moyen\w*)",
    "marginal": r"\b(marginal|marg\b|max|highest|grenz|clearing)",
}
_NO_CAPACITY_PRICE = (
    r"\b(min|minimum|lowest|volume|demand|import|export|offered|allocated|energy|arbeits\w*|m?fcr|mfrr)\b"
)
_RESERVES = r"[am]frr|fcr|[psm]rl"
ONE_PRICE = "aFRR {} has one price only; took it as both average and marginal"


@dataclass(frozen=True)
class Place:
    """Where a series stands in the table."""

    column: int
    body: Block


def _which(patterns: dict[str, str], text: str) -> str | None:
    found = [name for name, pattern in patterns.items() if re.search(pattern, words(text))]
    return found[0] if len(found) == 1 else None


def _telling_column(prices: PriceTable, patterns: dict[str, str]) -> int | None:
    """The column each of whose cells matches one of the patterns."""
    head = prices.table.head
    samples = {n: set(head.sample(n)) - {""} for n in range(head.width)}
    telling = (
        n
        for n, cells in samples.items()
        if cells and np.mean([bool(_which(patterns, c)) for c in cells]) > 0.6
    )
    return next(telling, None)


def is_afrr(prices: PriceTable) -> bool:
    headings = [prices.table.head.headings[n] for n in prices.candidates]
    directions = {
        _which(_DIRECTIONS, heading) for heading in headings if not re.search("fcr", heading.lower())
    }
    named = any("afrr" in heading.lower() for heading in headings) and len(directions - {None}) > 0
    return named or directions >= set(_DIRECTIONS) or _telling_column(prices, _DIRECTIONS) is not None


def find_afrr(prices: PriceTable, wanted_zone: str | None) -> tuple[dict[str, Place], str | None]:
    """By the names of `Market.AFRR.columns`, and with the zone. A direction that the table lacks is left out."""
    table, headings = prices.table, prices.table.head.headings
    columns = [n for n in prices.candidates if n not in table.head.matching(_NO_CAPACITY_PRICE)]
    if not columns or not (is_afrr(prices) or any(_which(_DIRECTIONS, headings[n]) for n in columns)):
        raise FormatError(
            "it has no aFRR capacity prices; expected columns such as pos_average_eur_mw_h, pos_marginal_eur_mw_h, "
            "neg_average_eur_mw_h and neg_marginal_eur_mw_h, or regelleistung.net's results for the capacity market"
        )
    columns = [n for n in columns if _which(_STATISTICS, headings[n])] or columns
    columns, zone = of_zone(table, columns, wanted_zone)
    places: dict[str, Place] = {}
    for direction in _DIRECTIONS:
        own, rows = _narrowed(prices, columns, _afrr_rows(prices), _DIRECTIONS, direction)
        found = {}
        for statistic in _STATISTICS:
            fitting, body = _narrowed(prices, own, rows, _STATISTICS, statistic)
            if len(fitting) > 1:
                raise FormatError(
                    f"several columns could be the {statistic} price of aFRR {direction} ({listed(table, fitting)}); "
                    "keep one"
                )
            if fitting and len(body):
                found[statistic] = Place(fitting[0], body)
        if not found:
            table.notes.warnings.append(f"it has no prices for aFRR {direction}, so none of that is bid")
            continue
        average, marginal = (found.get(name) or next(iter(found.values())) for name in _STATISTICS)
        if average.column == marginal.column and average.body is marginal.body:
            table.notes.warnings.append(ONE_PRICE.format(direction))
        places |= {f"{direction}_average": average, f"{direction}_marginal": marginal}
    return places, zone


def _afrr_rows(prices: PriceTable) -> Block:
    """regelleistung.net's workbook for mFRR looks the same, but for the column that names the reserve."""
    for column, cells in prices.texts.items():
        if all(re.fullmatch(_RESERVES, cell.lower()) for cell in cells):
            ours = np.isin([cell.lower() for cell in prices.body.column(column)], ["afrr", "srl"])
            if not ours.any():
                raise FormatError(f"its prices are for {' and '.join(sorted(cells))}, not for aFRR")
            return prices.body[ours]
    return prices.body


def _narrowed(
    prices: PriceTable, columns: list[int], body: Block, patterns: dict[str, str], name: str
) -> tuple[list[int], Block]:
    """The columns and the rows that are for one of the patterns. All of them, if the table does not say."""
    told = {n: _which(patterns, prices.table.head.headings[n]) for n in columns}
    if any(told.values()):
        return [n for n in columns if told[n] == name], body
    column = _telling_column(prices, patterns)
    if column is None:
        return columns, body
    return columns, body[np.array([_which(patterns, cell) == name for cell in body.column(column)], bool)]
