"""Closed-loop behaviour. The long runs behind the published figures are in tests/bench."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from controller.backtest.run import Backtest, run_backtest
from controller.backtest.scenario import Scenario
from controller.errors import InputError
from controller.market.series import PriceSeries
from tests.support import at, make_config, real_data


def scenario(hours, preset="paper", start="2024-06-01", **keys):
    return Scenario.of(make_config(preset, **keys), start, hours)


def figures(run):
    return {name: value for name, value in run.as_json().items() if not name.startswith("plan_seconds")}


def test_a_seed_gives_the_same_result_and_another_seed_does_not():
    first, again, other = (run_backtest(scenario(48, seed=seed)) for seed in (1, 1, 2))
    assert figures(first) == figures(again)
    assert first.net_revenue_eur != other.net_revenue_eur
    assert (first.plans, first.plan_failures) == (48, 0)


def test_pure_fcr_earns_and_falls_short_as_worked_out_by_hand():
    keys = {
        "market__day_ahead__enabled": False,
        "emulator__error": 0.1,
        "emulator__soc": 0.6,
        "emulator__bias": 0,
    }
    keys |= {"battery__charge_efficiency": 1, "battery__discharge_efficiency": 1, "emulator__noise": 0}
    naive = run_backtest(scenario(10, margin__policy="none", **keys))
    safe = run_backtest(scenario(10, margin__policy="fixed", **keys))
    assert (naive.net_revenue_eur, naive.shortfall_share, naive.shortfall_mwh) == approx(
        (10 * 160, 1, 10 * 1.0)
    )
    assert (safe.net_revenue_eur, safe.shortfall_share, safe.margin_coverage) == approx((10 * 16 * 6.8, 0, 1))


def test_the_tick_length_does_not_change_the_result():
    slow, quick = (run_backtest(scenario(48, emulator__tick_seconds=tick_s)) for tick_s in (900, 60))
    assert slow.net_revenue_eur == approx(quick.net_revenue_eur, rel=1e-3)
    assert slow.mean_margin == approx(quick.mean_margin, rel=0.02)


def test_from_a_margin_of_16_points_aware_recalibrates_within_three_days():
    run = run_backtest(scenario(72, margin__initial=0.16, emulator__error=0.1), trace=True)
    assert run.recalibrations >= 1
    assert run.trace.margin[-1] < 0.08
    assert abs(run.trace.true_soc[-1] - run.trace.reported_soc[-1]) < 0.05


def test_no_decision_depends_on_a_price_that_is_not_yet_published():
    """Up to the moment when tomorrow's results come out, other results must change nothing."""
    honest = scenario(13, "de", planner__horizon_hours=48)

    def altered(series, from_s):
        return PriceSeries(
            series.starts_s,
            series.ends_s,
            np.where(series.starts_s >= from_s, 900 - series.prices, series.prices),
        )

    def decisions(scenario):
        test = Backtest(scenario)
        test.run()
        return test.core.trading.ledger.bids, test.core.planning.plan.power_mw.tolist(), test.plant.true_soc

    tomorrow_s = honest.start_s + 86400
    prices = replace(
        honest.prices,
        day_ahead_eur_mwh=altered(honest.prices.day_ahead_eur_mwh, tomorrow_s),
        fcr_eur_mw_h=altered(honest.prices.fcr_eur_mw_h, tomorrow_s + 86400),
    )
    assert decisions(replace(honest, prices=prices)) == decisions(honest)

    early = replace(honest, hours=8)
    prices = replace(prices, fcr_eur_mw_h=altered(honest.prices.fcr_eur_mw_h, tomorrow_s))
    assert decisions(replace(early, prices=prices)) == decisions(early)
    seer = scenario(8, "de", planner__horizon_hours=48, market__foresight="perfect")
    assert decisions(replace(seer, prices=prices)) != decisions(seer)


@pytest.mark.parametrize(("start", "hours"), [("2024-03-30", 47), ("2024-10-26", 49)])
def test_a_clock_change_is_traded_through(start, hours):
    run = run_backtest(scenario(hours, "de", start, planner__horizon_hours=48), trace=True)
    assert (run.plan_failures, run.shortfall_share) == (0, 0)
    assert len(run.trace.start_s) == 4 * hours + 1
    assert run.fcr_revenue_eur > 0


def test_restoration_is_what_keeps_the_reserve_on_real_frequency():
    keys = {"emulator__frequency_file": real_data("frequency_2024-09-03_to_10.csv.gz")}
    keys |= {"margin__policy": "aware", "planner__horizon_hours": 48}
    restored = run_backtest(scenario(30, "de", "2024-09-05", **keys))
    drifting = run_backtest(scenario(30, "de", "2024-09-05", market__intraday__enabled=False, **keys))
    assert restored.shortfall_share < 0.005 < 0.05 < drifting.shortfall_share
    assert restored.restoration_mwh > 0 == drifting.restoration_mwh


def test_a_period_without_prices_is_refused_but_a_horizon_past_them_is_not(tmp_path):
    rows = [f"2024-06-01T{hour:02}:00Z,{50 + hour}" for hour in range(24)]
    (tmp_path / "prices.csv").write_text("\n".join(["timestamp,price", *rows]))
    keys = {"prices__source": "file", "prices__file": tmp_path / "prices.csv"}
    with pytest.raises(InputError, match="missing from 2024-06-02T00:00:00Z to 2024-06-02T06:00:00Z"):
        scenario(30, start="2024-06-01T00:00Z", **keys)
    covered = scenario(24, start="2024-06-01T00:00Z", **keys)
    assert covered.start_s == at("2024-06-01T00:00Z")
    assert run_backtest(covered).plan_failures == 0
