"""Read a trader's awards and positions. Whether they can be true is for `market.review` to say."""

import re
import unicodedata
from collections.abc import Sequence
from datetime import tzinfo

from controller.config.reserves import RESERVES, Product
from controller.config.service import STATEMENT_DAYS
from controller.market.deals import QUARTER_S, Position, Version, price_unit, quarters_of
from controller.market.review import Award, Notice, Refused
from controller.tables.content import FormatError, Limits, NoDataError, quoted
from controller.tables.records import Layout, Record, read_records
from controller.times import DAY_S, iso

LIMITS = Limits(size_mib=1, rows=4000)
LONGEST_ID = 100
LONGEST_POSITION_DAYS = 35
MOST_QUARTERS = 20_000
"""That the positions of one message cover, added up."""
LARGEST_MW, LARGEST_PRICE = 1e5, 1e7

_OURS = {
    *("market", "start", "end", "side", "size_mw", "limit_price", "price_unit", "gate", "results"),
    *("synthetic_prices", "status", "shadow", "versions"),
}
"""A trader may send our own listings back, filled in."""
AWARDS = Layout("awards", ("id", "awarded_mw"), ("price", "correction"), ("awarded_mw", "price"), _OURS)
POSITIONS = Layout(
    "positions",
    ("id", "market", "start", "end", "side", "size_mw"),
    ("price", "correction"),
    ("size_mw", "price"),
    {"price_unit", "versions"},
)
EXAMPLES = {
    "awards": '{"awards": [{"id": "fcr-20240601T2200Z", "awarded_mw": 5}]}',
    "positions": '{"positions": [{"id": "T-17", "market": "intraday", "start": "2024-06-01T16:00:00Z", '
    '"end": "2024-06-01T17:00:00Z", "side": "sell", "size_mw": 2}]}',
}
_MARKETS = {product.replace("_", ""): product for product in Product}
_SIGNS = {"sell": 1, "buy": -1}


def parse_message(raw: bytes, layouts: Sequence[Layout], zone: tzinfo, now_s: float) -> list[Notice]:
    """`zone` is for times with no offset. Raises Refused."""
    try:
        records = read_records(raw, layouts, LIMITS)
        notices = [_award(r) if r.layout is AWARDS else _position(r, zone, now_s) for r in records]
    except NoDataError as error:
        raise Refused(f"{error}; send {EXAMPLES[layouts[0].name]}") from None
    except FormatError as error:
        raise Refused(str(error)) from None
    if sum(len(quarters_of(notice)) for notice in notices if isinstance(notice, Position)) > MOST_QUARTERS:
        raise Refused(f"its positions are over the limit of {MOST_QUARTERS} quarter hours; send it in parts")
    return notices


def _award(record: Record) -> Award:
    if (awarded_mw := record.number("awarded_mw")) is None:
        raise Refused(f"{record.where}: awarded_mw must be a number; 0 rejects the bid")
    return Award(_id(record), awarded_mw, _price(record), bool(record.flag("correction")))


def _position(record: Record, zone: tzinfo, now_s: float) -> Position:
    where, size_mw = record.where, record.number("size_mw")
    product = _MARKETS.get(re.sub(r"[\s_-]", "", (record.text("market") or "").lower()))
    if product is None:
        raise Refused(f"{where}: market must be one of {', '.join(Product)}")
    if (sign := _SIGNS.get((record.text("side") or "").lower())) is None:
        raise Refused(f"{where}: side must be sell or buy")
    if size_mw is None or not 0 <= size_mw < LARGEST_MW:
        raise Refused(
            f"{where}: size_mw must be a number from 0 to {LARGEST_MW:g}; `side` gives the direction"
        )
    if product in RESERVES and sign < 0:
        raise Refused(
            f"{where}: a reserve is always sold; to reduce one, send a correction with a smaller size"
        )
    unit = record.text("price_unit")
    if unit and unit.replace(" ", "").replace("€", "EUR").lower() != price_unit(product).lower():
        raise Refused(f"{where}: a price in {product} must be in {price_unit(product)}, not {quoted(unit)}")
    start_s, end_s = (_instant_s(record, name, zone, now_s) for name in ("start", "end"))
    if not 0 < end_s - start_s <= LONGEST_POSITION_DAYS * DAY_S:
        raise Refused(f"{where}: end must be after start, and by no more than {LONGEST_POSITION_DAYS} days")
    version = Version(
        product=product,
        start_s=start_s,
        end_s=end_s,
        power_mw=sign * size_mw + 0.0,
        price=_price(record),
        correction=bool(record.flag("correction")),
    )
    return Position(_id(record), (version,))


def _instant_s(record: Record, name: str, zone: tzinfo, now_s: float) -> int:
    if (instant_s := record.instant_s(name, zone)) is None:
        raise Refused(f"{record.where}: {name} is missing")
    if abs(instant_s - now_s) > STATEMENT_DAYS * DAY_S:
        raise Refused(f"{record.where}: {name} is more than {STATEMENT_DAYS} days from now, {iso(now_s)}")
    if instant_s % QUARTER_S:
        raise Refused(f"{record.where}: {name} must be on a quarter hour, not {iso(instant_s)}")
    return instant_s


def _id(record: Record) -> str:
    text = record.text("id")
    if not text or len(text) > LONGEST_ID or not text.isprintable():
        raise Refused(f"{record.where}: id must be one line of text, of at most {LONGEST_ID} characters")
    # Systems differ in how they encode an accent, and a correction must find its id.
    return unicodedata.normalize("NFC", text)


def _price(record: Record) -> float | None:
    if (price := record.number("price")) is not None and not abs(price) < LARGEST_PRICE:
        raise Refused(f"{record.where}: price must be a number below {LARGEST_PRICE:g}, or be left out")
    return price
