"""Figures as an owner reads them."""

import math

from controller.audit.fitting import Figure
from controller.times import iso


def amount(mega: float, unit: str) -> str:
    factor, prefix = _prefix(mega)
    return f"{_digits(factor * mega, factor * mega)} {prefix}{unit}"


def amounts(figure: Figure, unit: str) -> str:
    """Of a figure in millions of the unit, with its range."""
    factor, prefix = (1e6, "") if unit == "Ah" else _prefix(figure.value or figure.high)
    value, low, high = (
        _digits(factor * one, factor * figure.high) for one in (figure.value, figure.low, figure.high)
    )
    return f"{value} {prefix}{unit} ({low} to {high})"


def _prefix(mega: float) -> tuple[float, str]:
    return (1.0, "M") if mega >= 0.9995 else (1e3, "k") if mega >= 0.9995e-3 else (1e6, "")


def _digits(value: float, largest: float) -> str:
    """To the places that give the largest three digits, or four from 10 to 12, so that 9.87 keeps its own."""
    places = 2 - math.floor(math.log10(largest / 1.2)) if largest > 0 else 0
    return f"{round(value, places):,.{min(max(places, 0), 2)}f}"


def way(error: float) -> str:
    """An error is true less reported."""
    return "low" if error > 0 else "high"


def points(share: float, places: int = 1) -> str:
    number = f"{100 * abs(share):.{places}f}"
    return f"{number} point{'s' * (number != '1')}"


def point_range(figure: Figure, places: int = 1) -> str:
    """In the direction of the figure itself."""
    low, high = sorted(
        round(math.copysign(100, figure.value) * end, places) + 0 for end in (figure.low, figure.high)
    )
    return f"({low:.{places}f} to {high:.{places}f})"


def percent(share: float) -> str:
    return f"{100 * share:.0f} %"


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def day(at_s: float) -> str:
    return iso(at_s)[:10]


def minute(at_s: float) -> str:
    return iso(at_s)[:16].replace("T", " ")
