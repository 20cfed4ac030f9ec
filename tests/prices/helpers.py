"""Small price files, and local servers that answer as the three online sources do."""

import asyncio
import io
import json
import threading
from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import openpyxl
from aiohttp import web

from controller.prices.files.read import parse_prices
from controller.times import iso
from tests.support import at, make_config

BERLIN = ZoneInfo("Europe/Berlin")
TOKEN = "0f1e2d3c-secret-4b5a"
DE_LU = "10Y1001A1001A82H"


def parse(content, market=None, preset="de", **keys):
    config = make_config(preset, **keys)
    return parse_prices(
        content.encode() if isinstance(content, str) else content, config, market, config.prices.column
    )


def rows(series):
    columns = zip(series.starts_s.tolist(), series.ends_s.tolist(), series.prices.tolist(), strict=True)
    return [(iso(start_s), (end_s - start_s) // 60, price) for start_s, end_s, price in columns]


def xlsx(*sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for cells in sheets:
        sheet = book.create_sheet()
        for row in cells:
            sheet.append(row)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def period(start, end, minutes, prices):
    points = "".join(
        f"<Point><position>{n}</position><price.amount>{price}</price.amount></Point>"
        for n, price in prices.items()
    )
    return (
        f"<Period><timeInterval><start>{start}</start><end>{end}</end></timeInterval>"
        f"<resolution>PT{minutes}M</resolution>{points}</Period>"
    )


def time_series(periods, sequence=1, curve="A03", currency="EUR"):
    tag = "classificationSequence_AttributeInstanceComponent.position"
    return (
        f"<TimeSeries><in_Domain.mRID>{DE_LU}</in_Domain.mRID><{tag}>{sequence}</{tag}>"
        f"<currency_Unit.name>{currency}</currency_Unit.name><curveType>{curve}</curveType>{periods}</TimeSeries>"
    )


def a44(series, version="7:3"):
    namespace = f"urn:iec62325.351:tc57wg16:451-3:publicationdocument:{version}"
    return f'<Publication_MarketDocument xmlns="{namespace}"><type>A44</type>{series}</Publication_MarketDocument>'


def acknowledgement(text):
    reason = f"<Reason><code>999</code><text>{text}</text></Reason>"
    return f"<Acknowledgement_MarketDocument>{reason}</Acknowledgement_MarketDocument>"


def midnight_s(day):
    return int(datetime(day.year, day.month, day.day, tzinfo=BERLIN).timestamp())


def price_at(instant_s):
    """The served day-ahead price. Pairs of quarters repeat, which curve type A03 leaves out."""
    return instant_s // 1800 % 97 - 10.25


class Sites:
    """All three services on one loopback port. `faults` are served first, one for each request."""

    def __init__(self):
        self.requests = []
        self.faults = []
        self.published_until = date(2026, 1, 1)
        self.lacking = set()
        self.failing = {}
        """The status that regelleistung.net gives for a day."""
        self.flat = set()
        """The days that Energy-Charts fills with 0.01."""
        self._loop = asyncio.new_event_loop()
        app = web.Application()
        app.router.add_get("/{site}{version:.*}", self._handle)
        self._runner = web.AppRunner(app, access_log=None, handler_cancellation=True)
        self._loop.run_until_complete(self._runner.setup())
        self._loop.run_until_complete(web.TCPSite(self._runner, "127.0.0.1", 0).start())
        self.url = f"http://127.0.0.1:{self._runner.addresses[0][1]}"
        self._thread = threading.Thread(target=self._loop.run_forever)
        self._thread.start()

    def stop(self):
        asyncio.run_coroutine_threadsafe(self._runner.cleanup(), self._loop).result(60)
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def keys(self, folder):
        (folder / "token").write_text(TOKEN + "\n")
        urls = {
            f"prices__{site}_url": f"{self.url}/{site}"
            for site in ("energy_charts", "entsoe", "regelleistung")
        }
        return urls | {"state_dir": folder / "state", "prices__entsoe_token_file": folder / "token"}

    async def _handle(self, request):
        self.requests.append(dict(request.query))
        if self.faults:
            fault = self.faults.pop(0)
            return await fault(request) if callable(fault) else web.Response(**fault)
        site = getattr(self, "_" + request.match_info["site"], None)
        return site(request.query) if site else web.Response(status=404)

    def _days(self, first, last):
        days = (first + timedelta(n) for n in range((min(last, self.published_until) - first).days + 1))
        return [
            range(midnight_s(day), midnight_s(day + timedelta(1)), 900)
            for day in days
            if day not in self.lacking
        ]

    def _energy_charts(self, query):
        if query["bzn"] != "DE-LU":
            return web.Response(status=422)
        days = self._days(date.fromisoformat(query["start"]), date.fromisoformat(query["end"]))
        starts_s = [start_s for day in days for start_s in day]
        prices = [
            0.01 if datetime.fromtimestamp(s, BERLIN).date() in self.flat else price_at(s) for s in starts_s
        ]
        reply = {"unix_seconds": starts_s, "price": prices, "unit": "EUR / MWh"}
        return web.Response(text=json.dumps(reply), status=200 if days else 404)

    def _entsoe(self, query):
        if query["securityToken"] != TOKEN:
            return web.Response(text=acknowledgement("Authentication failed."))
        assert (query["documentType"], query["in_Domain"], query["out_Domain"]) == ("A44", DE_LU, DE_LU)
        first, end = (
            datetime.strptime(query[key], "%Y%m%d%H%M").replace(tzinfo=UTC).astimezone(BERLIN).date()
            for key in ("periodStart", "periodEnd")
        )
        series = [
            time_series(period(iso(day.start), iso(day.stop), 15, prices), sequence)
            for day in self._days(first, end - timedelta(1))
            for sequence, prices in (
                (1, {n: price_at(s) for n, s in enumerate(day, 1) if n % 2}),
                (2, {1: 999}),
            )
        ]
        return web.Response(
            text=a44("".join(series[:100])) if series else acknowledgement("No matching data found")
        )

    def _regelleistung(self, query):
        assert (query["market"], query["exportFormat"]) == ("CAPACITY", "xlsx")
        day = date.fromisoformat(query.get("deliveryDate") or query["date"])
        if day in self.failing:
            return web.Response(status=self.failing[day])
        overview = {"FCR": fcr_overview, "aFRR": afrr_overview}[
            query.get("productType") or query["productTypes"]
        ]
        return web.Response(body=overview(day if self._days(day, day) else None))


def fcr_overview(day):
    """Germany's price is 60 for each block of the first tender."""
    price = "_SETTLEMENTCAPACITY_PRICE_[EUR/MW]"
    head = [
        "DATE_FROM",
        "DATE_TO",
        "TENDER_NUMBER",
        "PRODUCTNAME",
        *(name + price for name in ("CROSSBORDER", "FRANCE", "GERMANY")),
    ]
    blocks = [[day, day, 1, f"NEGPOS_{hour:02}_{hour + 4:02}", 1.5, 2.5, 60] for hour in range(0, 24, 4)]
    return xlsx([head, *blocks, [day, day, 2, "NEGPOS_00_04", 9, 9, 9]] if day else [head])


def afrr_overview(day, reserve="aFRR", unit="(EUR/MW)/h", above=(), below=()):
    """Germany's prices are 10 and 14 up, and 5 and 6 down. Austria's are 100 more."""
    names = [
        f"{area}_{statistic}_CAPACITY_PRICE_[{unit}]"
        for area in ("TOTAL", "GERMANY", "AUSTRIA")
        for statistic in ("MIN", "AVERAGE", "MARGINAL")
    ]
    head = ["DATE_FROM", "DATE_TO", "TYPE_OF_RESERVES", "PRODUCT", *names, "GERMANY_ALLOCATED_VOLUME_[MW]"]
    blocks = [
        [
            day,
            day,
            reserve,
            f"{side}_{hour:02}_{hour + 4:02}",
            1,
            2,
            3,
            1,
            mean,
            top,
            1,
            mean + 100,
            top + 100,
            2000,
        ]
        for side, mean, top in (("POS", 10, 14), ("NEG", 5, 6))
        for hour in range(0, 24, 4)
    ]
    top, bottom = ([[day, day, reserve, name, *[77] * 10] for name in names] for names in (above, below))
    return xlsx([head, *top, *blocks, *bottom] if day else [head])


def hourly_csv(start, prices, heading="timestamp,price", step_s=3600):
    return (
        "\n".join([heading, *(f"{iso(at(start) + n * step_s)},{price}" for n, price in enumerate(prices))])
        + "\n"
    )
