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
    "SE4": "10Y1001A1001A47J", "SI": "10YSI-ELES-----O", "SK": "10YSK-SEPS-----K", "SE1": "10Y1001A1001A44P",
    "SE2": "10Y1001A1001A45N", "NO3": "10YNO-3--------J", "NO4": "10YNO-4--------9", "NO5": "10Y1001A1001A48H",
    "EE": "10Y1001A1001A39I", "LV": "10YLV-1001A00074", "LT": "10YLT-1001A0008Q", "PT": "10YPT-REN------W",
    "GR": "10YGR-HTSO-----Y", "RO": "10YRO-TEL------P", "BG": "10YCA-BULGARIA-R", "HR": "10YHR-HEP------M",
    "RS": "10YCS-SERBIATSOV", "IE": "10Y1001A1001A59C", "GB": "10YGB----------A",
    "IT-Centre-North": "10Y1001A1001A70O", "IT-Centre-South": "10Y1001A1001A71M", "IT-South": "10Y1001A1001A788",
    "IT-Sardinia": "10Y1001A1001A74G", "IT-Sicily": "10Y1001A1001A75E", "IT-Calabria": "10Y1001C--00096J",
}  # fmt: skip
FCR_ZONES = ("DE-LU", "AT", "BE", "CH", "CZ", "DK1", "FR", "NL", "SI")
"""Those that buy FCR in the joint auction."""
AFRR_ZONES = ("DE-LU", "AT", "CZ")
"""Those whose aFRR results regelleistung.net publishes."""
_NAMES = {
    "DE-LU": "de, delu, deu, ger, germany, german, deutschland, allemagne, alemania, duitsland, tyskland, "
    "germania, germany luxembourg, deutschland luxemburg",
    "DE-AT-LU": "germany austria luxembourg, deutschland österreich luxemburg",
    "AT": "aut, austria, austrian, österreich, oesterreich, autriche",
    "BE": "bel, belgium, belgian, belgien, belgique, belgië",
    "BG": "bulgaria, bulgarien",
    "CH": "switzerland, swiss, schweiz, suisse, svizzera",
    "CZ": "cze, czech republic, czechia, tschechien",
    "DK1": "dk, denmark, dk west, denmark west",
    "DK2": "dk east, denmark east",
    "EE": "estonia, estland, eesti",
    "ES": "esp, spain, spanish, spanien, españa, espana, español, espanol, espagne, espanha",
    "FI": "finland, finnland, suomi",
    "FR": "fra, fre, france, french, frankreich, francia, frankrijk",
    "GB": "uk, great britain, united kingdom",
    "GR": "greece, griechenland",
    "HR": "croatia, kroatien",
    "HU": "hungary, ungarn",
    "IE": "sem, ie sem, ireland, irland",
    "IT": "pun, italy, italia, italien",
    "IT-North": "nord, it nord, northern italy, italy north, italien nord",
    "IT-Centre-North": "cnor, it cnor",
    "IT-Centre-South": "csud, it csud",
    "IT-South": "sud, it sud",
    "IT-Sardinia": "sard, it sard",
    "IT-Sicily": "sici, it sici",
    "IT-Calabria": "cala, it cala",
    "LT": "lithuania, litauen",
    "LV": "latvia, lettland",
    "NL": "nld, netherlands, dutch, niederlande, nederland, pays bas",
    "NO1": "oslo",
    "NO2": "kr sand, kristiansand",
    "NO3": "tr heim, trondheim",
    "NO4": "tromsø",
    "NO5": "bergen",
    "PL": "poland, polen, polska",
    "PT": "portugal, portuguese, portugués, português, portugues",
    "RO": "tel, romania, rumänien",
    "RS": "serbia, serbien",
    "SI": "slovenia, slowenien",
    "SK": "slovakia, slowakei",
    "SYS": "sys",
}
_NUMBERED = {
    "DK": "dk, denmark, dänemark, danmark",
    "NO": "no, norway, norwegen, norge",
    "SE": "se, sweden, schweden, sverige",
}


def _plain(text: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", text))


def _names(zone: str) -> list[str]:
    numbered = [f"{name} {zone[2]}" for name in _NUMBERED[zone[:2]].split(", ")] if zone[-1].isdigit() else []
    return [zone, EIC.get(zone, zone), *_NAMES.get(zone, zone).split(", "), *numbered]


_ZONE_OF = {_plain(name).lower(): zone for zone in EIC | _NAMES for name in _names(zone)}


def is_zone(name: str) -> bool:
    return zone_named(name) in _ZONE_OF.values()


@lru_cache(maxsize=256)
def zone_named(name: str) -> str:
    """The usual code for a zone's name, code or EIC. An unknown one stands for itself."""
    name = name.strip().removeprefix("BZN|")
    return _ZONE_OF.get(_plain(name).lower(), name.upper())


def zone_in(heading: str) -> str | None:
    """The zone that a heading mentions."""
    if stated := re.search(r"BZN\|([\w-]+)", heading):
        return zone_named(stated[1])
    text = f" {_plain(re.sub('(?i)nord.?pool|(?<=[a-z])_hr$', '', heading))} "
    text += re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text)
    # In running text, "at" and "de" are words, so a short code counts only in capitals.
    short = text if " " in heading else text.upper()
    found = [
        name
        for name in _ZONE_OF
        if (
            f" {name.upper()} " in short if len(name) <= 4 and name.isalpha() else f" {name} " in text.lower()
        )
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
