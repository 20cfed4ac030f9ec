import asyncio
import csv
import io
import json

import pytest
from pytest import approx
from typer.testing import CliRunner

from controller.cli import app
from controller.errors import InputError
from controller.statement.period import Period
from controller.times import iso
from tests.bench import trader
from tests.daemon.rig import SLOW, open_site, position, sold
from tests.pages.browser import fits_a_phone, opened, series
from tests.support import at, make_config

EVENING_S = at("2024-05-31T23:30+02:00")
NASTY = '=1+1;@x "</script><b>'
KEYS = SLOW | {"market__intraday__enabled": False}


def report(state_dir, *words):
    words = ["report", "--set", f"state_dir={state_dir}", *map(str, words)]
    return CliRunner().invoke(app, words, catch_exceptions=False).stdout


async def over_the_months_end(folder):
    """An hour with a correction, an alarm and ten minutes of downtime. The statements are made while it runs."""
    async with open_site(folder, bids=sold(EVENING_S), now_s=EVENING_S, **KEYS) as site:
        deal = position(NASTY, "intraday", 1, EVENING_S + 900, hours=0.5, price=100)
        await site.tick(0)
        await site.until(lambda: site.clock.now_s >= EVENING_S + 900, 100)
        await site.send(deal)  # One tick too late, which makes for some imbalance.
        await site.until(lambda: site.clock.now_s >= EVENING_S + 2400, 100)
        await site.send(deal | {"price": 120, "correction": True})
        await site.stop()
        site.clock.now_s += 600
        await site.start(**KEYS)
        await site.tick(0)
        site.emulator.inject("exception_reply", for_seconds=250)
        await site.until(lambda: site.clock.now_s >= EVENING_S + 3600, 100)
        await site.tick(7)
        both = "--from", "2024-05-31", "--to", "2024-06-01"
        found = {"metrics": await site.metrics(), "status": await site.get("api/status")}
        for name, period in (
            ("both", both),
            ("may", ("--to", "2024-05-31")),
            ("june", ("--from", "2024-06-01")),
        ):
            found[name] = json.loads(await asyncio.to_thread(report, site.state_dir, *period, "--json"))
    for ending in ("csv", "html"):
        found["text"] = report(site.state_dir, *both, "-o", folder / f"statement.{ending}")
    return found | {"folder": folder}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return asyncio.run(over_the_months_end(tmp_path_factory.mktemp("statement")))


def test_its_totals_equal_the_metrics_and_the_sum_of_its_days_and_deals(run):
    statement, metrics = run["both"], run["metrics"]
    revenue, fcr = statement["revenue"], statement["reserves"]["fcr"]
    for market in ("fcr", "day_ahead", "intraday", "imbalance"):
        assert revenue[f"{market}_eur"] == approx(metrics[f"revenue_euros{{{market}}}"], abs=1e-9) != 0
    assert (revenue["net_eur"], statement["cycles"]) == approx(
        (metrics["net_revenue_euros"], metrics["cycles_total"])
    )
    assert fcr["committed_seconds"] == metrics["fcr_committed_seconds_total"] == 3607
    assert fcr["unknown_seconds"] == metrics["fcr_unknown_seconds_total"] > 600
    assert sum(day["revenue"]["net_eur"] for day in statement["days"]) == approx(revenue["net_eur"])
    dealt_eur = sum(deal["revenue_eur"] for deal in statement["bids"] + statement["positions"])
    assert dealt_eur == approx(revenue["net_eur"] + revenue["degradation_eur"] - revenue["imbalance_eur"])


def test_days_and_months_turn_in_the_sites_own_time_zone(run):
    may, june, status = run["may"], run["june"], run["status"]
    assert (may["from"], may["end"], may["booked_seconds"]) == ("2024-05-01", "2024-05-31T22:00:00Z", 1800)
    assert may["revenue"]["intraday_eur"] == june["revenue"]["intraday_eur"] == approx(30)
    for since in (status["today"], status["month"]):
        assert (since["from"], since["reserves"]) == ("2024-06-01", june["reserves"])
        assert since["revenue"] == approx(june["revenue"])


def test_it_lists_corrections_alarms_and_downtime(run):
    statement = run["both"]
    [correction] = statement["corrections"]
    assert (correction["id"], correction["before"]["price"], correction["after"]["price"]) == (
        NASTY,
        100,
        120,
    )
    assert {span["name"]: span["seconds"] for span in statement["downtime"]}.items() >= {"down": 600}.items()
    assert [span["seconds"] for span in statement["alarms"] if span["name"] == "device_down"] == [200]
    assert (statement["down_seconds"], len(statement["capacity"])) == (600, 2)
    assert run["text"].startswith("10 MW / 10 MWh, 2024-05-31 to 2024-06-01 (Europe/Berlin)")


def test_the_traders_text_stays_text_in_a_spreadsheet(run):
    text = (run["folder"] / "statement.csv").read_text()
    rows = list(csv.DictReader(io.StringIO(text)))
    assert {row["id"] for row in rows if row["section"] == "position"} == {"'=1+1;'@x \"</script><b>"}
    [net] = [row["value"] for row in rows if (row["section"], row["item"]) == ("total", "net_eur")]
    assert float(net) == approx(run["both"]["revenue"]["net_eur"], abs=1e-6)


async def test_the_page_draws_the_days_and_keeps_the_traders_text_as_text(run):
    async with opened((run["folder"] / "statement.html").as_uri()) as (page, _):
        assert await page.get_by_role("cell", name=NASTY, exact=True).count() == 2
        net = (await series(page, "Revenue by day"))["Net"]
        assert net == [(day["day"], day["revenue"]["net_eur"]) for day in run["both"]["days"]]
        await fits_a_phone(page)


@pytest.mark.parametrize(
    ("start", "end", "span"),
    [
        (None, None, ("2024-09-30T22:00:00Z", "2024-10-31T23:00:00Z")),
        ("2024-11-03", None, ("2024-11-02T23:00:00Z", "2024-11-20T23:00:00Z")),
        ("2024-10-27", "2024-10-27", ("2024-10-26T22:00:00Z", "2024-10-27T23:00:00Z")),
        ("2024-10-01T08:00", "2024-10-01T09:15Z", ("2024-10-01T06:00:00Z", "2024-10-01T09:15:00Z")),
    ],
)
def test_the_period_is_last_month_unless_it_is_given(start, end, span):
    period = Period.of(make_config().market, start, end, at("2024-11-20T12:00Z"))
    assert (iso(period.start_s), iso(period.end_s)) == span


@pytest.mark.parametrize(
    ("words", "why"),
    [
        (["--from", "2024-06-02", "--to", "2024-06-01"], "is after"),
        (["--from", "June"], "is not a date"),
        (["--from", "2024-06-01T10:07"], "quarter hour"),
        (["-o", "statement.pdf"], "must end in"),
        ([], "there is no store"),
    ],
)
def test_bad_input_is_refused_with_its_cause(tmp_path, words, why):
    with pytest.raises(InputError, match=why):
        report(tmp_path, *words)


async def test_with_a_careless_trader_it_equals_an_independent_sum(tmp_path):
    statement, _, expected, counts = await trader.run(tmp_path, days=1.5, seed=1)
    assert min(counts["awards"], counts["positions"], counts["corrections"]) > 3
    assert {line: statement["revenue"][f"{line}_eur"] for line in expected} == approx(expected, abs=0.005)
