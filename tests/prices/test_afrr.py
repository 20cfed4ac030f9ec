import json
from datetime import date

import numpy as np
import pytest
from typer.testing import CliRunner

from controller.cli import app
from controller.errors import InputError
from controller.prices import synthetic
from controller.prices.feed import PriceFeed
from controller.prices.files.read import read_prices
from controller.prices.load import load_prices
from controller.prices.markets import Market
from controller.tables.content import FormatError
from controller.times import DAY_S, iso
from tests.prices.helpers import afrr_overview, fcr_overview, hourly_csv, parse, rows
from tests.support import at, make_config, real_data

DAY = date(2024, 10, 27)
START_S = at("2024-10-27T00:00+02:00")
STARTS = [iso(START_S), *(iso(START_S + 3600 * hour) for hour in range(5, 25, 4))]
OURS = "pos_average_eur_mw_h,pos_marginal_eur_mw_h,neg_average_eur_mw_h,neg_marginal_eur_mw_h"


def table(heading, *cells):
    return f"time,{heading}\n" + "".join(f"{start},{row}\n" for start in STARTS for row in cells)


def firsts(found):
    return [series.prices[0] if len(series) else None for series in found.published]


@pytest.mark.parametrize(
    "content",
    [
        table(OURS, "10,14,5,6"),
        table(
            "aFRR- Grenzpreis,aFRR- Mittelwert,aFRR+ Grenzpreis,aFRR+ Mittelwert,volume up", "6,5,14,10,2000"
        ),
        table("direction,average price,marginal price", "Up,10,14", "Down,5,6"),
        table("direction,kind,price (EUR/MW/h)", "POS,avg,10", "POS,max,14", "NEG,avg,5", "NEG,max,6"),
        afrr_overview(DAY),
    ],
)
@pytest.mark.parametrize("market", [None, Market.AFRR])
def test_same_four_series_however_laid_out(content, market):
    found = parse(content, market)
    assert (found.market, firsts(found), found.warnings) == (Market.AFRR, [10, 14, 5, 6], [])
    for series in found.published:
        assert [row[:2] for row in rows(series)] == list(zip(STARTS, [300] + [240] * 5, strict=True))


def test_the_workbook_gives_the_zones_own_prices_per_hour():
    assert firsts(parse(afrr_overview(DAY), prices__zone="AT")) == [110, 114, 105, 106]
    assert firsts(parse(afrr_overview(DAY, unit="EUR/MW"))) == [2, 2.8, 1, 1.2]


@pytest.mark.parametrize(
    ("content", "prices", "warning"),
    [
        (table("up,down", "10,5"), [10, 10, 5, 5], "both average and marginal"),
        (table(OURS, "10,14,5,"), [10, 14, 5, 5], "down has one price only"),
        (table(OURS, ",14,5,6"), [14, 14, 5, 6], "up has one price only"),
        (table("up_average,up_marginal", "10,14"), [10, 14, None, None], "no prices for aFRR down"),
        (table(OURS, "14,10,5,6"), [14, 10, 5, 6], "not swapped"),
    ],
)
def test_what_is_lacking_or_odd_is_reported(content, prices, warning):
    found = parse(content, Market.AFRR)
    assert firsts(found) == prices
    assert warning in found.warnings[-1]


@pytest.mark.parametrize(
    ("content", "market", "message"),
    [
        (fcr_overview(DAY), Market.AFRR, "no aFRR capacity prices"),
        (table("price", "10"), Market.AFRR, "no aFRR capacity prices"),
        (afrr_overview(DAY, reserve="mFRR"), Market.AFRR, "for mFRR, not for aFRR"),
        (afrr_overview(DAY, unit="EUR/MWh"), Market.AFRR, "a price of energy"),
        (table("up_eur_mw,down_eur_mw", "10,5"), Market.AFRR, "per hour or per block"),
        (afrr_overview(DAY), Market.FCR, "--afrr-prices"),
        (table(OURS, "10,14,5,6"), Market.DAY_AHEAD, "--afrr-prices"),
        (table("afrr_up_eur_mw_h", "10"), Market.FCR, "--afrr-prices"),
    ],
)
def test_one_market_is_not_taken_for_another(content, market, message):
    with pytest.raises(FormatError, match=message):
        parse(content, market)


QUARTERS = [f"{side}_{n:03}" for side in ("POS", "NEG") for n in range(1, 101)]


@pytest.mark.parametrize(
    "others",
    [
        {"above": QUARTERS},
        {"below": QUARTERS},
        {"below": ["POS_0000_0015"]},
        {"above": ["NEG_00_01", "POS_00_04_Q1", "Total"]},
    ],
)
def test_products_beside_the_blocks_are_skipped(others):
    found = parse(afrr_overview(DAY, **others), Market.AFRR)
    assert [series.prices.tolist() for series in found.published] == [[price] * 6 for price in (10, 14, 5, 6)]
    (warning,) = found.warnings
    assert f"'{next(iter(others.values()))[0]}' is no block" in warning


def test_real_files():
    year = read_prices(real_data("afrr_de_2024.csv"), make_config())
    assert [round(series.prices.mean(), 2) for series in year.published[::2]] == [13.14, 10.84]
    name = "exports/RESULT_OVERVIEW_CAPACITY_MARKET_aFRR_2026-02-01_2026-02-01.xlsx"
    day = read_prices(real_data(name), make_config(), Market.AFRR)
    assert (firsts(day)[:2], day.zone, year.warnings + day.warnings) == ([2.06, 2.26], "DE-LU", [])


def test_show_prints_all_four_and_says_what_it_took(tmp_path):
    (file := tmp_path / "a.xlsx").write_bytes(afrr_overview(DAY))
    result = CliRunner().invoke(app, ["prices", "show", str(file), "--json"])
    prices = {"up_average": 10, "up_marginal": 14, "down_average": 5, "down_marginal": 6}
    assert json.loads(result.stdout)[0] == {"start": STARTS[0], "minutes": 300, **prices}
    assert "zone DE-LU; unit EUR/MW/h; time zone Europe/Berlin" in result.stderr


def test_prices_come_only_where_afrr_is_bid(tmp_path):
    span = START_S, START_S + DAY_S
    assert load_prices(make_config(), *span).afrr_up_eur_mw_h is None
    made_up = load_prices(make_config(market__afrr__enabled=True), *span)
    assert made_up.afrr_down_marginal_eur_mw_h.gaps(START_S - 90 * DAY_S, START_S + 8 * DAY_S) == []

    (energy := tmp_path / "a.csv").write_text(hourly_csv(STARTS[0], [10, 20]))
    (afrr := tmp_path / "b.csv").write_text(table(OURS, "10,14,5,6"))
    keys = {"prices__source": "file", "prices__file": energy, "market__afrr__enabled": True}
    with pytest.raises(InputError, match="--afrr-prices"):
        load_prices(make_config(**keys), *span)
    prices = load_prices(make_config(**keys, prices__afrr_file=afrr), *span)
    assert (prices.afrr_up_marginal_eur_mw_h.prices[0], prices.afrr_down_eur_mw_h.prices[0]) == (14, 5)


async def test_the_feed_waits_for_the_gate_and_then_for_the_results(sites, local_config, monkeypatch):
    monkeypatch.setattr("controller.prices.sources.AFRR_HISTORY_S", DAY_S)
    feed, midnight_s = (
        PriceFeed(local_config("entsoe", market__afrr__enabled=True)),
        at("2025-11-20T00:00+01:00"),
    )
    known_days = []
    for hour, until in ((8.9, 21), (9.1, 20), (9.5, 21)):
        sites.published_until = date(2025, 11, until)
        prices = await feed.refresh(midnight_s + hour * 3600)
        known_days.append((prices.afrr_down_eur_mw_h.ends_s[-1] - midnight_s) / DAY_S)
    await feed.close()
    assert (known_days, feed.error) == ([1, 1, 2], None)


def test_a_synthetic_year_resembles_2024():
    """Real: means of 13.1 up and 10.8 down, and marginal prices 1.36 times as high."""
    market, year = make_config().market, (at("2024-01-01T00:00+01:00"), at("2025-01-01T00:00+01:00"))
    published = synthetic.afrr(3, market, *year)
    for average, marginal, mean in zip(published[::2], published[1::2], (13.1, 10.8), strict=True):
        assert average.prices.mean() == pytest.approx(mean, rel=0.15)
        assert marginal.prices.mean() / average.prices.mean() == pytest.approx(1.36, abs=0.08)
        assert (marginal.prices >= average.prices).all()
        days = np.log(average.prices).reshape(-1, 6).mean(axis=1)
        assert np.corrcoef(days[1:], days[:-1])[0, 1] > 0.5
    one_day = synthetic.afrr(3, market, START_S, START_S + DAY_S)[0]
    assert rows(one_day) == rows(published[0].between(START_S, START_S + DAY_S))
