import asyncio
import threading
from datetime import date

import pytest
from aiohttp import web

from controller.errors import InputError
from controller.prices.feed import PriceFeed
from controller.times import DAY_S, HOUR_S
from tests.prices.helpers import acknowledgement, hourly_csv
from tests.support import at, make_config

MIDNIGHT_S = at("2025-11-20T00:00+01:00")
MORNING_S = MIDNIGHT_S + 7 * HOUR_S
AFTERNOON_S = MIDNIGHT_S + 13 * HOUR_S


@pytest.fixture
async def open_feed(local_config):
    feeds = []

    def make(source="energy-charts", **keys):
        feeds.append(PriceFeed(local_config(source, **keys)))
        return feeds[-1]

    yield make
    for feed in feeds:
        await feed.close()


async def known_until_s(feed, now_s):
    return (await feed.refresh(now_s)).day_ahead_eur_mwh.ends_s[-1]


async def test_it_asks_only_for_what_is_missing_and_due(sites, open_feed):
    sites.published_until = date(2025, 11, 20)
    feed = open_feed()
    prices = await feed.refresh(MORNING_S)
    assert prices.day_ahead_eur_mwh.gaps(MORNING_S - 14 * DAY_S, MIDNIGHT_S + DAY_S) == []
    await feed.refresh(MORNING_S + HOUR_S)
    assert len(sites.requests) == 1

    for seconds in (0, 10, 60):
        assert await known_until_s(feed, AFTERNOON_S + seconds) == MIDNIGHT_S + DAY_S
    sites.published_until = date(2025, 11, 21)
    for seconds in (300, 600):
        assert await known_until_s(feed, AFTERNOON_S + seconds) == MIDNIGHT_S + 2 * DAY_S
    assert sites.requests[1:] == [{"bzn": "DE-LU", "start": "2025-11-21", "end": "2025-11-21"}] * 2
    assert (feed.error, feed.failures) == (None, 0)


async def test_fcr_prices_come_beside_an_online_source(open_feed):
    prices = await open_feed("entsoe", prices__fcr_source="auto").refresh(MIDNIGHT_S + 9 * HOUR_S)
    assert prices.fcr_eur_mw_h.prices.tolist() == [15] * 6 * 16
    assert (prices.day_ahead_eur_mwh.ends_s[-1], prices.synthetic) == (MIDNIGHT_S + DAY_S, False)


async def test_an_old_gap_is_rarely_asked_for(sites, open_feed):
    sites.lacking = {date(2025, 11, 15)}
    feed = open_feed()
    for hour in range(8):
        await feed.refresh(MIDNIGHT_S + hour * HOUR_S)
    assert len(sites.requests) == 2


async def test_an_outage_keeps_the_cache_backs_off_and_logs_once(sites, open_feed, caplog):
    await open_feed().refresh(MORNING_S)
    sites.faults = [{"status": 503}] * 4
    restarted = open_feed()
    for minute in range(15):
        assert await known_until_s(restarted, AFTERNOON_S + 60 * minute) == MIDNIGHT_S + DAY_S
    assert (restarted.failures, caplog.text.count("HTTP 503")) == (4, 1)  # In minutes 0, 1, 3 and 7.
    assert "HTTP 503" in restarted.error
    assert await known_until_s(restarted, AFTERNOON_S + 900) == MIDNIGHT_S + 2 * DAY_S
    assert restarted.error is None


@pytest.mark.parametrize(
    "failing", [{18: 500}, {18: 403}, {19: 429}, {19: 500, 18: 502, 17: 400, 16: 503, 9: 500}], ids=str
)
async def test_past_days_that_fail_cost_only_themselves(failing, sites, open_feed, caplog):
    sites.failing = {date(2025, 11, day): status for day, status in failing.items()}
    feed = open_feed(prices__fcr_source="regelleistung")
    for minute in (0, 5):
        prices = await feed.refresh(MORNING_S + 60 * minute)
    assert (len(prices.fcr_eur_mw_h), feed.error) == (6 * (15 - len(failing)), None)
    assert f"HTTP {failing[max(failing)]}" in caplog.text
    sites.failing = {}
    assert len((await feed.refresh(MORNING_S + 1800)).fcr_eur_mw_h) == 6 * 15


async def test_a_server_that_is_down_is_not_asked_for_every_day(sites, open_feed):
    sites.failing = {date(2025, 11, day): 500 for day in range(1, 22)}
    feed = open_feed(prices__fcr_source="regelleistung")
    for minute in (0, 1):
        await feed.refresh(MORNING_S + 60 * minute)
        assert "HTTP 500" in feed.error
    assert sum("market" in request for request in sites.requests) == 6


@pytest.mark.parametrize(
    ("source", "body", "error"),
    [
        ("entsoe", "404 page not found", "HTTP 404"),
        ("entsoe", "", "HTTP 404"),
        ("entsoe", acknowledgement("No matching data found"), None),
        ("energy-charts", "no content available", None),
    ],
)
async def test_a_404_fails_at_once_or_when_its_day_begins(source, body, error, sites, open_feed):
    feed = open_feed(source)
    await feed.refresh(MORNING_S)
    sites.faults = [{"status": 404, "text": body}] * 2
    await feed.refresh(AFTERNOON_S)
    assert error in feed.error if error else feed.error is None
    await feed.refresh(MIDNIGHT_S + DAY_S)
    assert (error or "no prices for today") in feed.error
    assert (await known_until_s(feed, MIDNIGHT_S + DAY_S + 300), feed.error) == (MIDNIGHT_S + 2 * DAY_S, None)


@pytest.mark.parametrize("first", [21, 6])
async def test_a_day_at_one_price_is_an_error_is_not_cached_and_is_asked_for_again(first, sites, open_feed):
    sites.flat = {date(2025, 11, day) for day in range(first, 22)}
    feeds = open_feed(), open_feed()
    for feed in feeds:
        assert len((await feed.refresh(AFTERNOON_S)).day_ahead_eur_mwh) == 96 * (first - 6)
        assert "is 0.01, which is no auction's result" in feed.error
    sites.flat = set()
    prices = (await feed.refresh(AFTERNOON_S + 300)).day_ahead_eur_mwh
    assert (len(prices), 0.01 in prices.prices, feed.error) == (96 * 16, False, None)


async def test_a_placeholder_in_the_cache_is_fetched_again(sites, open_feed, monkeypatch):
    sites.flat = {date(2025, 11, 21)}
    with monkeypatch.context() as unaware:
        unaware.setattr("controller.prices.placeholders.SHORTEST_S", 2 * DAY_S)
        assert (await open_feed().refresh(AFTERNOON_S)).day_ahead_eur_mwh.prices[-1] == 0.01
    sites.flat = set()
    assert (await open_feed().refresh(AFTERNOON_S)).day_ahead_eur_mwh.prices[-1] != 0.01


@pytest.mark.parametrize(
    ("tomorrow", "known"),
    [
        *(([price] * 24, 0) for price in (0.01, 0, -500, 80)),
        ([61, 62, *[0] * 22], 2),
        ([61, *[0] * 12, *[-0.01] * 11], 24),
    ],
)
async def test_a_day_at_one_price_in_a_file_is_missing(tomorrow, known, tmp_path):
    file, today = tmp_path / "prices.csv", list(range(10, 34))
    file.write_text(hourly_csv("2025-11-20T00:00+01:00", today + tomorrow))
    feed = PriceFeed(make_config(prices__source="file", prices__file=file, prices__forecast_file=file))
    prices = await feed.refresh(AFTERNOON_S)
    assert (len(prices.day_ahead_eur_mwh), len(prices.forecast_eur_mwh)) == (24 + known, 48)
    assert (feed.error is None) == (known == 24)
    file.write_text(hourly_csv("2025-11-21T00:00+01:00", today))
    assert (await known_until_s(feed, AFTERNOON_S), feed.error) == (MIDNIGHT_S + 2 * DAY_S, None)


@pytest.mark.parametrize(("price", "blocks"), [(0, 0), (0.01, 0), (60, 6)])
async def test_a_reserve_may_have_one_price_all_day_unless_that_is_nothing(price, blocks, tmp_path):
    (file := tmp_path / "fcr.csv").write_text(hourly_csv("2025-11-20T00:00+01:00", [price] * 6, step_s=14400))
    feed = PriceFeed(make_config(prices__fcr_file=file))
    assert (len((await feed.refresh(MORNING_S)).fcr_eur_mw_h), feed.error is None) == (blocks, bool(blocks))


async def test_retry_after_is_obeyed(sites, open_feed):
    sites.faults = [{"status": 429, "headers": {"Retry-After": "600"}}]
    feed = open_feed()
    lengths = [len((await feed.refresh(MORNING_S + seconds)).day_ahead_eur_mwh) for seconds in (0, 599, 600)]
    assert lengths == [0, 0, 15 * 96]


async def test_a_wrong_path_is_an_error(sites, open_feed):
    feed = open_feed(prices__energy_charts_url=f"{sites.url}/moved")
    await feed.refresh(MORNING_S)
    assert "prices.energy_charts_url" in feed.error


async def test_the_loop_runs_while_a_server_is_slow(sites, open_feed):
    asked, released = threading.Event(), threading.Event()

    async def slow(request):
        asked.set()
        await asyncio.to_thread(released.wait, 60)
        return web.Response(status=503)

    sites.faults = [slow]
    refresh = asyncio.create_task(open_feed().refresh(MORNING_S))
    assert await asyncio.to_thread(asked.wait, 60)
    assert not refresh.done()
    released.set()
    await refresh


async def test_a_file_is_read_again_when_it_changes(tmp_path, caplog):
    file = tmp_path / "prices.csv"
    file.write_text(hourly_csv("2025-11-20T00:00Z", [10, 20]))
    feed = PriceFeed(make_config(prices__source="file", prices__file=file, prices__forecast_file=file))

    file.write_text(hourly_csv("2025-11-20T01:00Z", [21, 30, 40]))
    prices = await feed.refresh(MORNING_S)
    assert prices.day_ahead_eur_mwh.prices.tolist() == [21, 30, 40]

    file.write_text("half a")
    for _ in range(2):
        assert (await feed.refresh(MORNING_S)).day_ahead_eur_mwh.prices.tolist() == [21, 30, 40]
    assert str(file) in feed.error
    assert caplog.text.count("keeping the prices") == 2  # Once as prices and once as forecast.

    file.write_text(hourly_csv("2025-11-20T03:00Z", [41, 50]))
    prices = await feed.refresh(MORNING_S)
    assert prices.day_ahead_eur_mwh.prices.tolist() == [21, 30, 41, 50]
    assert (prices.forecast_eur_mwh.prices.tolist(), feed.error) == ([41, 50], None)
    assert len((await feed.refresh(MORNING_S + 15 * DAY_S)).day_ahead_eur_mwh) == 0


async def test_synthetic_prices_are_labelled(caplog):
    prices = await PriceFeed(make_config()).refresh(MORNING_S)
    assert prices.synthetic
    assert prices.day_ahead_eur_mwh.gaps(MORNING_S - 14 * DAY_S, MORNING_S + 8 * DAY_S) == []
    assert "synthetic" in caplog.text


@pytest.mark.parametrize(
    ("source", "keys", "message"),
    [
        ("file", {"prices__file": "absent.csv"}, "absent.csv does not exist"),
        ("entsoe", {"prices__entsoe_token_file": "absent"}, "entsoe_token_file"),
        ("entsoe", {"prices__zone": "Atlantis"}, "EIC code"),
        ("entsoe", {"prices__zone": "FI", "prices__fcr_source": "auto"}, "no FCR prices for FI"),
    ],
)
def test_the_constructor_validates(source, keys, message, local_config):
    with pytest.raises(InputError, match=message):
        PriceFeed(local_config(source, **keys))
