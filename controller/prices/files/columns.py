"""Which column of a table holds the price. Where two could, the user is asked and nothing is guessed."""

import re
from enum import IntEnum

from controller.prices.files.units import names_a_currency, other_currency
from controller.prices.markets import Market
from controller.prices.zones import DEFAULT_ZONE, choose_zone, zone_in, zone_named
from controller.tables.content import FormatError, quoted
from controller.tables.head import words
from controller.tables.table import Table

_PRICE = (
    r"price|preis|prix|prijs|\bpris|pris\b|precio|preço|prezzo|\bcena|hinta|\bpre[tț]\b|"
    r"/ ?[mk]wh|\b(eur|ct) [mk]wh"
)
_DAY_AHEAD = r"day.?ahead|\bda[ma]?\b"
_MARKET = rf"{_DAY_AHEAD}|auction|auktion|spot|epex|nord.?pool|\bmcp\b|\bfcr\b"
_OTHER_MARKET = (
    r"intraday|\bida? ?\d|anrainer|neighbour|emission|allowance|\bco2\b|\beua\b|volume|imbalance|rebap|"
    r"ausgleichs|\b(gas|coal|oil)\b|[am] ?frr"
)
_QUANTITY = (
    r"\b([mkg]wh?|m?hz|hour|stunde|minutes|pv|soc)\b|frequen|load|last\b|demand|consum|consomm|verbrauch|verbruik|"
    r"forbrug|förbruk|kulutus|carga|carico|belasting|generat|generac|erzeug|produ[ckz]|wind|solar|renewable|"
    r"temperat|flow|surplus|quantit|menge"
)
_FORECAST = r"forecast|prognos|predict|prévis|previs|estimate"


class _Sign(IntEnum):
    """How strongly a heading says that its column holds prices."""

    AGAINST = 0
    NONE = 1
    WEAK = 2
    CLEAR = 3


def _sign(heading: str) -> _Sign:
    text = words(heading)
    if re.search(_OTHER_MARKET, text):
        return _Sign.AGAINST
    if re.search(_PRICE, text):
        return _Sign.CLEAR
    if names_a_currency(heading):
        return _Sign.CLEAR if re.search(rf"{_MARKET}|\bmw\b", text) else _Sign.WEAK
    in_a_market = re.search(_MARKET, text)
    if re.search(_QUANTITY, text) or (re.search(r"\b(power|energ\w+|leistung)\b", text) and not in_a_market):
        return _Sign.AGAINST
    if not in_a_market and not zone_in(heading):
        return _Sign.NONE
    # "Day-ahead" alone is a price. "Day-ahead" with a word that we do not know may be anything.
    rest = re.sub(_MARKET, "", text).strip(" ()[]-")
    return _Sign.CLEAR if in_a_market and (not rest or zone_named(rest) == zone_in(heading)) else _Sign.WEAK


def named_column(table: Table, heading: str) -> int:
    headings = table.head.headings
    for column in table.value_columns:
        if words(headings[column]) == words(heading):
            return column
    raise FormatError(f"it has no column {quoted(heading)}, only {listed(table, table.value_columns)}")


def price_column(
    table: Table, candidates: list[int], market: Market | None, wanted_zone: str | None
) -> tuple[int, str | None]:
    """The column, and its zone if the headings name one."""
    headings = table.head.headings
    others = table.head.matching(_DAY_AHEAD + r"|[mk]wh" if market is Market.FCR else r"\bfcr\b")
    candidates = [n for n in candidates if n not in others] or candidates
    signs = {n: _sign(headings[n]) for n in candidates}
    best = max(signs.values(), default=_Sign.AGAINST)
    if best is _Sign.AGAINST:
        raise FormatError("it has no column of prices; add one, or head it `price`")
    # A heading that we do not know may be a zone like its neighbours.
    least = (
        _Sign.NONE if best is _Sign.WEAK and not any(names_a_currency(headings[n]) for n in signs) else best
    )
    columns = [n for n in candidates if signs[n] >= least]
    columns = [n for n in columns if not other_currency(headings[n])] or columns
    columns, zone = of_zone(table, columns, wanted_zone)
    actual = [n for n in columns if n not in table.head.matching(_FORECAST)]
    for preferred in (
        actual,
        table.head.matching(_DAY_AHEAD) if best is _Sign.CLEAR else [],
        table.numeric_columns(),
    ):
        columns = [n for n in columns if n in preferred] or columns
    if len(columns) > 1:
        raise FormatError(
            f"several columns could be the price ({listed(table, columns)}); "
            "choose with prices.column or --column, or keep only one"
        )
    return columns[0], zone


def of_zone(table: Table, columns: list[int], wanted_zone: str | None) -> tuple[list[int], str | None]:
    """Those of the columns that are for the wanted zone, or else for DE-LU, or for the only zone there is."""
    headings = table.head.headings
    zones = {n: zone_in(headings[n]) for n in columns}
    if wanted_zone:
        code = zone_named(wanted_zone)
        zones |= {
            n: code
            for n in columns
            if not zones[n] and code in re.split(r"[\s_()\[\]]+", headings[n].upper())
        }
    present = {zone for zone in zones.values() if zone}
    if not present:  # ENTSO-E's old site names the zone in a heading of its own.
        present = {zone_named(heading) for heading in headings if heading.startswith("BZN|")}
        return columns, choose_zone(present, wanted_zone) if present else None
    if wanted_zone is None and len(present) == 1 and DEFAULT_ZONE not in present and None in zones.values():
        return columns, None
    zone = choose_zone(present, wanted_zone)
    return [n for n in columns if zones[n] == zone], zone


def listed(table: Table, columns: list[int]) -> str:
    headings = table.head.headings
    return ", ".join(quoted(headings[n]) if headings[n] else f"column {n + 1}" for n in columns[:12])
