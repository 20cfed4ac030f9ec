"""The cell-level battery against the field's facts."""

import copy

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from sim.battery.cells import ocv_v
from sim.battery.converter import Converter
from sim.battery.kinds import AGEING_DAYS, KINDS, LEAST_USABLE, draw, pack_spec
from sim.battery.pack import Pack
from tests.support import real_data


def pack(kind, soc=0.5, seed=0, energy_mwh=10):
    return Pack(pack_spec(kind, seed), 10, energy_mwh, seed, soc)


def hold(battery, power_mw, minutes):
    """The energy that flowed, in MWh."""
    return sum(battery.run(power_mw, 60) for _ in range(minutes)) / 60


def to_the_end(battery, power_mw):
    """The reading of each minute until the BMS stops it, and the energy that flowed."""
    readings, energy_mwh = [], 0.0
    while battery.bms.stopped != np.sign(power_mw):
        energy_mwh += hold(battery, power_mw, 1)
        readings.append(battery.measure())
    return readings, energy_mwh


def test_the_voltage_curve_is_close_to_a_measured_one():
    socs, volts = np.loadtxt(real_data("lfp_ocv.csv"), delimiter=",", skiprows=1, unpack=True)
    off_v = np.array([ocv_v(soc) for soc in socs]) - volts
    assert np.abs(off_v[(socs >= 0.02) & (socs <= 0.995)]).max() < 0.035
    assert np.abs(off_v[(socs >= 0.15) & (socs <= 0.98)]).max() < 0.012


def test_the_converter_loses_most_where_fcr_runs():
    converter = Converter()
    assert 0.87 < 0.05 / converter.dc(0.05) < 0.90
    assert 0.97 < 1 / converter.dc(1) < 0.98
    for power in (-1, -0.003, 0, 0.05, 1):
        assert converter.ac(converter.dc(power)) == approx(power, abs=1e-12)
    idle = pack("healthy")
    assert hold(idle, 0, 600) == 0
    assert idle.true_soc == approx(0.5 - 0.06, abs=0.002)


@pytest.mark.parametrize(
    ("kind", "usable"), [("healthy", 1), ("faded", 0.9), ("imbalanced", 0.96), ("worn", 0.89)]
)
def test_fade_and_imbalance_both_cost_energy(kind, usable):
    battery = pack(kind)
    to_the_end(battery, -5)
    _, given_mwh = to_the_end(battery, 5)
    _, taken_mwh = to_the_end(battery, -5)
    assert given_mwh == approx(9.6 * usable, rel=0.012)
    assert 0.91 < given_mwh / -taken_mwh < 0.94


def test_the_power_tapers_at_constant_voltage():
    readings, _ = to_the_end(pack("healthy", 0.9), -10)
    tapering = [reading for reading in readings if 0 < reading.charge_limit_mw < 10]
    assert len(tapering) >= 4
    assert [one.charge_limit_mw for one in tapering] == sorted(
        (one.charge_limit_mw for one in tapering), reverse=True
    )
    assert all(3.5 < reading.cell_max_v < 3.56 for reading in tapering)


def test_the_voltage_at_rest_depends_on_the_way_there():
    charged, discharged = pack("healthy", 0.3), pack("healthy", 0.7)
    for battery, power_mw in ((charged, -5), (discharged, 5)):
        hold(battery, power_mw, 24)
        hold(battery, 0, 30)
    assert 0.015 < charged.measure().cell_max_v - discharged.measure().cell_max_v < 0.03


def test_imbalance_shows_in_the_knees_and_heals_only_at_the_top():
    battery = pack("imbalanced")
    assert (middle := battery.measure()).cell_max_v - middle.cell_min_v < 0.005
    hold(battery, -0.06, 1440)
    assert battery.cells.imbalance == approx(0.0405)
    readings, _ = to_the_end(battery, -5)
    assert readings[-1].cell_max_v - readings[-1].cell_min_v > 0.1
    hold(battery, -1, 600)
    assert battery.cells.imbalance == approx(0.036, abs=0.001)


@pytest.mark.parametrize(("kind", "points"), [("healthy", 0.2), ("drifting", 0.7), ("drifting-low", -0.7)])
def test_the_count_drifts_at_rest(kind, points):
    battery = pack(kind)
    hold(battery, -0.06, 2 * 1440)
    assert 100 * (battery.measure().soc - battery.true_soc) == approx(2 * points, abs=0.25)


@pytest.mark.parametrize(
    ("kind", "least", "most"),
    [
        ("faded", 0, 0),
        ("worn", 0.1, 0.13),
        ("cut-off", 0.15, 0.25),
        ("faded-known", 0, 0.01),
        ("step-down", 0, 0.02),
    ],
)
def test_what_the_bms_shows_at_empty(kind, least, most):
    battery = pack(kind)
    to_the_end(battery, -5)
    readings, _ = to_the_end(battery, 5)
    assert least <= readings[-1].soc <= most
    assert readings[-1].discharge_limit_mw == 0
    assert (readings[-2].discharge_limit_mw == 10) == (kind == "cut-off")
    assert (np.diff([reading.soc for reading in readings[:-1]]).min() < -0.02) == (kind == "step-down")
    assert battery.run(5, 60) == approx(-0.06, abs=0.001)  # The grid now feeds the converter.


@pytest.mark.parametrize(
    ("kind", "held", "jumps", "full"),
    [
        ("hold-89", 0.89, False, 1),
        ("hold-98", 0.98, True, 1),
        ("hold-99", 0.99, False, 1),
        ("full-at-97", 0.97, True, 0.97),
    ],
)
def test_what_the_bms_shows_on_the_way_to_full(kind, held, jumps, full):
    battery = pack(kind, 0.8)
    readings, _ = to_the_end(battery, -0.7)
    assert [reading.soc for reading in readings[-5:-1]] == [held] * 4
    assert (readings[-1].soc == full) == jumps
    hold(battery, -1, 15)
    assert battery.measure().soc == full


@pytest.mark.parametrize(
    ("kind", "limits_mw", "power_mw"),
    [
        ("healthy", {0}, -0.06),
        ("trickle", {0.25}, -0.25),
        ("flapping", {0, 2}, -0.06),
        ("auxiliary", {0}, -0.11),
        ("bare", {None}, -0.06),
    ],
)
def test_the_limit_and_the_power_at_full(kind, limits_mw, power_mw):
    battery, shown = pack(kind, 0.95), set()
    to_the_end(battery, -2)
    for _ in range(20):
        assert battery.run(-2, 1) == approx(power_mw, abs=0.001)
        shown.add(battery.measure().charge_limit_mw)
    assert shown == limits_mw


def test_a_wrong_scale_gains_nine_points_on_a_whole_charge():
    battery = pack("wrong-scale", 0.2)
    hold(battery, -5, 60)
    assert (battery.measure().soc - 0.2) / (battery.true_soc - 0.2) == approx(1.09, abs=0.005)


def test_only_a_bms_that_knows_its_health_shows_it():
    assert [pack(kind).measure().soh for kind in ("faded-known", "faded", "bare")] == [0.86, 1, None]


def test_random_batteries_follow_the_seed_and_have_every_habit():
    specs = [draw(seed) for seed in range(300)]
    assert draw(7) == specs[7] != specs[8]
    usable = [
        spec.cells.health - spec.cells.imbalance - AGEING_DAYS * spec.cells.imbalance_per_day
        for spec in specs
    ]
    assert LEAST_USABLE < min(usable) < LEAST_USABLE + 0.01
    for habit in (
        "soh",
        "hold_soc",
        "at_full",
        "resets_at_empty",
        "tapers_at_empty",
        "steps_down",
        "shows_limits",
    ):
        assert {getattr(spec.bms, habit) for spec in specs} == {
            getattr(spec.bms, habit) for spec in KINDS.values()
        }


@given(
    seed=st.integers(0, 999),
    soc=st.floats(0, 1),
    power_mw=st.floats(0.5, 10),
    sign=st.sampled_from([-1, 1]),
    energy_mwh=st.sampled_from([2.5, 10, 40]),
)
def test_sustains_foretells_what_running_does_and_changes_nothing(seed, soc, power_mw, sign, energy_mwh):
    battery, power_mw = pack("random", soc, seed, energy_mwh), sign * power_mw
    runner, auxiliary_mw = copy.deepcopy(battery), 10 * battery.spec.converter.auxiliary
    held_s = 0
    while held_s < 3600 and runner.run(power_mw, 10) + auxiliary_mw == approx(power_mw):
        held_s += 10
    before = vars(battery.cells).copy(), battery.measure()
    assert held_s < 20 or battery.sustains(power_mw, 0.98 * held_s - 10)
    assert held_s == 3600 or not battery.sustains(power_mw, 1.02 * held_s + 20)
    assert (vars(battery.cells), battery.measure()) == before


@given(seed=st.integers(0, 999), legs=st.lists(st.tuples(st.floats(-15, 15), st.integers(1, 90)), max_size=6))
def test_no_use_makes_energy_or_an_impossible_reading(seed, legs):
    battery, given_mwh = pack("random", 0.5, seed), 0.0
    for power_mw, minutes in legs:
        given_mwh += hold(battery, power_mw, minutes)
        reading = battery.measure()
        assert 0 <= battery.true_soc <= 1
        assert 0 <= reading.soc <= 1
        assert abs(reading.power_mw) <= 10.1
    assert given_mwh <= 10.3 * max(0.5 - battery.true_soc, 0)
