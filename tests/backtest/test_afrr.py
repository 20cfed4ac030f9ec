"""The emulated aFRR call, and how a backtest settles it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from controller.backtest.afrr_file import read_afrr
from controller.backtest.run import Backtest, run_backtest
from controller.backtest.scenario import Scenario
from controller.config.reserves import Product
from controller.errors import InputError
from sim.activation import SyntheticSignal, Telecontrol
from tests.support import at, make_config, real_data

DAY_S = 86400
START_S = at("2025-05-01T00:00Z")
AFRR_ALONE = {
    f"market__{market}__enabled": market == "afrr" for market in ("fcr", "day_ahead", "intraday", "afrr")
}
AFRR_ALONE |= {"planner__horizon_hours": 48, "battery__energy_mwh": 40, "margin__policy": "fixed"}


def called_shares(signal, days):
    """Of a bid of 5 MW, upward and downward."""
    shares = np.clip(signal.window(START_S, days * DAY_S), -5, 5) / 5
    return np.maximum(shares, 0).mean(), np.maximum(-shares, 0).mean()


def test_ordinary_days_call_a_few_percent_and_a_heavy_one_calls_in_full_for_hours():
    assert called_shares(SyntheticSignal(0, "ordinary"), 20) == approx((0.019, 0.019), abs=0.005)
    heavy_mw = SyntheticSignal(0, "heavy").window(START_S, DAY_S)
    assert np.diff(np.flatnonzero(np.abs(heavy_mw) < 5)).max() > 1.4 * 3600
    assert (
        SyntheticSignal(0, "heavy").window(START_S - 10, 50_000)[10:].tolist() == heavy_mw[:49_990].tolist()
    )


@given(seed=st.integers(0, 3), tick_s=st.sampled_from([4, 60, 300, 900]))
def test_any_tick_is_shown_the_same_energy(seed, tick_s):
    signal = SyntheticSignal(seed, "heavy")
    unit = Telecontrol(signal, 10, tick_s)
    unit.sold_mw = lambda _: (3, 5)
    shown_mws = tick_s * sum(unit.setpoint_mw(START_S + now_s) for now_s in range(tick_s, 7201, tick_s))
    assert shown_mws == approx(np.clip(signal.window(START_S + 1, 7200), -5, 3).sum())


def test_a_sites_own_recording_is_replayed_as_it_is_and_a_gap_is_a_lost_link(tmp_path):
    file = tmp_path / "call.csv"
    rows = [(0, 2000), (4, -1500), (8, 0), (116, 500)]
    file.write_text(
        "Zeit;Ist [kW];Sollwert [kW]\n"
        + "".join(f"2025-05-01T00:{s // 60:02}:{s % 60:02}Z;7;{kw}\n" for s, kw in rows)
    )
    unit = Telecontrol(read_afrr(file, make_config()), 10)
    assert [unit.setpoint_mw(START_S + s) for s in (3, 4, 67, 68, 119, 120, -116)] == [
        2,
        -1.5,
        0,
        None,
        0.5,
        2,
        -1.5,
    ]


def test_a_control_areas_recording_calls_the_site_only_after_the_cheaper_bids():
    file = real_data("afrr_setpoint_2025-05-01.csv.gz")
    assert called_shares(read_afrr(file, make_config()), 1) == approx((0.033, 0.020), abs=0.003)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,a,b\n2025-05-01T00:00:00Z,1,2\n2025-05-01T00:00:04Z,1,2\n", "cannot tell which column"),
        ("time,setpoint\n2025-05-01T00:00:00Z,1\n", "fewer than two"),
        ("time,setpoint\n2025-05-01T00:00:00Z,2e6\n2025-05-01T00:00:04Z,3e6\n", "too large for a setpoint"),
        ("time,setpoint\n2020-05-01T00:00:00Z,1\n2025-05-01T00:00:04Z,1\n", "over the limit"),
    ],
)
def test_an_unusable_recording_is_refused(tmp_path, text, message):
    (tmp_path / "call.csv").write_text(text)
    with pytest.raises(InputError, match=f"call.csv.*{message}"):
        read_afrr(tmp_path / "call.csv", make_config())


@pytest.mark.parametrize("plant", [None, "paper"])
def test_afrr_that_stops_at_the_soc_limits_is_short_on_any_plant(tmp_path, plant):
    (file := tmp_path / "call.csv").write_text("time,setpoint_mw\n2024-06-01T00:00Z,9\n2024-06-01T01:00Z,9\n")
    keys = {"battery__soc_min": 0.25, "battery__soc_max": 0.75, "emulator__afrr_file": file, **AFRR_ALONE}
    run = run_backtest(Scenario.of(make_config(**keys), "2024-06-01", 8, plant))
    assert run.shortfall_share > 0.5
    assert run.forfeited_eur > run.afrr_revenue_eur


def test_activation_moves_energy_costs_wear_and_is_no_imbalance(tmp_path):
    def run(call_mw):
        file = tmp_path / f"{call_mw}.csv"
        file.write_text(f"time,setpoint_mw\n2024-06-01T00:00Z,{call_mw}\n2024-06-01T01:00Z,{call_mw}\n")
        return run_backtest(Scenario.of(make_config(emulator__afrr_file=file, **AFRR_ALONE), "2024-06-01", 4))

    quiet, called = run(0), run(1)
    assert quiet.afrr_bids >= quiet.afrr_bids_won >= 1
    assert (quiet.afrr_called_mwh, called.afrr_called_mwh) == (0, approx(4, abs=0.1))
    assert called.afrr_revenue_eur == quiet.afrr_revenue_eur > 0
    assert called.restoration_eur == called.afrr_energy_eur > 0
    assert called.net_revenue_eur == approx(
        called.afrr_revenue_eur + called.restoration_eur - called.degradation_eur, abs=1
    )
    assert called.cycles == approx(called.afrr_called_mwh / 40, abs=1e-4)
    assert called.degradation_eur == approx(36.5 * 40 * called.cycles, abs=0.1)
    assert called.imbalance_eur == approx(0, abs=1)


@pytest.mark.parametrize("call_mw", [99, -99])
def test_a_full_call_is_followed_for_a_whole_block(tmp_path, call_mw):
    file = tmp_path / "call.csv"
    rows = [f"2024-06-01T{m // 60:02}:{m % 60:02}+02:00,{call_mw * (240 <= m < 480)}" for m in range(600)]
    file.write_text("time,setpoint_mw\n" + "\n".join(rows))
    keys = {"battery__energy_mwh": 20, "planner__horizon_hours": 48, "emulator__afrr_file": file}
    keys |= {"market__fcr__enabled": False, "market__day_ahead__enabled": False, "margin__policy": "none"}
    keys |= {"emulator__afrr_ahead_mw": 0, "market__foresight": "perfect", "market__afrr__prequalified_mw": 6}
    backtest = Backtest(Scenario.of(make_config(market__afrr__enabled=True, **keys), "2024-06-01", 9))
    run = backtest.run()
    _, sold_mw = backtest.core.trading.ledger.owed(at("2024-06-01T04:00+02:00"), 900, 1)
    size_mw = sold_mw[Product.AFRR_UP if call_mw > 0 else Product.AFRR_DOWN][0]
    assert size_mw >= 4
    assert run.afrr_called_mwh == approx(4 * size_mw, rel=0.03)
    assert run.imbalance_eur == approx(0, abs=20)


def test_a_row_that_is_a_year_early_is_named(tmp_path):
    times = "2023-06-01T00:00:00Z", *(f"2024-06-01T00:00:0{n}Z" for n in range(1, 9))
    (file := tmp_path / "calls.csv").write_text(
        "time,setpoint_mw\n" + "".join(f"{time},1\n" for time in times)
    )
    with pytest.raises(InputError, match="no setpoint from 2023-06-01T00:00:00Z to 2024-06-01T00:00:01Z"):
        read_afrr(file, make_config())
