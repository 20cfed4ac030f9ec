"""The statement as one CSV table. `section` says what a row is, so a filter or a pivot table can take it apart."""

import csv
import io
import re
from collections.abc import Iterator

from controller.statement.compile import Json

COLUMNS = (
    *("section", "day", "start", "end", "id", "market", "item", "value"),
    *("side", "size_mw", "awarded_mw", "limit_price", "price", "price_unit", "status", "received", "text"),
)
DIGITS = 6
_FORMULA = re.compile(r"(^|;)(?=\s*[=+\-@])")
"""A spreadsheet that is set to semicolons starts a new cell at each of them."""
_NOT_KEPT_AS_TYPED = re.compile(r"0\d+|\d{16,}|\d+[eE]\d+|\d+([-/.:]\d+)+")
_FREE_TEXT = ("id", "text")


def as_csv(statement: Json) -> str:
    table = io.StringIO()
    writer = csv.DictWriter(table, COLUMNS, extrasaction="ignore", lineterminator="\n")
    writer.writeheader()
    for row in _rows(statement):
        writer.writerow({name: _cell(name, value) for name, value in row.items()})
    text = table.getvalue()
    # Without the mark, Excel takes UTF-8 for its own code page.
    return text if text.isascii() else f"\ufeff{text}"


def _cell(name: str, value: object) -> object:
    if isinstance(value, float):
        return f"{value:z.{DIGITS}f}".rstrip("0").removesuffix(".")
    if name in _FREE_TEXT and isinstance(value, str):
        value = " ".join(value.split())
        return f"'{value}" if _NOT_KEPT_AS_TYPED.fullmatch(value) else _FORMULA.sub(r"\1'", value)
    return value


def _rows(statement: Json) -> Iterator[Json]:
    period = {"start": statement["start"], "end": statement["end"]}
    yield from _items({"section": "battery"}, statement["battery"])
    yield {"section": "battery", "item": "timezone", "text": statement["timezone"]}
    yield from ({"section": "note", "text": note} for note in statement["notes"])
    yield from _summary({"section": "total"} | period, statement)
    yield from _items({"section": "before_days"}, statement["before_days"] or {})
    for day in statement["days"]:
        yield from _summary({"section": "day", "day": day["day"]}, day)
    for section, deals in (("bid", statement["bids"]), ("position", statement["positions"])):
        for deal in deals:
            yield deal | {"section": section, "item": "revenue_eur", "value": deal["revenue_eur"]}
            if section == "bid" and deal["versions"]:
                yield _version("award", deal["id"], deal["versions"][0])
    for correction in statement["corrections"]:
        yield _version("replaced", correction["id"], correction["before"])
        yield _version("correction", correction["id"], correction["after"])
    for found in statement["recalibrations"]:
        status = "covered" if found["covered"] else "exceeded"
        common = {"section": "recalibration", "start": found["time"], "side": found["side"], "status": status}
        yield from _items(common, {name: found[name] for name in ("error", "margin")})
    for known in statement["capacity"]:
        values = {name: value for name, value in known.items() if name != "day"}
        yield from _items({"section": "capacity", "day": known["day"]}, values)
    for section, spans in (("alarm", statement["alarms"]), ("downtime", statement["downtime"])):
        for span in spans:
            yield span | {"section": section, "id": span["name"], "item": "seconds", "value": span["seconds"]}


def _summary(common: Json, summary: Json) -> Iterator[Json]:
    yield from _items(common, summary["revenue"])
    yield from _items(common, {name: summary[name] for name in ("cycles", "booked_seconds", "down_seconds")})
    for market, service in summary["reserves"].items():
        yield from _items(common | {"market": market}, service)


def _items(common: Json, values: Json) -> Iterator[Json]:
    return (common | {"item": item, "value": value} for item, value in values.items())


def _version(section: str, deal_id: str, version: Json) -> Json:
    return version | {"section": section, "id": deal_id, "text": version["sender"]}
