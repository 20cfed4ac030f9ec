"""What a heading or a tag says about its measurement: the role that it could play, and its unit.

A name need not be known here. What it leaves open is settled by trying the column against the SOC.
"""

import math
import re
from dataclasses import dataclass
from enum import IntEnum, StrEnum

from controller.tables.head import words


class Role(StrEnum):
    TIME = "time"
    SOC = "soc"
    POWER = "power"
    VOLTAGE = "voltage"
    CURRENT = "current"
    CHARGE_POWER = "charge_power"
    DISCHARGE_POWER = "discharge_power"
    CHARGE_ENERGY = "charge_energy"
    DISCHARGE_ENERGY = "discharge_energy"
    CHARGE_LIMIT = "charge_limit"
    DISCHARGE_LIMIT = "discharge_limit"
    CELL_MAX = "cell_max"
    CELL_MIN = "cell_min"


class Fit(IntEnum):
    """Whether a name is the battery's."""

    DOUBTFUL = 0
    PLAIN = 1
    BATTERY = 2


@dataclass(frozen=True)
class Unit:
    base: str
    """W, V, A, Wh, Ah or %."""
    factor: float = 1.0

    def __str__(self) -> str:
        prefixes = {1e6: "M", 1e3: "k", 1: "", 1e-3: "m"}
        step = next((step for step in prefixes if self.factor >= 0.0099 * step), 1e-3)
        count = self.factor / step
        return f"{'' if math.isclose(count, 1) else f'{count:g} '}{prefixes[step]}{self.base}"


BASES = {
    Role.SOC: ("%", "Wh"),
    **dict.fromkeys([Role.POWER, Role.CHARGE_POWER, Role.DISCHARGE_POWER], ("W",)),
    **dict.fromkeys([Role.VOLTAGE, Role.CELL_MAX, Role.CELL_MIN], ("V",)),
    **dict.fromkeys([Role.CHARGE_ENERGY, Role.DISCHARGE_ENERGY], ("Wh",)),
    Role.CURRENT: ("A",),
    **dict.fromkeys([Role.CHARGE_LIMIT, Role.DISCHARGE_LIMIT], ("W", "A", "%")),
}
"""The units that each role can have."""
CHARGING, DISCHARGING = (Role.CHARGE_POWER, Role.CHARGE_ENERGY), (Role.DISCHARGE_POWER, Role.DISCHARGE_ENERGY)
FLOWING = Role.POWER, Role.CURRENT, *CHARGING, *DISCHARGING
OPTIONAL = Role.CHARGE_LIMIT, Role.DISCHARGE_LIMIT, Role.CELL_MAX, Role.CELL_MIN

_PREFIXES = {"": 1, "k": 1e3, "kilo": 1e3, "mega": 1e6, "milli": 1e-3}
_SPELLINGS = {"Wh": "wh", "Ah": "ah", "W": "w|watts?", "V": "v|volts?|vdc", "A": "a|amps?|amperes?|adc"}
_UNIT = re.compile(rf"(\d*\.?\d+)? ?(k|m|kilo|mega|milli)?({'|'.join(_SPELLINGS.values())})", re.IGNORECASE)

_SOC = r"soc(?![a-z])|state ?of ?(charge|energy)|\bsoe\b|lade(zu)?stand"
_POWER = r"power|\bpwr\b|leistung|\bp ?(bat\w*|ac|dc|act|ist|ess|bess)?\b"
_ENERGY = r"energ"
_VOLTAGE = r"volt|spannung|tensi[oó]n|spanning|\b[uv] ?(bat\w*|dc|pack)\b|^[uv]$"
_CURRENT = r"(?<!oc)curr(?!ency)|strom|courant|corr?i?ente|\bi ?(bat\w*|dc|pack)\b|^i$"
_DISCHARGE = (
    r"dis ?cha?r?g|dischg|\bdchg|\bdsg|entlad|d[ée]charge|descarga|scarica|ontla|\bdcl\b|\bout(put)?\b"
)
_CHARGE = r"cha?r?g|\blade|\bbelad|carga|carica|\bopla|\bccl\b|\bin(put)?\b(?! ([km]?[wav]|watt)\b)"
_LIMIT = r"\blim|limit|max|allow|avail|permi|grenz|zulässig|\b[cd]cl\b"
_CELL = r"cell|zell|celda"
_BATTERY = r"bat|akku|accu|\bb?ess\b|bms|storage|speicher|\bpack\b|\bpcs\b"
_NOT_MEASURED = (
    r"set ?point|\bsp\b|\bset\b|soll|target|command|\bcmd\b|request|schedul|forecast|\bref\b|\blim|limit|\brated|"
    r"nominal|\b(min|max)(imum)?\b|cut ?off|threshold|alarm|reserve|\b(sold|held|called)\b|avail|\bfcr\b|frr\b"
)
_OTHER_QUANTITY = (
    r"temp|°|reactive|apparent|blind|schein|factor|\b[km]?var?\b|freq|\bsoh\b|health|\b(id|index|no|nr)$"
)
_OTHER_DEVICE = (
    r"\bpv|solar|mppt|grid|netz|load|house|haus|home|consum|verbrauch|\baux|hvac|\bev\b|\bcar\b|phone|wallbox|"
    r"\bl ?[123]\b|phase|\btrue\b|estimat"
)


def parse_unit(text: str) -> Unit | None:
    """For text that is only a unit, such as `kW`, `0.1 A` or `%`. A small m is mega before W, unless W is capital."""
    text = text.strip()
    if text.lower() in ("%", "pct", "percent", "prozent"):
        return Unit("%")
    match = _UNIT.fullmatch(text)
    if match is None:
        return None
    base = next(base for base, spellings in _SPELLINGS.items() if re.fullmatch(spellings, match[3].lower()))
    prefix = (match[2] or "").lower()
    if prefix == "m":
        prefix = "mega" if base.startswith("W") and not text.endswith(("mW", "mWh")) else "milli"
    return Unit(base, float(match[1] or 1) * _PREFIXES[prefix])


def unit_in(name: str) -> Unit | None:
    """The unit in a name's brackets, or at its end."""
    last = re.split(r"[\s_/]|(?<!\d)\.|(?<=[a-z]{3})(?=k?[A-Z]\w?h?$|%)", name.strip())[-1]
    for text in (*reversed(re.findall(r"[(\[]([^()\[\]]{1,12})[)\]]", name)), last.lstrip("0123456789")):
        if unit := parse_unit(text):
            return unit
    return None


def says_energy(name: str) -> bool:
    return re.search(_ENERGY, words(name)) is not None


def role_of(name: str, unit: Unit | None) -> tuple[Role | None, Fit] | None:
    """None if the name rules out every role. The role is None if the name leaves it open."""
    text, base = words(re.sub(r"(?<=[A-Za-z])(?=\d)", " ", name)), unit.base if unit else None

    def says(pattern: str) -> bool:
        return re.search(pattern, text) is not None

    if says(_OTHER_QUANTITY) or base == "Ah":
        return None
    fit = Fit.BATTERY if says(_BATTERY) else Fit.PLAIN
    fit = Fit.DOUBTFUL if says(_OTHER_DEVICE) and not says(r"(home|haus) ?(bat|akku|speicher)") else fit
    if says(_SOC):
        return None if says(_NOT_MEASURED) else (Role.SOC, Fit.DOUBTFUL if says(_CELL) else fit)
    if says(_CELL) or says(r"\b[uv] ?(max|min)\b"):
        highest, lowest = says(r"max|high|höchst"), says(r"min|low|niedrig")
        return (Role.CELL_MAX if highest else Role.CELL_MIN, Fit.PLAIN) if highest != lowest else None

    discharge = says(_DISCHARGE)
    charge = re.search(_CHARGE, re.sub(_DISCHARGE, " ", text)) is not None
    is_power = says(_POWER) or base == "W"
    if base == "Wh" or (says(_ENERGY) and not is_power and base is None):
        if charge == discharge:  # The energy that is available is the SOC in other units.
            return None if re.search(_NOT_MEASURED, text.replace("avail", "")) else (None, fit)
        return None if says(_NOT_MEASURED) else (Role.CHARGE_ENERGY if charge else Role.DISCHARGE_ENERGY, fit)
    is_voltage = not is_power and (says(_VOLTAGE) or base == "V")
    if says(_LIMIT) and charge != discharge and not is_voltage:
        fit = Fit.BATTERY if is_power else Fit.PLAIN
        return Role.CHARGE_LIMIT if charge else Role.DISCHARGE_LIMIT, fit
    if says(_NOT_MEASURED):
        return None
    if base == "%":
        return None, fit
    if is_power:
        return (
            Role.POWER if charge == discharge else Role.CHARGE_POWER if charge else Role.DISCHARGE_POWER
        ), fit
    if is_voltage or says(_CURRENT) or base == "A":
        return Role.VOLTAGE if is_voltage else Role.CURRENT, Fit.DOUBTFUL if says(r"\bac\b") else fit
    return None, fit
