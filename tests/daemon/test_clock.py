"""The system's clock is wrong, for a moment or for good."""

import pytest
from pytest import approx

from controller.daemon.operator.protocol import Instruction
from controller.daemon.operator.server import obey
from tests.daemon.rig import ALL_WELL_MW, DROOP_MW, FCR_DUE_S, SLOW, START_S, before_the_gate, open_site

DAY_S = 86400


def doubt(site):
    return site.core.learning.estimator.state.belief.exposure.hours


def down_s(site):
    return sum(quarter.down_s for quarter in site.core.trading.accounts.quarters.values())


@pytest.mark.parametrize("step_s", [-400 * DAY_S, -3600, 3600, 2 * DAY_S + 7 * 3600, 400 * DAY_S])
async def test_a_step_that_is_put_right_leaves_no_mark(tmp_path, step_s):
    async with open_site(tmp_path) as site:
        await site.all_well()
        site.clock.skew_s = step_s
        for _ in range(5):
            await site.tick(2)
            assert (site.power_mw, site.alarms) == (ALL_WELL_MW, {"clock_doubtful"})
        site.clock.skew_s = 0
        await site.tick()
        assert (site.power_mw, site.alarms, site.files("*-*"), down_s(site)) == (ALL_WELL_MW, set(), [], 0)
        assert site.core.memory.compliance.paid_mwh == approx(4 * (site.clock.now_s - START_S - 1) / 3600)
        assert doubt(site) < 0.01


@pytest.mark.parametrize("behind_s", [8 * DAY_S, START_S])
async def test_a_start_behind_the_store_delivers_and_books_nothing_until_the_clock_is_right(
    tmp_path, behind_s
):
    async with open_site(tmp_path, **SLOW) as site:
        await site.all_well()
        await site.stop()
        site.clock.now_s, site.clock.skew_s = site.clock.now_s + 3600, -behind_s
        await site.start(**SLOW)
        paid_mwh = site.core.memory.compliance.paid_mwh
        for _ in range(4):
            await site.tick(100)
            assert (site.plant.reserve_mw, site.files("*-*")) == (4, [])
            assert "the store has already seen" in site.daemon.alarms["clock_doubtful"].text
        assert site.core.memory.compliance.paid_mwh == paid_mwh
        site.clock.skew_s = 0
        await site.until(lambda: down_s(site), 100, within=12)
        assert "clock_doubtful" not in site.alarms
        assert down_s(site) == approx(3600 + 500, abs=110)
        assert 1 < doubt(site) < 1.5


async def test_a_step_that_holds_is_followed_and_counts_as_downtime_only_once_it_has_lasted(tmp_path):
    async with open_site(tmp_path, **SLOW) as site:
        await site.all_well()
        for lasting_ticks, counted_h in ((3, 0), (22, 2)):
            site.clock.skew_s = 2 * 3600
            for _ in range(lasting_ticks):
                await site.tick(100)
            assert site.core.now_s == site.clock.now_s + 2 * 3600
            assert "clock_doubtful" not in site.alarms
            site.clock.skew_s = 0
            await site.tick(100)
            assert site.core.now_s == site.clock.now_s
            assert doubt(site) == approx(counted_h + (site.clock.now_s - START_S) / 3600, abs=0.1)


async def test_nothing_is_bid_on_a_new_time_until_it_has_held(tmp_path):
    async with open_site(tmp_path, bids=[], **SLOW) as site:
        await site.tick()
        site.clock.skew_s = FCR_DUE_S - START_S
        assert await site.until(site.files, 100) == 6


async def test_a_step_back_over_a_gate_bids_nothing_twice(tmp_path):
    async with before_the_gate(tmp_path, **SLOW) as site:
        await site.tick()
        bids = await site.pending()
        site.emulator.inject("derated", value=0.3)
        for site.clock.skew_s in (-3000, 0):
            for _ in range(6):
                await site.tick(100)
            assert (site.core.now_s, await site.pending()) == (site.clock.now_s + site.clock.skew_s, bids)


async def test_the_operator_can_say_that_a_time_far_back_is_right(tmp_path):
    async with open_site(tmp_path, **SLOW) as site:
        await site.all_well()
        site.clock.skew_s = -DAY_S
        await site.until(lambda: site.clock.now_s > START_S + 1200, 100)
        assert (site.power_mw, "clock_doubtful" in site.alarms) == (DROOP_MW, True)
        assert "system's clock" in (await obey(site.daemon, Instruction(action="acknowledge"))).text
        await site.tick()
        assert (site.core.now_s, "clock_doubtful" in site.alarms) == (site.clock.now_s - DAY_S, False)
