"""Bidding zones, and the names that exports give them."""

import re
from collections.abc import Collection
from functools import lru_cache

from controller.tables.content import FormatError

DEFAULT_ZONE = "DE-LU"
EIC = {
    "DE-LU": "10Y1001A1001A82H", "DE-AT-LU": "10Y1001A1001A63L", "AT": "10YAT-APG------L",
    "BE": "10YBE----------2", "CH": "10YCH-SWISSGRIDZ", "CZ": "10YCZ-CEPS-----N", "DK1": "10YDK-1--------W",
    "DK2": "10YDK-2--------M", "ES": "10YES-REE------0", "FI": "10YFI-1--------U", "FR": "10YFR-RTE------C",
    "HU": "10YHU-MAVIR----U", "IT-North": "10Y1001A1001A73I", "NL": "10YNL----------L",
    "NO1": "10YNO-1--------2", "NO2": "10YNO-2--------T", "PL": "10YPL-AREA-----S", "SE3": "10Y1001A1001A46L",
    "SE4": "10Y1001A1001A47J", "SI": "10YSI-ELES-----O", "SK": "10YSK-SEPS-----K",
}  # fmt: skip
FCR_ZONES = ("DE-LU", "AT", "BE", "CH", "CZ", "DK1", "FR", "NL", "SI")
"""Those that buy FCR in the joint auction."""
_NAMES = {
    "DE-LU": "de, delu, germany, deutschland, germany luxembourg, deutschland luxemburg",
    "DE-AT-LU": "germany austria luxembourg, deutschland österreich luxemburg",
    "AT": "austria, österreich",
    "BE": "belgium, belgien",
    "CH": "switzerland, schweiz",
    "CZ": "czech republic, czechia, tschechien",
    "DK1": "dk, denmark, denmark 1, dänemark 1",
    "DK2": "denmark 2, dänemark 2",
    "ES": "spain, spanien",
    "FI": "finland, finnland",
    "FR": "france, frankreich",
    "HU": "hungary, ungarn",
    "IT-North": "northern italy, italien nord",
    "NL": "netherlands, niederlande",
    "NO2": "norway 2, norwegen 2",
    "PL": "poland, polen",
    "SE4": "sweden 4, schweden 4",
    "SI": "slovenia, slowenien",
    "SK": "slovakia, slowakei",
}


def _plain(text: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", text))


_ZONE_OF = {
    _plain(name).lower(): zone
    for zone, code in EIC.items()
    for name in (zone, code, *_NAMES.get(zone, zone).split(", "))
}


@lru_cache(maxsize=256)
def zone_named(name: str) -> str:
    """The usual code for a zone's name, code or EIC. An unknown one stands for itself."""
    name = name.strip().removeprefix("BZN|")
    return _ZONE_OF.get(_plain(name).lower(), name.upper())


def zone_in(heading: str) -> str | None:
    """The zone that a heading mentions."""
    if stated := re.search(r"BZN\|([\w-]+)", heading):
        return zone_named(stated[1])
    text = f" {_plain(heading)} "
    # In running text, "at" and "de" are words.
    short = text if " " in heading else text.upper()
    found = [
        name
        for name in _ZONE_OF
        if (f" {name} " in text.lower() if len(name) > 2 else f" {name.upper()} " in short)
    ]
    return _ZONE_OF[max(found, key=len)] if found else None


def choose_zone(present: Collection[str], wanted: str | None) -> str:
    """The wanted zone; with no wish, the only one there is, or else DE-LU."""
    if wanted is None and len(present) == 1:
        return next(iter(present))
    zone = zone_named(wanted or DEFAULT_ZONE)
    if zone not in present:
        listed = ", ".join(name[:20] for name in sorted(present)[:30])
        raise FormatError(
            f"it has no prices for {zone}, only for {listed}; choose with prices.zone or --zone"
        )
    return zone
