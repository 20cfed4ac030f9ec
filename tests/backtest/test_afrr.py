"""The emulated aFRR call, and how the judge treats reserves that are sold together."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from controller.backtest.afrr_file import read_afrr
from controller.backtest.judge.ends import Ends
from controller.backtest.judge.reserves import Reserves
from controller.backtest.plant import build_plant
from controller.backtest.run import Backtest, run_backtest
from controller.backtest.scenario import Scenario
from controller.config.reserves import Product
from controller.config.site import Site
from controller.errors import InputError
from sim.activation import SyntheticSignal, Telecontrol
from tests.support import at, make_config, real_data

DAY_S = 86400
START_S = at("2025-05-01T00:00Z")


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


@pytest.mark.parametrize("model", [None, "paper"])
@pytest.mark.parametrize(("soc", "up", "down"), [(0.6, 1, 1), (0.25, 0.5, 1), (0.9, 1, 0.5)])
def test_reserves_stack_in_each_direction_apart(model, soc, up, down):
    """Upward they need 1 + 4 MWh, and downward 1 + 1."""
    config = make_config(battery__charge_efficiency=1, battery__discharge_efficiency=1, emulator__soc=soc)
    sold_mw = {Product.FCR: 4, Product.AFRR_UP: 4, Product.AFRR_DOWN: 1}
    plant = build_plant(config, 0, model=model)
    reserves = Reserves(Site.of(config), plant, by_energy=model is None)
    plant.advance(60)
    assert list(reserves.add(60, lambda _: sold_mw, sold_mw).values()) == approx([min(up, down), up, down])
    assert reserves.short_s == 60 * (min(up, down) < 1)


def test_stacked_power_beyond_the_rating_is_short_whatever_the_energy():
    config, sold_mw = make_config(battery__energy_mwh=100), {Product.FCR: 8, Product.AFRR_DOWN: 4}
    plant = build_plant(config, 0, model="healthy")
    plant.advance(60)
    paid = Reserves(Site.of(config), plant, by_energy=False).add(60, lambda _: sold_mw, sold_mw)
    assert list(paid.values()) == approx([10 / 12] * 2, abs=1 / 64)


@pytest.mark.parametrize(("soc", "setpoint_mw", "paid"), [(1.0, -2, 1), (0.0, 2, 0)])
def test_only_power_that_is_refused_toward_a_reserve_fails_it(soc, setpoint_mw, paid):
    config, sold_mw = make_config(emulator__soc=soc), {Product.AFRR_UP: 4}
    plant = build_plant(config, 0)
    reserves, plant.setpoint_mw = Reserves(Site.of(config), plant, by_energy=True), setpoint_mw
    for now_s in (60, 120, 180):
        plant.advance(now_s)
        shares = reserves.add(60, lambda _: sold_mw, sold_mw)
    assert plant.missed_mwh > 0.05
    assert shares == {Product.AFRR_UP: paid}


def test_a_cut_off_counts_as_one_arrival_at_empty_however_long_it_lasts():
    plant = build_plant(make_config(), 0, model="cut-off")
    ends = Ends(plant)
    for plant.setpoint_mw, minutes in ((10, 60), (-1, 15), (10, 30), (-10, 120), (0, 120), (-5, 10)):
        for _ in range(minutes):
            plant.advance(plant.now_s + 60)
            ends.add(60)
    assert (ends.empty_visits, ends.full_visits, ends.empty_s) == (1, 1, 0)


def test_activation_moves_energy_costs_wear_and_is_no_imbalance(tmp_path):
    def run(call_mw):
        file = tmp_path / f"{call_mw}.csv"
        file.write_text(f"time,setpoint_mw\n2024-06-01T00:00Z,{call_mw}\n2024-06-01T01:00Z,{call_mw}\n")
        keys = {
            "market__fcr__enabled": False,
            "market__day_ahead__enabled": False,
            "planner__horizon_hours": 48,
        }
        keys |= {"battery__energy_mwh": 40, "margin__policy": "fixed", "emulator__afrr_file": file}
        keys |= {"market__intraday__enabled": False}
        return run_backtest(Scenario.of(make_config(market__afrr__enabled=True, **keys), "2024-06-01", 4))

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
    assert backtest.plant.missed_mwh == approx(0, abs=1e-6)
    assert run.imbalance_eur == approx(0, abs=20)
