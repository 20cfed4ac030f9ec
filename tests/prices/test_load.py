import numpy as np
import pytest

from controller.config import load_config
from controller.errors import InputError
from controller.prices import synthetic
from controller.prices.load import load_prices
from controller.times import DAY_S
from tests.prices.helpers import hourly_csv, rows
from tests.support import at, make_config

START_S = at("2024-10-20T00:00+02:00")
END_S = START_S + DAY_S


def test_synthetic_prices_cover_history_and_outlook():
    prices = load_prices(make_config(), START_S, END_S)
    assert prices.synthetic
    for series in (prices.day_ahead_eur_mwh, prices.fcr_eur_mw_h):
        assert series.gaps(START_S - 14 * DAY_S, END_S + 8 * DAY_S) == []
    assert {minutes for _, minutes, _ in rows(prices.day_ahead_eur_mwh)} == {15}
    assert {minutes for _, minutes, _ in rows(prices.fcr_eur_mw_h)} == {240, 300}
    assert load_prices(make_config("paper"), START_S, END_S).fcr_eur_mw_h is None


@pytest.mark.parametrize("generate", [synthetic.day_ahead, synthetic.fcr])
def test_a_synthetic_price_depends_on_seed_and_instant_only(generate):
    market = make_config().market
    short = rows(generate(1, market, START_S, END_S))
    assert rows(generate(1, market, START_S - 9 * DAY_S, END_S + DAY_S).between(START_S, END_S)) == short
    assert rows(generate(2, market, START_S, END_S)) != short


@pytest.mark.parametrize("seed", [0, 7, 99])
def test_a_synthetic_year_resembles_2024(seed):
    """Real: mean 78.5, deviation 53, 457 negative hours, daily spread 111; FCR 65 a block."""
    year = (seed, make_config("paper").market, at("2024-01-01T00:00+01:00"), at("2025-01-01T00:00+01:00"))
    days = synthetic.day_ahead(*year).prices.reshape(366, 24)
    assert days.mean() == pytest.approx(78.5, rel=0.12)
    assert days.std() == pytest.approx(53, rel=0.2)
    assert np.ptp(days, axis=1).mean() == pytest.approx(111, rel=0.15)
    assert 250 < (days < 0).sum() < 700
    assert days.max() > 300
    assert days[6::7].mean() < days[2::7].mean() - 10
    assert days[150:220, 13].mean() < 40 < days[:50, 13].mean()
    assert synthetic.fcr(*year).prices.mean() == pytest.approx(65, rel=0.12)


def test_files_come_whole_with_fcr_per_hour(tmp_path):
    (energy := tmp_path / "a.csv").write_text(hourly_csv("2020-01-01T00:00Z", [10, 20]))
    (fcr := tmp_path / "b.csv").write_text(hourly_csv("2020-01-01T03:00Z", [40, 80], step_s=4 * 3600))
    keys = {"prices__source": "file", "prices__file": energy}
    plain = load_prices(make_config(**keys), START_S, END_S)
    assert (plain.day_ahead_eur_mwh.prices.tolist(), plain.fcr_eur_mw_h, plain.synthetic) == (
        [10, 20],
        None,
        False,
    )
    assert load_prices(make_config(**keys, prices__fcr_source="synthetic"), START_S, END_S).synthetic

    keys |= {"prices__fcr_file": fcr, "prices__forecast_file": energy, "prices__fcr_forecast_file": fcr}
    full = load_prices(make_config(**keys), START_S, END_S)
    for series in (full.fcr_eur_mw_h, full.forecast_eur_mwh, full.fcr_forecast_eur_mw_h):
        assert series.prices.tolist() == [10, 20]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "set prices.source"),
        ({"prices.source": "file"}, "set prices.file"),
        ({"prices.source": "synthetic", "prices.fcr_source": "file"}, "set prices.fcr_file"),
    ],
)
def test_a_missing_key_is_named(keys, message):
    with pytest.raises(InputError, match=message):
        load_prices(load_config(None, keys, environ={}), START_S, END_S)
