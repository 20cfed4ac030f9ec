import asyncio
import gzip
import json
import logging
import time
import traceback
from datetime import date
from email.utils import formatdate

import pytest
from aiohttp import web

from controller.errors import InputError, RunError
from controller.prices.markets import Market
from controller.prices.online import cache
from controller.prices.online.apis import APIS
from controller.prices.online.source import OnlinePrices, download
from tests.prices.helpers import TOKEN, acknowledgement, price_at
from tests.support import at, free_port, make_config

AUTUMN = at("2025-10-25T00:00+02:00"), at("2025-10-28T00:00+01:00")


def get(config, span=AUTUMN):
    return download(OnlinePrices(config.prices.source, config, Market.DAY_AHEAD), *span)[0]


def assert_served(series, span=AUTUMN):
    assert series.starts_s.tolist() == list(range(*span, 900))
    assert series.prices.tolist() == [price_at(start_s) for start_s in range(*span, 900)]


@pytest.mark.parametrize("source", ["energy-charts", "entsoe"])
def test_prices_arrive_once_and_then_come_from_the_cache(source, sites, local_config):
    span = at("2025-09-01T00:00+02:00"), AUTUMN[1]  # More than one page of ENTSO-E's.
    assert_served(get(local_config(source), span), span)
    sites.requests.clear()
    assert_served(get(local_config(source)))
    assert sites.requests == []


def test_fcr_results(local_config):
    (series,) = download(OnlinePrices("regelleistung", local_config("entsoe"), Market.FCR), *AUTUMN)
    assert series.per_hour().prices.tolist() == [15] * 6 + [12] + [15] * 11


def test_afrr_results_are_cached_beside_those_of_fcr(sites, local_config):
    def fetch(market):
        return download(OnlinePrices("regelleistung", local_config("entsoe"), market), *AUTUMN)

    for _ in range(2):
        assert [series.prices.tolist() for series in fetch(Market.AFRR)] == [
            [price] * 18 for price in (10, 14, 5, 6)
        ]
        assert fetch(Market.FCR)[0].prices.tolist() == [60] * 18
        assert len(sites.requests) == 6


@pytest.mark.parametrize(
    ("path", "keys"),
    [("/api/v1/results", {"date", "productTypes"}), ("/api/v2/results", {"deliveryDate", "productType"})],
)
def test_the_path_chooses_the_version_of_the_api(path, keys, sites, local_config):
    config = local_config("entsoe", prices__regelleistung_url=f"{sites.url}/regelleistung{path}")
    assert len(download(OnlinePrices("regelleistung", config, Market.FCR), *AUTUMN)[0]) == 18
    assert set(sites.requests[0]) == keys | {"market", "exportFormat"}


@pytest.mark.parametrize("market", [Market.FCR, Market.AFRR])
@pytest.mark.parametrize("body", [b"", b"[]", b"No data available", b"<html>Nothing yet</html>"])
def test_an_empty_answer_for_one_day_leaves_the_others(market, body, sites, local_config):
    sites.faults = [{"body": body}]
    series = download(OnlinePrices("regelleistung", local_config("entsoe"), market), *AUTUMN)[0]
    assert series.gaps(*AUTUMN) == [(at("2025-10-27T00:00+01:00"), AUTUMN[1])]


async def test_a_cache_of_the_first_release_opens_under_the_new_default_address(tmp_path):
    """The entry is as that release wrote it. Only the cache is asked, never the address."""
    edges_s = range(at("2025-06-01T00:00+02:00"), at("2025-06-02T04:00+02:00"), 4 * 3600)
    entry = {"version": 1, "intervals": [[start_s, start_s + 4 * 3600, 60.0] for start_s in edges_s[:-1]]}
    (tmp_path / "price-cache").mkdir()
    (tmp_path / "price-cache/regelleistung-ae2862509084-2025-06-01.json").write_text(json.dumps(entry))
    online = OnlinePrices("regelleistung", make_config(state_dir=tmp_path), Market.FCR)
    assert await online.missing(edges_s[0], edges_s[-1], edges_s[-1]) == []
    assert online.published[0].prices.tolist() == [60] * 6


@pytest.mark.parametrize(("source", "market"), APIS)
def test_no_data_is_no_error_and_is_not_cached(source, market, sites, local_config):
    sites.published_until = date(2025, 1, 1)
    assert len(download(OnlinePrices(source, local_config("entsoe"), market), *AUTUMN)[0]) == 0
    sites.published_until = date(2026, 1, 1)
    assert download(OnlinePrices(source, local_config("entsoe"), market), *AUTUMN)[0].gaps(*AUTUMN) == []


def test_passing_failures_are_retried_after_the_pause_asked_for(sites, local_config, monkeypatch):
    pauses, sleep = [], asyncio.sleep
    monkeypatch.setattr(asyncio, "sleep", lambda seconds: pauses.append(seconds) or sleep(0))
    sites.faults = [{"status": 503}, {"status": 429, "headers": {"Retry-After": "31"}}, {"status": 500}]
    assert_served(get(local_config("energy-charts")))
    assert [pause for pause in pauses if pause] == [0.01, 31, 0.04]


def test_a_command_gets_the_days_behind_one_that_fails(sites, local_config, caplog):
    def fetch(**history):
        return download(OnlinePrices("regelleistung", local_config("entsoe"), Market.FCR), *AUTUMN, **history)

    sites.failing = {date(2025, 10, 26): 500}
    with pytest.raises(RunError, match=r"no prices for 2025-10-26: .* HTTP 500"):
        fetch()
    sites.requests.clear()
    assert len(fetch(history_until_s=at("2025-10-27T00:00+01:00"))[0]) == 12
    assert {request["date"] for request in sites.requests} == {"2025-10-26"}
    assert "going on without" in caplog.text


def test_a_command_leaves_a_placeholder_out(sites, local_config, caplog):
    sites.flat = {date(2025, 10, 26)}
    gaps = get(local_config("energy-charts")).gaps(*AUTUMN)
    assert gaps == [(at("2025-10-26T00:00+02:00"), at("2025-10-27T00:00+01:00"))]
    assert "no auction's result" in caplog.text


def test_a_long_retry_after_ends_the_command(sites, local_config):
    sites.faults = [{"status": 429, "headers": {"Retry-After": formatdate(time.time() + 7200, usegmt=True)}}]
    with pytest.raises(RunError, match=r"HTTP 429 and asks for a pause of \d{4} s"):
        get(local_config("energy-charts"))
    assert len(sites.requests) == 1


async def hang(request):
    await asyncio.Event().wait()


async def hang_up(request):
    request.transport.close()
    return web.Response()


async def quote_the_request(request):
    return web.Response(status=400, text=acknowledgement(f"Bad token {request.query['securityToken']}"))


@pytest.mark.parametrize(
    ("fault", "kind", "message"),
    [
        (hang, RunError, "did not answer within 0.05 s"),
        (hang_up, RunError, "request to 127.0.0.1 failed"),
        (quote_the_request, InputError, "Bad token"),
        ({"status": 401}, InputError, "check the token"),
        ({"text": acknowledgement("Authentication failed.")}, InputError, "check the token"),
        ({"status": 302, "headers": {"Location": "/entsoe"}}, RunError, "check prices.entsoe_url"),
        ({"text": "<!DOCTYPE html><html>Log in</html>"}, RunError, "a web page"),
        ({"text": "Busy, come back later"}, RunError, "unusable"),
        (
            {"body": gzip.compress(bytes(17 << 20), 1), "headers": {"Content-Encoding": "gzip"}},
            RunError,
            "16 MiB",
        ),
    ],
)
def test_failures_are_named_without_the_token(fault, kind, message, sites, local_config, caplog):
    caplog.set_level(logging.DEBUG)
    sites.faults = [fault] * 10
    with pytest.raises(kind, match=message) as failure:
        get(local_config("entsoe", prices__timeout_seconds=0.05 if fault is hang else 60))
    assert TOKEN not in "".join(traceback.format_exception(failure.value)) + caplog.text


def test_an_absent_server(local_config):
    with pytest.raises(RunError, match="cannot connect") as failure:
        get(local_config("entsoe", prices__entsoe_url=f"http://127.0.0.1:{free_port()}/"))
    assert TOKEN not in str(failure.value)


def test_the_token_may_be_a_systemd_credential(local_config, tmp_path, monkeypatch):
    config = local_config("entsoe", prices__entsoe_token_file=None)
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
    with pytest.raises(InputError, match="needs a token"):
        get(config)
    (tmp_path / "entsoe-token").write_text(TOKEN)
    assert_served(get(config))


def test_a_token_given_in_place_of_its_file_is_not_echoed(local_config):
    with pytest.raises(InputError, match="no such file") as failure:
        get(local_config("entsoe", prices__entsoe_token_file=TOKEN))
    assert TOKEN not in str(failure.value)


@pytest.mark.parametrize(
    "damage", ["", "\0", '{"version": 2, "intervals": []}', '{"intervals": [[1, 2, 3]]}']
)
def test_a_damaged_cache_entry_is_fetched_again(damage, sites, local_config, tmp_path, caplog):
    get(local_config("energy-charts"))
    next(tmp_path.glob("state/price-cache/*2025-10-26.json")).write_text(damage)
    assert_served(get(local_config("energy-charts")))
    assert sites.requests[1:] == [{"bzn": "DE-LU", "start": "2025-10-26", "end": "2025-10-26"}]
    assert "damaged" in caplog.text


def test_a_cache_that_cannot_be_written_is_no_failure(local_config, tmp_path, caplog):
    (tmp_path / "state").touch()
    assert_served(get(local_config("energy-charts")))
    assert caplog.text.count("cannot write the price cache") == 1


def test_the_cache_is_bounded(local_config, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MAX_ENTRIES", 2)
    assert_served(get(local_config("energy-charts")))
    assert len(list(tmp_path.glob("state/price-cache/*"))) == 2
