"""Find the table in a JSON document, however deep it lies."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from controller.tables.content import MAX_DEPTH, FormatError, Limits, NoDataError, quoted
from controller.tables.numbers import is_number
from controller.tables.sheets import MAX_CELLS, Row, Sheet, cell_text, in_blocks
from controller.tables.times.stamps import looks_like_date

Fields = dict[str, Any]
_SUMMARY = re.compile(r"aggregat|average|summar|total|block", re.IGNORECASE)


@dataclass(frozen=True)
class _List:
    name: str
    records: list[Fields]
    context: Fields
    """Text that stands beside the list or above it, such as a unit. It holds for every record."""


def is_json(start: str) -> bool:
    return re.match(r'\s*+((```|//).*+\s*+)?(\{|\[\s*+[\[\]{"\d])', start) is not None


def from_json(text: bytes, limits: Limits) -> Sheet:
    """Lists with the same fields are joined. Of several kinds, the longest that is no summary is the table."""
    kinds: dict[frozenset[str], list[_List]] = {}
    for found in _lists(_load_json(text, limits), "", {}):
        kinds.setdefault(frozenset(found.records[0]), []).append(found)
    if not kinds:
        if re.search(rb"\[\s*\]", text):
            raise NoDataError("its JSON lists are empty")
        raise FormatError(
            "this JSON holds neither a list of records with times nor lists of times and values"
        )

    def rank(lists: list[_List]) -> tuple[bool, int]:
        return not _SUMMARY.search(lists[0].name), sum(len(found.records) for found in lists)

    best, *others = sorted(kinds.values(), key=rank, reverse=True)
    if others and rank(others[0]) == rank(best):
        names = f"{quoted(best[0].name)} and {quoted(others[0][0].name)}"
        raise FormatError(f"its JSON holds several tables, {names}; keep one")
    if rank(best)[1] > limits.rows:
        raise limits.too_long()
    return Sheet(in_blocks(_rows(best)), "entry", usual_mark=".")


def _rows(lists: list[_List]) -> Iterator[Row]:
    named = len({found.name for found in lists}) > 1
    contexts = [found.context | ({"series": found.name} if named else {}) for found in lists]
    own = [key for found in lists for record in found.records for key in record]
    keys = list(dict.fromkeys([*own, *(key for context in contexts for key in context)]))
    if len(keys) * sum(len(found.records) for found in lists) > MAX_CELLS:
        raise FormatError(f"over the limit of {MAX_CELLS:,} cells; use a shorter span")
    yield 0, keys
    pairs = ((r, context) for found, context in zip(lists, contexts, strict=True) for r in found.records)
    for number, (record, context) in enumerate(pairs, 1):
        yield number, [cell_text(record.get(key, context.get(key))) for key in keys]


def _lists(node: Any, name: str, above: Fields) -> Iterator[_List]:
    """Every list of dated records in a node. `above` has the plain members of the objects around it."""
    if isinstance(node, dict) and node and all(_is_date(key) for key in node):
        if any(isinstance(value, list) for value in node.values()):
            for key, value in node.items():
                yield from _lists(value, name, above | {"date": key})
            return
        node = [{"time": key, **_flat(value, name or "value")} for key, value in node.items()]
    if isinstance(node, dict):
        node = {key: _as_list(value) for key, value in node.items()}
        above = above | {key: value for key, value in node.items() if isinstance(value, str)}
        if records := _side_by_side(node):
            yield _List(name, records, _context(above))
            return
        for key, value in node.items():
            yield from _lists(value, key, above)
    elif isinstance(node, list) and node:
        inner = [found for item in node if _holds_lists(item) for found in _lists(item, name, above)]
        yield from inner or _records(node, name, above)


def _records(items: list[Any], name: str, above: Fields) -> Iterator[_List]:
    if all(isinstance(item, list) for item in items):
        items = [{f"column {n}": value for n, value in enumerate(item, 1)} for item in items]
    if not all(isinstance(item, dict) for item in items):
        return
    records = [_flat(item, "") for item in items]
    values = [value for record in records[:20] for value in record.values()]
    if any(map(_is_date, values)):
        yield _List(name, records, _context(above))
    elif any(is_number(cell_text(value)) for value in values):
        # Hours of a day that is named once, above them.
        days = {key: value for key, value in above.items() if _is_date(value) and ":" not in value}
        if len(days) == 1:
            yield _List(name, [days | record for record in records], _context(above))


def _side_by_side(node: Fields) -> list[Fields]:
    """The records of an object that has a list for each column, or that names the columns of its rows."""
    lists = {key: value for key, value in node.items() if isinstance(value, list)}
    rows = lists.get("data") or lists.get("values") or lists.get("rows") or [None]
    if "columns" in lists and all(isinstance(row, list) for row in rows):
        names = [str(name) for name in lists["columns"]]
        index = [{"index": value} for value in lists.get("index", [])] or [{}] * len(rows)
        return [first | dict(zip(names, row, strict=False)) for first, row in zip(index, rows, strict=False)]
    plain = {key: value for key, value in lists.items() if not value or not isinstance(value[0], dict | list)}
    times = [value for value in plain.values() if any(map(_is_date, value[:5]))]
    if not times:
        return []
    columns = {key: value for key, value in plain.items() if len(value) == len(times[0])}
    if any(is_number(cell_text(value)) for key in plain.keys() - columns.keys() for value in plain[key][:5]):
        raise FormatError("its JSON lists differ in length, so times and values cannot be paired")
    records = [dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)]
    return records if len(columns) > 1 else []


def _flat(value: Any, name: str) -> Fields:
    if not isinstance(value, dict):
        return {name: None if isinstance(value, list) else value}
    members = (_flat(inner, f"{name} {key}".strip()) for key, inner in value.items())
    return {key: leaf for member in members for key, leaf in member.items()}


def _as_list(value: Any) -> Any:
    """pandas writes a column as an object whose keys count the rows."""
    counted = isinstance(value, dict) and value and all(key == str(n) for n, key in enumerate(value))
    return list(value.values()) if counted else value


def _holds_lists(item: Any) -> bool:
    """Whether this item of a list is more than a record or a row."""
    if isinstance(item, dict):
        return any(isinstance(value, list) or _holds_lists(value) for value in item.values())
    return isinstance(item, list) and any(isinstance(value, list | dict) for value in item)


def _context(above: Fields) -> Fields:
    return {key: text for key, text in above.items() if not is_number(text) and not _is_date(text)}


def _is_date(value: Any) -> bool:
    """A small number is a measurement here, and no spreadsheet's day number."""
    text = "" if isinstance(value, dict | list) else cell_text(value)
    return looks_like_date(text) and not re.fullmatch(r"\d{5}(\.\d*)?", text)


def _load_json(text: bytes, limits: Limits) -> Any:
    if text.count(b",") + text.count(b'"') // 4 > 8 * limits.rows:
        raise limits.too_long()
    outside_strings = b"".join(text.replace(b"\\\\", b"").replace(b'\\"', b"").split(b'"')[::2])
    others = bytes(set(range(256)) - set(b"[]{}"))
    brackets = np.frombuffer(outside_strings.translate(None, others), np.uint8)[: 4 * limits.rows]
    if np.cumsum(np.where(np.isin(brackets, list(b"[{")), 1, -1)).max(initial=0) > MAX_DEPTH:
        raise FormatError(f"nested deeper than the limit of {MAX_DEPTH} levels")
    if len(brackets) == 4 * limits.rows:
        raise limits.too_long()
    try:
        if re.match(rb"\s*+\{.*\}\s*\n\{", text):  # One record on each line.
            return json.loads(b"[" + re.sub(rb"\}(?=\s*\n\{)", b"},", text) + b"]")
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise FormatError(f"line {error.lineno}: not valid JSON ({error.msg})") from None
    except ValueError:
        raise FormatError("not valid JSON: a number is too long") from None
