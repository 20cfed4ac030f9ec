"""The judge goes by the battery's truth and what was sold, in both directions and for every reserve."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from sim.activation import Telecontrol
from sim.battery.bms import PaperBms
from sim.battery.kinds import KINDS
from sim.battery.pack import Pack
from sim.frequency import SyntheticFrequency
from sim.judge.ends import Ends
from sim.judge.judge import Judge
from sim.judge.terms import Rules, Sold
from sim.plant import Plant, PlantSpec

both_ways = pytest.mark.parametrize("way", [1, -1], ids=["up", "down"])


class Steps:
    """A signal that takes each value from its second on."""

    def __init__(self, *steps):
        self._starts_s, self._values = map(np.array, zip(*steps, strict=True))

    def window(self, start_s, seconds):
        at_s = start_s + np.arange(seconds)
        return self._values[np.maximum(np.searchsorted(self._starts_s, at_s, "right") - 1, 0)].astype(float)


class Site:
    """10 MW with no losses and an honest BMS, and a controller that `run` describes."""

    def __init__(self, sold, soc=0.5, hz=None, afrr=None, energy_mwh=10, kind=None, **rules):
        spec = PlantSpec(10, energy_mwh, 1, 1, soc, bms=PaperBms(0, 0))
        battery = kind and Pack(KINDS[kind], 10, energy_mwh, 0, soc)
        unit = afrr and Telecontrol(afrr, 10)
        self.plant = Plant(spec, 0, frequency=hz or Steps((0, 50)), battery=battery, telecontrol=unit)
        self.sold, self.judge = sold, Judge(self.plant, Rules(**rules))

    def run(self, seconds, tick_s=5, *, point_mw=None, fcr=1.0, afrr=1.0):
        """It holds an operating point, and gives these shares of each call. Returns the last shares of pay."""
        plant, sold = self.plant, self.sold
        for _ in range(seconds // tick_s):
            call_mw = max(-sold.afrr_down_mw, min(sold.afrr_up_mw, plant.afrr_setpoint_mw or 0))
            plant.setpoint_mw = (sold.energy_mw if point_mw is None else point_mw) + afrr * call_mw
            plant.reserve_mw = fcr * sold.fcr_mw
            plant.advance(plant.now_s + tick_s)
            findings = self.judge.add(sold)
        return {reserve: finding.share for reserve, finding in findings.items()}

    @property
    def short(self):
        return self.judge.verdict.shortfall_share


def afrr_sold(way, size_mw, **more):
    return Sold(**{"afrr_up_mw" if way > 0 else "afrr_down_mw": size_mw}, **more)


@pytest.mark.parametrize(("soc", "up", "down"), [(0.6, 1, 1), (0.25, 0.5, 1), (0.9, 1, 0.5)])
def test_reserves_stack_in_each_direction_apart(soc, up, down):
    """Upward they need 1 + 4 MWh, and downward 1 + 1."""
    site = Site(Sold(0, 4, 4, 1), soc)
    assert site.run(60) == approx({"fcr": min(up, down), "afrr_up": up, "afrr_down": down})
    assert site.short == (min(up, down) < 1)
    assert site.judge.verdict.shortfall_mwh == approx(max(5 * (1 - up), 2 * (1 - down)) / 60)


@both_ways
def test_power_beyond_the_rating_the_grid_or_a_derating_is_short_whatever_the_energy(way):
    sold = afrr_sold(way, 4, fcr_mw=8)
    assert list(Site(sold, energy_mwh=100).run(5).values()) == approx([10 / 12] * 2, abs=1 / 64)
    site = Site(sold, energy_mwh=100, **{"export_mw" if way > 0 else "import_mw": 6})
    assert list(site.run(5).values()) == [0.5] * 2
    site.plant.derating = 0.3
    assert list(site.run(5).values()) == [0.25] * 2


def test_only_time_with_reserve_sold_counts():
    site = Site(Sold(fcr_mw=8))
    site.run(3 * 3600, 300)
    site.plant.derating = 0.5
    site.run(3600, 300)
    site.sold = Sold()
    site.run(12 * 3600, 300)
    assert site.short == 0.25


@pytest.mark.parametrize("tick_s", [10, 300])
@pytest.mark.parametrize("energy_mw", [0, 0.5, -0.5])
@pytest.mark.parametrize(("fcr", "short"), [(1, 0), (1.15, 0), (0.2, 1), (0, 1), (-1, 1)])
def test_fcr_that_is_not_delivered_is_short(fcr, short, energy_mw, tick_s):
    site = Site(Sold(energy_mw, 8), hz=SyntheticFrequency(1), energy_mwh=40)
    site.run(7200, tick_s, fcr=fcr)
    assert site.short > 0.75 if short else site.short == 0


@both_ways
@pytest.mark.parametrize("tick_s", [5, 300])
@pytest.mark.parametrize("energy_mw", [0, 3, -3])
@pytest.mark.parametrize(("afrr", "share"), [(1, 1), (0.7, 0), (0, 0)])
def test_afrr_that_is_not_delivered_earns_nothing_until_it_answers_a_call(
    way, afrr, share, energy_mw, tick_s
):
    call = Steps((0, 0), (300, way * 3), (1200, 0), (2100, way * 3))
    site = Site(afrr_sold(way, 3, energy_mw=energy_mw), afrr=call, energy_mwh=100)
    assert list(site.run(1800, tick_s, afrr=afrr).values()) == [share]
    assert list(site.run(1200, tick_s).values()) == [1]


@both_ways
def test_a_call_in_one_direction_proves_nothing_of_the_other(way):
    site = Site(Sold(fcr_mw=8), hz=Steps((0, 50 - way * 0.1), (120, 50 + way * 0.1)))
    site.run(120, fcr=0)
    assert site.run(120) == {"fcr": 0}


@given(energy_mw=st.floats(-2, 2), point_mw=st.floats(-2, 2), way=st.sampled_from([1, -1]))
def test_imbalance_is_no_failure_of_the_reserve(energy_mw, point_mw, way):
    site = Site(Sold(energy_mw, 8), hz=Steps((0, 50), (60, 50 - way * 0.18)), energy_mwh=40)
    site.run(180, point_mw=point_mw)
    site.run(120, point_mw=0)
    assert site.short == 0


@both_ways
def test_an_alert_state_excuses_only_fcrs_lack_of_energy_in_its_own_direction(way):
    def shares(soc, sold, **controller):
        hz = Steps((0, 50 - way * 0.21), (120, 50))
        return list(Site(sold, 0.5 + way * soc, hz).run(300, **controller).values())

    assert shares(-0.35, Sold(fcr_mw=8)) == [1]
    assert shares(+0.45, Sold(fcr_mw=8)) < [1]
    assert shares(-0.35, Sold(fcr_mw=8), fcr=0) == [0]
    assert shares(-0.35, afrr_sold(way, 2, fcr_mw=8)) == [1, approx(0.3, abs=0.05)]


@both_ways
def test_the_excuse_covers_a_battery_that_has_run_out_and_ends_with_the_recovery(way):
    site = Site(Sold(fcr_mw=8), hz=Steps((0, 50 - way * 0.25), (3000, 50)))
    assert site.run(3000 + 7200, 10) == {"fcr": 1}
    assert (site.short, site.judge.verdict.alert_s) == (0, 10200)
    assert site.run(10, 10) == {"fcr": 0}


@pytest.mark.parametrize(("hz", "seconds"), [(49.94, 900), (50.11, 300), (49.79, 1)])
def test_alert_state_takes_a_deviation_that_lasts(hz, seconds):
    for lasting_s in (seconds - 1, seconds):
        site = Site(Sold(), hz=Steps((0, 50), (10, hz), (10 + lasting_s, 50)))
        site.run(1200, 300)
        assert bool(site.judge.verdict.alert_s) == (lasting_s == seconds)


def test_a_droop_that_is_not_armed_is_not_held_even_in_the_recovery():
    site = Site(Sold(fcr_mw=8), hz=Steps((0, 49.79), (60, 50)), device_droop=True)
    assert site.run(60) == {"fcr": 1}
    assert site.run(600, fcr=0.5) == {"fcr": 0.5}
    assert site.run(600, fcr=0) == {"fcr": 0}


@both_ways
@pytest.mark.parametrize("kind", [None, "healthy", "faded-known"])
def test_afrr_has_only_the_energy_up_to_the_operators_limit(way, kind):
    """From 45 % to 25 % of 10 MWh there is half of what 4 MW need. FCR does not stop at the limit."""
    limits = {"soc": 0.5 - way * 0.05, "soc_min": 0.25, "soc_max": 0.75, "kind": kind}
    there = 0.5 * (KINDS[kind].cells.health if kind else 1)
    assert list(Site(afrr_sold(way, 4), **limits).run(5).values()) == [approx(there, abs=0.06)]
    assert list(Site(afrr_sold(way, 1.5), **limits).run(5).values()) == [1]
    assert Site(Sold(fcr_mw=10), **limits).run(5) == {"fcr": 1}


@both_ways
def test_a_full_battery_that_refuses_a_trade_still_holds_the_other_direction(way):
    site = Site(afrr_sold(way, 4, energy_mw=-way * 2), 0.5 + way * 0.5, afrr=Steps((0, 0), (600, way * 3)))
    site.run(1200, 60)
    assert site.short == 0


def test_a_bms_with_no_soc_gives_afrr_no_energy_inside_a_limit():
    site = Site(Sold(afrr_up_mw=1), kind="healthy", soc_min=0.1)
    measure = site.plant.battery.measure
    site.plant.battery.measure = lambda: replace(measure(), soc=None)
    assert site.run(10) == {"afrr_up": 0}
    assert math.isnan(site.plant.reported_soc)


def test_a_cut_off_counts_as_one_arrival_at_empty_however_long_it_lasts():
    plant = Site(Sold(), kind="cut-off").plant
    ends = Ends(plant)
    for plant.setpoint_mw, minutes in ((10, 60), (-1, 15), (10, 30), (-10, 120), (0, 120), (-5, 10)):
        for _ in range(minutes):
            plant.advance(plant.now_s + 60)
            ends.add(60)
    assert (ends.empty_visits, ends.full_visits, ends.empty_s) == (1, 1, 0)
