"""Read a trader's awards, as JSON or CSV. Whether they can be true is for the ledger to say."""

import json
import math
from typing import Any

from controller.market.ledger import KEEP_DEALS
from controller.market.review import Award, Refused
from controller.tables.content import MIB, FormatError, Limits, as_utf8, quoted
from controller.tables.numbers import NumberColumn
from controller.tables.sheets import from_text

LIMITS = Limits(size_mib=1, rows=2 * KEEP_DEALS)
MAX_BYTES = LIMITS.size_mib * MIB
EXAMPLE = '{"awards": [{"id": "fcr-20240601T2200Z", "awarded_mw": 5}]}'
FIELDS = ("id", "awarded_mw", "price")
ECHOED = {
    *("market", "start", "end", "side", "size_mw", "limit_price", "price_unit", "gate", "results"),
    *("synthetic_prices", "status", "shadow"),
}
"""A trader may send our own bids back, filled in. Any other name is probably a misspelt one."""


def parse_awards(raw: bytes) -> list[Award]:
    """Raises Refused."""
    if len(raw) > MAX_BYTES:
        raise Refused(f"it is over the limit of {LIMITS.size_mib} MiB")
    try:
        text = as_utf8(raw)
        awards = _from_json(text) if text.lstrip().startswith((b"{", b"[")) else _from_csv(text)
    except FormatError as error:
        raise Refused(str(error)) from None
    if not awards:
        raise Refused(f"it holds no award; send {EXAMPLE}")
    return awards


def _from_json(text: bytes) -> list[Award]:
    try:
        tree = json.loads(text, object_pairs_hook=_without_repeats, parse_int=float)
    except (ValueError, RecursionError) as error:
        raise Refused(f"not valid JSON: {error}") from None
    rows = tree.get("awards", [tree]) if isinstance(tree, dict) else tree
    if not isinstance(rows, list) or not all(isinstance(row, dict) for row in rows):
        raise Refused(f"expected a list of awards, such as {EXAMPLE}")
    if len(rows) > LIMITS.rows:
        raise Refused(f"it is over the limit of {LIMITS.rows} awards")
    return [_award(f"award {number}", row) for number, row in enumerate(rows, 1)]


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(members := dict(pairs)) < len(pairs):
        raise ValueError("an object has the same key twice")
    return members


def _from_csv(text: bytes) -> list[Award]:
    if not text.strip():
        return []
    rows = ((line, cells) for line, cells in from_text(text, LIMITS).rows if any(cells))
    headings = ([cell.lower() for cell in cells] for _, cells in rows)
    names = next((names for names in headings if "id" in names and "awarded_mw" in names), None)
    if names is None:
        raise Refused(f"expected CSV with the columns id and awarded_mw, or JSON such as {EXAMPLE}")
    if repeated := [name for name in FIELDS if names.count(name) > 1]:
        raise Refused(f"the column {repeated[0]} is there twice")

    table: dict[int, dict[str, Any]] = {}
    for line, cells in rows:
        # An unquoted decimal comma shows as a cell too many, and a file cut short as one too few.
        if len(cells) != len(names):
            raise Refused(f"line {line} has {len(cells)} cells, and the heading has {len(names)}")
        table[line] = {name: cell for name, cell in zip(names, cells, strict=True) if cell}
    for name in ("awarded_mw", "price"):
        column = NumberColumn("line", dot_is_decimal=b";" not in text)
        for line, row in table.items():
            column.add(line, row.get(name, ""))
        for row, value in zip(table.values(), column.values(math.inf).tolist(), strict=True):
            row[name] = None if math.isnan(value) else value
    return [_award(f"line {line}", row) for line, row in table.items()]


def _award(where: str, row: dict[str, Any]) -> Award:
    bid_id, awarded_mw, price = (row.get(name) for name in FIELDS)
    if unknown := row.keys() - {*FIELDS, *ECHOED}:
        raise Refused(f"{where}: {quoted(min(unknown))} is not known; the fields are {', '.join(FIELDS)}")
    if not isinstance(bid_id, str) or len(bid_id) > 64:
        raise Refused(f"{where}: id must be the id of a bid")
    if not isinstance(awarded_mw, float):
        raise Refused(f"{where}: awarded_mw must be a number; 0 rejects the bid")
    if not (price is None or (isinstance(price, float) and abs(price) < 1e7)):
        raise Refused(f"{where}: price must be a number below 1e7, or be left out")
    return Award(bid_id, awarded_mw, price)
