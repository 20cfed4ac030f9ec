"""When an alert state begins and ends, and for how long it excuses which direction."""

import pytest

from controller.availability.direction import CHARGE, DISCHARGE
from controller.core.reserve.alert import Alert, AlertState
from controller.core.reserve.standing import Shortfall
from tests.support import make_config

RULES = make_config().market.fcr
both_ways = pytest.mark.parametrize(("sign", "direction"), [(-1, DISCHARGE), (1, CHARGE)])


class Grid:
    def __init__(self):
        self.alert, self.now_s = Alert(RULES, AlertState()), 1_000_000

    def run(self, seconds, off_hz, tick_s=10):
        for _ in range(seconds // tick_s):
            self.now_s += tick_s
            self.alert.add(self.now_s, tick_s, None if off_hz is None else 50 + off_hz)
        return self.alert.active, self.alert.excused


@both_ways
@pytest.mark.parametrize(("off_hz", "after_s"), [(0.051, 900), (0.1, 900), (0.101, 300), (0.201, 10)])
def test_each_level_has_its_own_time(sign, direction, off_hz, after_s):
    grid = Grid()
    assert grid.run(100, 0) == grid.run(after_s - 10, sign * off_hz) == (False, [])
    assert grid.run(10, sign * off_hz) == (True, [direction])


@both_ways
def test_it_lasts_until_the_grid_is_calm_and_excuses_two_hours_more(sign, direction):
    grid = Grid()
    grid.run(1, sign * 0.25, tick_s=1)
    assert grid.run(100, sign * 0.06) == (True, [direction])
    assert grid.run(7200, sign * 0.05) == (False, [direction])
    assert grid.run(1, sign * 0.05, tick_s=1) == (False, [])


def test_a_calm_moment_begins_the_count_anew():
    grid = Grid()
    assert not grid.alert.active
    grid.run(890, 0.06)
    grid.run(10, 0)
    assert grid.run(890, 0.06) == (False, [])


@pytest.mark.parametrize(("unwatched_s", "active"), [(7190, True), (7210, False)])
def test_it_outlives_only_a_short_time_without_readings(unwatched_s, active):
    grid = Grid()
    grid.run(10, 0.25)
    assert grid.run(unwatched_s, None) == (False, [CHARGE] * active)
    assert grid.run(10, 0.06)[0] is active


def test_a_clock_that_steps_back_excuses_nothing():
    grid = Grid()
    grid.run(10, 0.25)
    grid.now_s -= 100
    assert grid.run(10, 0) == (False, [])


def test_each_hour_adds_the_mean_energy_that_it_lacked():
    total = Shortfall()
    total.add(1800, 3)
    total.add(900, 2)
    assert total == Shortfall(2700, 2)
