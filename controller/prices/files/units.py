"""The unit that a heading states."""

import re
from enum import Enum

from controller.tables.content import FormatError, quoted
from controller.tables.head import words

_OTHER_CURRENCY = r"\b(usd|gbp|chf|dkk|sek|nok|pln|czk|huf|ron|bgn|uah|kr|øre|öre|rp)\b|[$£]|\bp/kwh"


class Unit(Enum):
    EUR_MWH = "EUR/MWh"
    EUR_KWH = "EUR/kWh"
    CENT_KWH = "ct/kWh"
    EUR_MW_BLOCK = "EUR/MW per block"
    EUR_MW_HOUR = "EUR/MW/h"

    @property
    def per_mw(self) -> bool:
        return self in (Unit.EUR_MW_BLOCK, Unit.EUR_MW_HOUR)

    @property
    def factor(self) -> float:
        return {Unit.EUR_KWH: 1000, Unit.CENT_KWH: 10}.get(self, 1)


def names_a_currency(text: str) -> bool:
    return bool(
        re.search(r"\beur|[€¢]|\b(c|ct|cts|cents?)\b ?(/|per |pro )? ?[mk]wh", words(text))
    ) or other_currency(text)


def is_unit(cell: str, *, of_energy: bool) -> bool:
    """Whether a cell holds a currency, alone or per something. `of_energy` lets a bare kWh or MWh count too."""
    bare = re.fullmatch(r"(?i)[a-z]{3}|euro|[€$£]|.{1,12}(/|[ _]per[ _]) ?\(?[mk]w.{0,12}", cell)
    return bool(bare and names_a_currency(cell)) or (of_energy and cell.lower() in ("kwh", "mwh"))


def other_currency(text: str) -> bool:
    return bool(re.search(_OTHER_CURRENCY, words(text)))


def unit_in(text: str) -> Unit | None:
    if other_currency(text):
        raise FormatError(f"{quoted(text)} is not in euros; convert the prices to EUR")
    plain = " ".join(re.findall(r"[a-z]+|\d+|¢", words(text)))
    cents = re.search(r"\b(c|ct|cts|snt|(euro?)?(cents?|ct))\b|¢", plain)
    if re.search(r"kwh\b", plain):
        if not cents and not re.search("eur|€", text.lower()):
            raise FormatError(f"{quoted(text)} does not say if it is EUR/kWh or ct/kWh; write one of them")
        return Unit.CENT_KWH if cents else Unit.EUR_KWH
    if re.search(r"\bkw\b|\bgwh?\b", plain) or (cents and (cents[0] != "c" or "mw" in plain)):
        raise FormatError(f"{quoted(text)} is not a known unit; use {', '.join(unit.value for unit in Unit)}")
    if re.search(r"mwh\b", plain):
        return Unit.EUR_MWH
    if re.search(
        r"\bmw (and |und |per |pro |je )?(h|hr|hour|stunde)\b|\b(per hour|pro stunde|je stunde)\b", plain
    ):
        return Unit.EUR_MW_HOUR
    return Unit.EUR_MW_BLOCK if re.search(r"\bmw\b|\bblock\b", plain) else None
