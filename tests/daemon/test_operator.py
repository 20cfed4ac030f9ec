"""The operator's commands, through the real CLI and the socket in the state folder."""

import asyncio
import stat

import pytest
from typer.testing import CliRunner

from controller.cli import app
from controller.errors import InputError, RunError
from tests.daemon.rig import DROOP_MW, FCR_DUE_S, START_S, before_the_gate, open_site, position


async def order(state_dir, *words):
    words = [*words, "--set", f"state_dir={state_dir}"]
    return (await asyncio.to_thread(CliRunner().invoke, app, words, catch_exceptions=False)).stdout


async def test_a_pause_stops_schedule_and_bids_and_survives_a_restart(tmp_path):
    async with open_site(tmp_path) as site:
        await site.all_well()
        assert stat.S_IMODE((site.state_dir / "control.sock").stat().st_mode) == 0o600
        assert "no restoration" in await order(site.state_dir, "pause")
        await site.start()
        await site.tick()
        assert (site.power_mw, (await site.metrics())["mode{paused}"]) == (DROOP_MW, 1)
        await site.tick_at(FCR_DUE_S)
        assert await site.pending() == []
        await order(site.state_dir, "resume")
        await site.tick()
        assert await site.pending()


async def test_an_outage_drops_the_reserve_with_a_warning_and_an_alarm(tmp_path):
    (deep := tmp_path / ("a-path-too-long-for-a-socket" * 4)).mkdir()
    async with open_site(deep) as site:
        await site.all_well()
        assert "breaks 2 bid(s)" in await order(site.state_dir, "outage", "--hours", "2")
        await site.tick()
        assert (site.power_mw, site.plant.reserve_mw, site.alarms) == (
            0,
            0,
            {"reserve_at_risk", "undeliverable"},
        )
        await order(site.state_dir, "outage", "--clear")
        await site.all_well()


async def test_nothing_is_bid_for_a_coming_outage(tmp_path):
    async with before_the_gate(tmp_path) as site:
        answer = await order(
            site.state_dir, "outage", "--from", "2024-06-02T09:00", "--to", "2024-06-02T11:00"
        )
        assert answer.startswith("Outage from 2024-06-02T07:00:00Z to 2024-06-02T09:00:00Z")
        await site.tick()
        assert [bid["start"][11:13] for bid in await site.pending()] == ["22", "02", "10", "14", "18"]

        for words in (["--to", "2024-05-01"], ["--hours", "1e9"], ["--hours", "nan"], ["--to", "soon"], []):
            with pytest.raises(InputError):
                await order(site.state_dir, "outage", *words)
        assert len((await site.get("api/status"))["outages"]) == 1
        assert "nothing has changed" in await order(site.state_dir, "acknowledge")
    with pytest.raises(RunError, match="no truesoc is running"):
        await order(site.state_dir, "pause")


async def test_paused_before_it_ever_took_control_it_writes_nothing_until_its_time(tmp_path):
    async with open_site(tmp_path, bids=[], control__shadow=True) as site:
        await site.tick()
        assert "nothing is written" in await order(site.state_dir, "pause")
        for _ in range(2):
            await site.start()
            await site.tick()
            await site.tick_at(FCR_DUE_S + 3540)
        await site.send(position("old", "fcr", 4, START_S + 4 * 3600, hours=4))
        with pytest.raises(InputError, match="must be after now"):
            await order(site.state_dir, "resume", "--at", "2024-06-01T07:00")
        await order(site.state_dir, "resume", "--at", "2024-06-01T08:00")
        await site.start()
        await site.tick(59)
        status = await site.get("api/status")
        assert (status["mode"], status["standing_by"], status["resume"]) == (
            "paused",
            True,
            "2024-06-01T06:00:00Z",
        )
        assert (site.emulator.writes, site.files(), site.alarms, status["today"]["booked_seconds"]) == (
            0,
            [],
            set(),
            0,
        )

        await site.tick()
        assert (site.plant.reserve_mw, site.core.instructions.paused, site.alarms) == (4, False, set())
        await order(site.state_dir, "pause")
        await site.start()
        await site.tick()
        assert (site.power_mw, site.core.instructions.standing_by) == (DROOP_MW, False)
