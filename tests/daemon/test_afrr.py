"""The aFRR setpoint on its way through real sockets, from the battery's own map or from a telecontrol unit."""

import contextlib

from tests.daemon.rig import ALL_WELL_MW, START_S, open_site, position, until
from tests.drivers.rig import Clock, emulator_for

FIELD, LOST = "afrr_setpoint_mw", "afrr_setpoint_lost"
UP, DOWN = position("U", "afrr_up", 2, price=10), position("D", "afrr_down", 1, price=10)


async def assert_falls_back(site, cause):
    """The last call stands briefly. Then only the schedule and FCR are left."""
    await site.tick(5)
    assert (site.power_mw, site.alarms) == (ALL_WELL_MW + 2, set())
    await site.until(lambda: LOST in site.alarms, 3, within=3)
    assert (site.power_mw, site.alarms) == (ALL_WELL_MW, {LOST, "reserve_at_risk"})
    assert cause in site.daemon.alarms[LOST].text
    metrics = await site.metrics()
    assert metrics["reserve_state{afrr_up}{not_held}"] == 1
    assert "afrr_setpoint_watts" not in metrics


async def test_a_call_is_clamped_outlives_a_restart_and_ends_with_its_setpoint(tmp_path):
    async with open_site(tmp_path) as site:
        site.emulator.inject("stuck", field=FIELD, value=-6)
        await site.send(UP, DOWN)
        await site.until(lambda: site.power_mw == ALL_WELL_MW - 1)
        site.emulator.clear()
        site.emulator.inject("stuck", field=FIELD, value=6)
        await site.start()
        await site.until(lambda: site.power_mw == ALL_WELL_MW + 2, within=10)
        await site.until(lambda: site.core.compliance.standings["afrr_up"].state == "delivered", 5)
        site.emulator.inject("wrong_scale", field=FIELD, value=100)
        await assert_falls_back(site, "600000000 is outside")
        site.emulator.clear("wrong_scale")
        await site.tick()
        assert (site.power_mw, site.alarms) == (ALL_WELL_MW + 2, set())


async def test_a_dead_telecontrol_unit_ends_the_call(tmp_path, monkeypatch):
    monkeypatch.setattr("drivers.telecontrol.POLL_S", 0.01)
    async with contextlib.AsyncExitStack() as stack:
        unit = await stack.enter_async_context(emulator_for("generic-opcua", Clock()))
        unit.inject("stuck", field=FIELD, value=6)
        keys = {"url": unit.settings().url, "security": "none", "max_age_seconds": 600, "timeout_seconds": 20}
        site = await stack.enter_async_context(open_site(tmp_path, device={"telecontrol": keys}))
        await site.all_well()
        telecontrol = site.daemon.device.driver.telecontrol
        await until(lambda: telecontrol.value().number)
        await site.send(UP)
        await site.tick()
        unit.inject("dropped")
        await until(lambda: telecontrol.value().problem)
        await assert_falls_back(site, unit.settings().url)


async def test_a_missing_setpoint_is_reported_before_the_delivery(tmp_path):
    async with open_site(tmp_path) as site:
        await site.until(lambda: site.clock.now_s > START_S + 20, 5)
        _, answer = await site.send(position("U", "afrr_up", 1, START_S + 4500))
        assert answer["warnings"] == [
            "'U' cannot be delivered until the site gets an aFRR setpoint, and it has none now"
        ]
        await site.tick()
        assert LOST not in site.alarms
        await site.send(position("U", "afrr_up", 1, START_S + 3600, correction=True))
        await site.tick()
        assert site.alarms == {LOST}
        assert "set device.telecontrol.url" in site.daemon.alarms[LOST].text
