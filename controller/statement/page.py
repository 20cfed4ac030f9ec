"""The statement for people: a page with every table, and its totals for the terminal. Times are the site's own."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from html import escape
from zoneinfo import ZoneInfo

from controller.core.reserve.standing import State
from controller.market.settlement import MARKETS
from controller.pages.document import standalone
from controller.pages.table import Row, Table
from controller.statement.compile import Json
from controller.times import HOUR_S

NAMES = {
    "fcr": "FCR",
    "afrr_up": "aFRR up",
    "afrr_down": "aFRR down",
    "afrr_energy": "aFRR energy",
    "day_ahead": "Day-ahead",
    "intraday": "Intraday",
    "restoration": "Restoration",
    "imbalance": "Imbalance",
}
ENDS = {"high": "full", "low": "empty"}
UNFOLDED_ROWS = 40


@dataclass(frozen=True)
class _Sections(Table):
    """Several tables in the one place that a page has for its table."""

    parts: Sequence[tuple[str, Table]] = ()

    def as_html(self) -> str:
        return "\n".join(_section(title, table) for title, table in self.parts)


def as_text(statement: Json) -> str:
    tables = [_money(statement), *([_reserves(statement)] if statement["reserves"] else [])]
    counts = ". ".join(
        f"{name.capitalize()}: {len(statement[name]):,}"
        for name in ("bids", "positions", "corrections", "alarms")
    )
    parts = [_heading(statement), *(table.as_text() for table in tables), f"{_use(statement)}\n{counts}."]
    return "\n\n".join([*parts, *filter(None, ["\n".join(statement["notes"])])])


def as_page(statement: Json) -> str:
    markets, tables = _markets(statement), _Listings(statement)
    parts = [
        ("Revenue", _money(statement)),
        ("Availability and delivery", _reserves(statement)),
        ("Day by day", _days(statement)),
        ("Bids and their awards", tables.bids()),
        ("The trader's positions", tables.positions()),
        ("Corrections", tables.corrections()),
        ("Recalibrations", tables.recalibrations()),
        ("Capacity", tables.capacity()),
        ("Alarms", tables.spans("alarms")),
        ("Downtime", tables.spans("downtime")),
    ]
    text = {
        "summary": _heading(statement),
        "notes": " ".join(statement["notes"]),
        "verdict": f"Net revenue {_eur(statement['revenue']['net_eur'])} EUR. {_use(statement)}",
        "source": statement["state_dir"],
    }
    days = statement["days"]
    chart = {
        "days": [day["day"] for day in days],
        "net": [day["revenue"]["net_eur"] for day in days],
        "lines": [
            *(
                {"key": m, "name": NAMES[m], "eur": [day["revenue"][f"{m}_eur"] for day in days]}
                for m in markets
            ),
            {"key": "wear", "name": "Wear", "eur": [-day["revenue"]["degradation_eur"] for day in days]},
        ],
    }
    title = f"truesoc statement, {statement['from']} to {statement['to']}"
    return standalone("statement", title, text, _Sections((), (), parts=parts), chart)


def _section(title: str, table: Table) -> str:
    if not table.rows:
        body = '<p class="note">None in this period.</p>'
    elif len(table.rows) > UNFOLDED_ROWS:
        body = f"<details><summary>Show all {len(table.rows):,} rows</summary>{table.as_html()}</details>"
    else:
        body = table.as_html()
    return f"<section><h2>{escape(title)}</h2>{body}</section>"


def _heading(statement: Json) -> str:
    battery = statement["battery"]
    size = f"{battery['power_mw']:g} MW / {battery['energy_mwh']:g} MWh"
    return f"{size}, {statement['from']} to {statement['to']} ({statement['timezone']})"


def _use(statement: Json) -> str:
    return f"{statement['cycles']:.2f} cycles; truesoc was down for {_hours(statement['down_seconds'])} h."


def _markets(statement: Json) -> list[str]:
    """Those in which any money moved."""
    revenues = [statement["revenue"], *(day["revenue"] for day in statement["days"])]
    return [market for market in MARKETS if any(revenue[f"{market}_eur"] for revenue in revenues)]


def _money(statement: Json) -> Table:
    revenue = statement["revenue"]
    rows = [Row([NAMES[market], _eur(revenue[f"{market}_eur"])]) for market in _markets(statement)]
    rows += [
        Row(["Wear", _eur(-revenue["degradation_eur"])]),
        Row(["Net revenue", _eur(revenue["net_eur"])], strong=True),
    ]
    forfeited = (
        f"Reserve that was not held, not delivered or unknown forfeited {_eur(revenue['forfeited_eur'])} EUR."
    )
    return Table(["Market", "EUR"], rows, [forfeited] if round(revenue["forfeited_eur"], 2) else [])


def _reserves(statement: Json) -> Table:
    rows = [
        Row(
            [
                NAMES[market],
                *(_hours(service[f"{state}_seconds"]) for state in ("committed", *State)),
                *(_percent(service[share]) for share in ("availability", "delivery")),
            ]
        )
        for market, service in statement["reserves"].items()
    ]
    states = [state.replace("_", " ").capitalize() for state in State]
    note = "Times are in hours. Held means that the reserve was there, and too little was called to prove delivery."
    return Table(["Reserve", "Sold", *states, "Availability", "Delivery"], rows, [note])


def _days(statement: Json) -> Table:
    markets, reserves = _markets(statement), list(statement["reserves"])
    rows = [
        Row(
            [
                day["day"],
                *(_eur(day["revenue"][f"{market}_eur"]) for market in markets),
                _eur(-day["revenue"]["degradation_eur"]),
                _eur(day["revenue"]["net_eur"]),
                *(_percent(day["reserves"].get(market, {}).get("availability")) for market in reserves),
                f"{day['cycles']:.2f}",
            ]
        )
        for day in statement["days"]
    ]
    available = (f"{NAMES[market]} available" for market in reserves)
    return Table(
        ["Day", *(NAMES[market] for market in markets), "Wear", "Net, EUR", *available, "Cycles"], rows
    )


class _Listings:
    def __init__(self, statement: Json) -> None:
        self._statement, self._zone = statement, ZoneInfo(statement["timezone"])

    def bids(self) -> Table:
        def cells(bid: Json) -> Iterator[str]:
            yield from (bid["id"], *self._delivery(bid), bid["status"], bid["price_unit"])
            yield from map(_number, (bid["size_mw"], bid["awarded_mw"], bid["limit_price"], bid["price"]))
            yield _eur(bid["revenue_eur"])

        headings = (
            "Bid",
            "Market",
            "Delivery",
            "Side",
            "Status",
            "Unit",
            "Bid, MW",
            "Awarded",
            "Limit",
            "Price",
            "EUR",
        )
        return _table(headings, map(cells, self._statement["bids"]), labels=6)

    def positions(self) -> Table:
        def cells(position: Json) -> Iterator[str]:
            yield from (position["id"], *self._delivery(position), position["price_unit"])
            yield from (
                _number(position["size_mw"]),
                _number(position["price"]),
                _eur(position["revenue_eur"]),
            )

        headings = "Position", "Market", "Delivery", "Side", "Unit", "MW", "Price", "EUR"
        return _table(headings, map(cells, self._statement["positions"]), labels=5)

    def corrections(self) -> Table:
        def terms(version: Json) -> str:
            market, delivery, side = self._delivery(version)
            price = "" if version["price"] is None else f" at {_number(version['price'])}"
            return f"{market} {delivery}: {side} {_number(version['size_mw'])} MW{price}"

        rows = (
            (row["id"], self._time(row["after"]["received"]), terms(row["before"]), terms(row["after"]))
            for row in self._statement["corrections"]
        )
        return _table(("Deal", "Received", "Before", "After"), rows, labels=4)

    def recalibrations(self) -> Table:
        def cells(found: Json) -> Iterator[str]:
            yield from (self._time(found["time"]), ENDS[found["side"]], "yes" if found["covered"] else "NO")
            yield from (_percent(found["error"]), _percent(found["margin"]))

        headings = "Time", "At", "Within the margin", "SOC error", "Margin"
        return _table(headings, map(cells, self._statement["recalibrations"]), labels=3)

    def capacity(self) -> Table:
        def cells(known: Json) -> Iterator[str]:
            yield from (known["day"], _number(known["usable_mwh"], 2), _number(known["usable_margin_mwh"], 2))
            yield from (_percent(known["round_trip_efficiency"]), _percent(known["soh"]))

        headings = "Day", "Usable, MWh", "Within, MWh", "Round trip", "SoH by the BMS"
        return _table(headings, map(cells, self._statement["capacity"]), labels=1)

    def spans(self, name: str) -> Table:
        def cells(span: Json) -> Iterator[str]:
            yield from (span["name"], self._time(span["start"]), self._time(span["end"]))
            yield from (_hours(span["seconds"]), str(span["times"]), span["text"])

        headings = "What", "From", "To", "Hours", "Times", "Cause"
        return _table(headings, map(cells, self._statement[name]), labels=6)

    def _delivery(self, deal: Json) -> tuple[str, str, str]:
        start, end = self._time(deal["start"]), self._time(deal["end"])
        return NAMES[deal["market"]], f"{start} to {end.removeprefix(start[:11])}", deal["side"]

    def _time(self, text: str) -> str:
        return f"{datetime.fromisoformat(text).astimezone(self._zone):%Y-%m-%d %H:%M}"


def _table(headings: Sequence[str], rows: Iterable[Iterable[str]], labels: int) -> Table:
    return Table(headings, [Row(list(cells)) for cells in rows], labels=labels)


def _eur(amount: float) -> str:
    return f"{amount:z,.2f}"


def _hours(seconds: float) -> str:
    return f"{seconds / HOUR_S:,.2f}"


def _number(value: float | None, digits: int = 6) -> str:
    return "-" if value is None else f"{value:z,.{digits}f}".rstrip("0").removesuffix(".")


def _percent(share: float | None) -> str:
    return "-" if share is None else f"{100 * share:z.2f} %"
