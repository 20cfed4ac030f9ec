"""ENTSO-E's day-ahead price document (A44), and the acknowledgement that comes in its place."""

import io
import math
import re
from collections.abc import Iterator
from datetime import datetime
from xml.etree.ElementTree import Element, ParseError

import numpy as np

from controller.market.series import PriceSeries
from controller.prices.files.price_table import MAX_PRICE, PRICE_LIMITS
from controller.prices.zones import choose_zone, zone_named
from controller.tables.content import MAX_DEPTH, FormatError, NoDataError, quoted
from controller.tables.times.instants import Notes
from controller.tables.times.stamps import parse_stamp
from controller.times import HOUR_S, iso

QUARTER_HOURS_SINCE_S = datetime.fromisoformat("2025-10-01T00:00+02:00").timestamp()
MAX_TAGS = 1_000_000
"""Two years of quarter hours with both of DE-LU's auctions."""
_RESOLUTIONS_S = {"PT15M": 900, "PT30M": 1800, "PT60M": HOUR_S, "PT1H": HOUR_S}
_SEQUENCE = "classificationSequence_AttributeInstanceComponent.position"


class RejectedError(FormatError):
    """ENTSO-E sent a refusal in place of prices."""


def read_document(text: bytes, wanted_zone: str | None, notes: Notes) -> tuple[PriceSeries, str]:
    root = _parse(text)
    if root.tag == "Acknowledgement_MarketDocument":
        # "No data" and a bad token share one code, so only the text tells them apart.
        reason = " ".join(root.findtext("Reason/text", "no reason given").split())
        if "no matching data" in reason.lower():
            raise NoDataError(f"ENTSO-E has no prices for this request: {reason[:200]!r}")
        raise RejectedError(f"ENTSO-E refused the request: {reason[:200]!r}")
    if root.tag != "Publication_MarketDocument" or _text(root, "type", "A44") != "A44":
        raise FormatError(f"this {quoted(root.tag)} document is not ENTSO-E's day-ahead prices (A44)")

    by_zone: dict[str, list[Element]] = {}
    for element in root.findall("TimeSeries"):
        by_zone.setdefault(zone_named(_text(element, "in_Domain.mRID")), []).append(element)
    if not by_zone:
        raise NoDataError("the document has no TimeSeries")
    zone = choose_zone(by_zone, wanted_zone)
    coupled = [
        element
        for element in by_zone[zone]
        if _text(element, _SEQUENCE, "1") == "1"
        and _text(element, "contract_MarketAgreement.type", "A01") == "A01"
    ]
    series = _merge(coupled, notes)
    if not len(series):
        raise NoDataError("it has no prices of the coupled day-ahead auction (contract A01, sequence 1)")
    return series, zone


def _parse(text: bytes) -> Element:
    """The tree without namespaces, which differ between versions of the same document."""
    from defusedxml import DefusedXmlException
    from defusedxml.ElementTree import iterparse

    if text.count(b"<") > MAX_TAGS:
        raise FormatError(f"over the limit of {MAX_TAGS:,} XML tags; use a shorter span")
    depth = 0
    try:
        for event, element in iterparse(
            io.StringIO(text.decode().lstrip()), ("start", "end"), forbid_dtd=True
        ):
            depth += 1 if event == "start" else -1
            if depth > MAX_DEPTH:
                raise FormatError(f"nested deeper than the limit of {MAX_DEPTH} levels")
            element.tag = element.tag.rpartition("}")[2]
    except DefusedXmlException:
        raise FormatError("a web page, or XML with a DOCTYPE, which no price document has") from None
    except ParseError as error:
        raise FormatError(f"not valid XML: {error}") from None
    root: Element = element
    return root


def _merge(elements: list[Element], notes: Notes) -> PriceSeries:
    by_step: dict[int, dict[int, float]] = {}
    points = (point for element in elements for point in _points(element))
    for count, (start_s, step_s, price) in enumerate(points):
        if count == PRICE_LIMITS.rows:
            raise PRICE_LIMITS.too_long()
        if (other := by_step.setdefault(step_s, {}).setdefault(start_s, price)) != price:
            raise FormatError(f"two prices for {iso(start_s)}, {other:g} and {price:g}; keep one TimeSeries")

    # Where resolutions overlap, the coupled auction's is the hour until October 2025, and then the quarter.
    before, since = PriceSeries.of(), PriceSeries.of()
    for step_s, prices in sorted(by_step.items()):
        starts_s = np.array(sorted(prices))
        series = PriceSeries.of(starts_s, starts_s + step_s, [prices[start_s] for start_s in starts_s])
        before = before.updated(series.between(0, QUARTER_HOURS_SINCE_S))
        since = series.between(QUARTER_HOURS_SINCE_S, 2**40).updated(since)
    merged = before.updated(since)
    if len(merged) < sum(map(len, by_step.values())):
        notes.warnings.append("resolutions overlap; took hours before October 2025 and quarter hours since")
    return merged


def _points(element: Element) -> Iterator[tuple[int, int, float]]:
    """Start, length and price."""
    unit = f"{_text(element, 'currency_Unit.name', 'EUR')}/{_text(element, 'price_Measure_Unit.name', 'MWH')}"
    if unit.upper() != "EUR/MWH":
        raise FormatError(f"its prices are in {quoted(unit)}, not EUR/MWh")
    curve = _text(element, "curveType", "A01")
    if curve not in ("A01", "A03"):
        raise FormatError(f"the curve type {quoted(curve)} is neither A01 nor A03")
    for period in element.findall("Period"):
        start_s, end_s = _instant(period, "timeInterval/start"), _instant(period, "timeInterval/end")
        step_s = _RESOLUTIONS_S.get(_text(period, "resolution"))
        if step_s is None or start_s % step_s or end_s % step_s:
            raise FormatError(f"the period from {iso(start_s)} is not in whole units of 15, 30 or 60 minutes")
        steps = (end_s - start_s) // step_s
        prices = _prices_by_position(period, steps, f"the period from {iso(start_s)}")
        positions = sorted(prices)
        for position, following in zip(positions, [*positions[1:], steps + 1], strict=False):
            # A03 leaves out a point that repeats the one before.
            for repeated in range(position, following if curve == "A03" else position + 1):
                yield start_s + (repeated - 1) * step_s, step_s, prices[position]


def _prices_by_position(period: Element, steps: int, name: str) -> dict[int, float]:
    prices: dict[int, float] = {}
    for point in period.findall("Point"):
        position, amount = _text(point, "position"), _text(point, "price.amount")
        if (
            not re.fullmatch(r"\d{1,9}", position)
            or not 1 <= int(position) <= steps
            or int(position) in prices
        ):
            raise FormatError(f"{name}: position {quoted(position)} is repeated or outside 1 to {steps}")
        price = float(amount) if re.fullmatch(r"[+-]?(\d+(\.\d*)?|\.\d+)", amount) else math.inf
        if abs(price) > MAX_PRICE:
            raise FormatError(f"{name}, position {position}: {quoted(amount)} is not a price")
        prices[int(position)] = price
    return prices


def _text(element: Element, path: str, default: str | None = None) -> str:
    text = (element.findtext(path) or "").strip() or default
    if text is None:
        raise FormatError(f"a {element.tag} has no {path}")
    return text


def _instant(period: Element, path: str) -> int:
    stamp = parse_stamp(_text(period, path))
    if stamp is None or stamp.walls_s[0] is None or stamp.offset_s is None or len(set(stamp.walls_s)) > 1:
        raise FormatError(f"{path} is {quoted(_text(period, path))}, not a time such as 2024-06-01T22:00Z")
    return stamp.walls_s[0] - stamp.offset_s
