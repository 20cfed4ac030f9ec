"""What the daemon records while the device, over real sockets, does not hold what it was told."""

import pytest

from tests.daemon.rig import DROOP_MW, START_S, both_protocols, open_site, sold

PROFILES = [("modbus", "sunspec"), ("modbus", "generic-modbus"), ("opcua", "generic-opcua")]
each_profile = pytest.mark.parametrize(("protocol", "profile"), PROFILES)


async def fcr_after(site, seconds):
    for _ in range(seconds):
        await site.tick()
    return (await site.get("api/status"))["fcr"]


@each_profile
async def test_while_writes_fail_a_droop_counts_until_the_device_shows_that_it_is_gone(
    tmp_path, protocol, profile
):
    async with open_site(tmp_path, protocol, bids=sold()[:1], profile=profile) as site:
        await fcr_after(site, 2)
        site.emulator.inject("refused_writes")
        fcr = await fcr_after(site, 14)
        assert (fcr["paid_share"], site.power_mw, site.alarms) == (1, DROOP_MW, {"device_write_failing"})
        site.emulator.inject("reboot")
        fcr = await fcr_after(site, 8)
        assert (fcr["state"], site.power_mw, fcr["not_held_seconds"] >= 5) == ("not_held", 0, True)
        assert "reserve_at_risk" in site.alarms
        site.emulator.clear()
        assert ((await fcr_after(site, 6))["state"], site.power_mw, site.alarms) == ("held", DROOP_MW, set())


@each_profile
async def test_a_second_client_that_switches_the_droop_off_is_found(tmp_path, protocol, profile):
    async with open_site(tmp_path, protocol, bids=sold()[:1], profile=profile) as site:
        await fcr_after(site, 2)
        site.emulator.inject("second_client")
        fcr = await fcr_after(site, 15)
        assert "another client" in site.daemon.alarms["device_not_following"].text
        assert (fcr["state"], fcr["held_seconds"] < 6, fcr["worst_case"]["limited_by"]) == (
            "not_held",
            True,
            "control",
        )


@both_protocols
async def test_the_status_says_what_limits_the_battery(tmp_path, protocol):
    async with open_site(
        tmp_path, protocol, bids=sold()[:1], grid__export_mw=8, battery__soc_min=0.2
    ) as site:
        site.emulator.inject("cold", value=0.3)
        fcr = await fcr_after(site, 2)
        charge, discharge = (await site.get("api/status"))["available"].values()
        metrics = await site.metrics()
    assert (charge["power_mw"], charge["power_limited_by"], charge["energy_limited_by"]) == (3, "bms", "soc")
    assert (discharge["power_limited_by"], discharge["energy_limited_by"]) == ("grid", "soc_limit")
    assert (discharge["likely_mwh"], discharge["sure_mwh"]) == pytest.approx(
        (0.3 * 9.5, 0.25 * 9.5), abs=0.01
    )
    assert (fcr["worst_case"]["limited_by"], metrics["available_watts{discharge}"]) == ("bms", 8e6)


async def test_a_process_that_slept_says_so_and_is_not_paid_for_that_time(tmp_path, caplog):
    async with open_site(tmp_path, bids=sold()[:1]) as site:
        await fcr_after(site, 3)
        await site.tick(48)
        fcr = await fcr_after(site, 2)
    assert (fcr["unknown_seconds"], fcr["paid_share"]) == pytest.approx((48, 4 / 52))
    assert "no tick has run for 48 s" in caplog.text


async def test_a_verdict_is_stored_at_once(tmp_path):
    async with open_site(tmp_path, bids=sold()[:1]) as site:
        site.emulator.inject("weak_droop")
        await site.until(lambda: "reserve_not_delivered" in site.alarms)
        await site.tick()
        assert site.clock.now_s - START_S < 60
        assert list(site.daemon.writer.store.load().memory.verdicts.device.misses.failing) == ["fcr"]


async def test_after_shadow_mode_the_budget_covers_the_time_in_which_cycles_were_counted(tmp_path):
    keys = {"device": {"revert_seconds": 1800}, "device__revert_seconds": 1800, "control__tick_seconds": 900}
    keys |= {"battery__cycles_per_day": 0.25}
    async with open_site(tmp_path, bids=[], control__shadow=True, **keys) as site:
        site.daemon.planning.enabled = False
        await site.tick(0)
        site.plant.setpoint_mw = 4.0
        await site.until(lambda: site.plant.discharged_mwh >= 4, 900)
        assert "cycle_budget_spent" in site.alarms
        site.plant.setpoint_mw = 0.0
        await site.tick_at(START_S + 3 * 86400)
        await site.start(**keys)
        site.daemon.planning.enabled = False
        await site.tick(0)
        assert (await site.get("api/status"))["cycles"]["left"] == pytest.approx(0.75 - 0.4, abs=0.01)
        assert "cycle_budget_spent" not in site.alarms
