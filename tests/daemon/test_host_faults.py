"""Restarts, a full disk and a damaged store. `kill -9` is in test_service.py."""

import json
import sqlite3
import threading
from contextlib import closing

import pytest

from controller.daemon.operator.protocol import Instruction
from controller.daemon.operator.server import obey
from controller.daemon.trader.outbox import Outbox
from controller.errors import RunError
from tests.daemon.rig import (
    ALL_WELL_MW,
    DROOP_MW,
    FCR_DUE_S,
    FCR_GATE_S,
    LONG_TICKS,
    before_the_gate,
    full_disk,
    open_site,
)


async def test_a_restart_keeps_bids_awards_plan_history_and_what_was_learned(tmp_path):
    async with before_the_gate(tmp_path) as site:
        await site.tick()
        await site.award((await site.pending())[0], 3, price=40)
        await site.until(lambda: site.clock.now_s > FCR_DUE_S + 600, 60)
        before = [await site.get(f"api/{name}") for name in ("bids", "history")]
        memory, plan = site.core.remember(), (await site.get("api/plan"))["plan"]
        await site.start()
        assert [await site.get(f"api/{name}") for name in ("bids", "history")] == before
        assert len(before[1]["samples"]["time"]) == 3
        assert site.core.remember() == memory
        assert (await site.get("api/plan"))["plan"]["steps"] == plan["steps"]


async def test_a_restart_in_the_middle_of_a_recalibration_keeps_its_jump(tmp_path):
    async with open_site(tmp_path, bids=[], device=LONG_TICKS, control__tick_seconds=10) as site:
        site.plant.true_soc, site.plant.error = 0.03, -0.08
        await site.until(lambda: site.core.learning.estimator.error > 0.02, 75, within=40)
        error = site.core.learning.estimator.error
        await site.start()
        await site.tick()
        assert site.core.learning.estimator.error == pytest.approx(error, rel=0.2)


async def test_a_restart_before_the_gate_bids_nothing_twice(tmp_path):
    async with before_the_gate(tmp_path) as site:
        await site.tick()
        bids = await site.pending()
        for file in (site.state_dir / "outbox").iterdir():
            file.unlink()  # The trader has taken them.
        site.emulator.inject("derated", value=0.3)
        await site.start()
        await site.tick()
        assert (await site.pending(), site.files()) == (bids, [])


async def test_a_gate_that_passed_while_the_daemon_was_down_is_missed_loudly(tmp_path):
    async with open_site(tmp_path) as site:
        await site.all_well()
        await site.stop()
        assert site.power_mw == DROOP_MW
        site.clock.now_s = FCR_GATE_S + 60
        await site.start()
        await site.tick()
        assert (await site.pending(), site.files()) == ([], [])
        assert (await site.metrics())["alarm{gate_missed}"] == 1
        await site.tick_at(FCR_GATE_S + 3 * 3600)
        assert await site.pending("day_ahead")


async def test_files_that_were_not_written_are_made_whole_at_the_start(tmp_path, monkeypatch):
    write = Outbox.write

    def cut_short(outbox, batch, *rest):
        write(outbox, batch, *rest)
        (tmp_path / "state/outbox" / f"{batch}.csv").rename(tmp_path / "state/outbox" / f".{batch}.csv.1.tmp")
        raise OSError("cut short")

    async with before_the_gate(tmp_path) as site:
        with monkeypatch.context() as patch:
            patch.setattr(Outbox, "write", cut_short)
            await site.tick()
            ids = [bid["id"] for bid in await site.pending()]
            assert site.alarms == {"outbox_failing"}
            await site.stop()
        await site.start()
        await site.tick()
        assert site.files("*fcr-*") == ["fcr-2024-06-02.csv", "fcr-2024-06-02.json"]
        lines = (site.state_dir / "outbox/fcr-2024-06-02.csv").read_text().splitlines()
        assert [line.split(",")[0] for line in lines[1:]] == ids
        assert not site.alarms


async def test_with_a_full_disk_the_battery_runs_on_and_nothing_is_promised(tmp_path):
    async with open_site(tmp_path) as site:
        await site.all_well()
        with full_disk():
            await site.tick(60)
            await site.tick()
            assert site.power_mw == ALL_WELL_MW
            metrics = await site.metrics()
            assert metrics["alarm{store_failing}"] == metrics["alarm{bidding_held}"] == 1
            assert metrics["store_failures_total"] >= 1
            answer = await obey(site.daemon, Instruction(action="resume"))
            assert answer.outcome == "failed"
        await site.all_well()


async def test_bids_that_cannot_be_stored_are_taken_back_and_made_again(tmp_path):
    async with before_the_gate(tmp_path) as site:
        with full_disk():
            await site.tick()
            assert site.daemon.planning.outcomes["ok"] == 1
            assert (await site.pending(), site.files("*"), site.core.trading.ledger.bids) == ([], [], {})
        await site.until(site.files, 10, within=3)
        bid = (await site.pending())[0]
        with full_disk():
            assert (await site.award(bid, 1))[0] == 503
            assert (await site.pending())[0] == bid
        assert (await site.award(bid, 1))[0] == 200


async def test_a_disk_that_hangs_holds_up_no_tick_and_shows_no_bid(tmp_path):
    async with before_the_gate(tmp_path) as site:
        writer, gate = site.daemon.writer, threading.Event()
        save = writer.store.save
        writer.store.save = lambda changes: gate.wait(120) and save(changes)
        await site.tick(lock_step=False)
        await site.daemon.planning.job.finished()
        writes = site.emulator.writes
        await site.tick(lock_step=False)
        assert site.emulator.writes > writes
        assert site.core.trading.ledger.pending
        assert (await site.pending(), site.files()) == ([], [])
        gate.set()
        await writer.saving.finished()
        assert len(await site.pending()) == 6


def overwrite(file):
    file.write_bytes(b"not a database" * 500)


def empty(file):
    file.write_bytes(b"")


def truncate(file):
    file.write_bytes(file.read_bytes()[:10_000])


def change_a_digit(file):
    with closing(sqlite3.connect(file)) as database, database:
        database.execute("""UPDATE deals SET json = replace(json, '"power_mw":', '"power_mw":1')""")


@pytest.mark.parametrize("damage", [overwrite, empty, truncate, change_a_digit, lambda file: file.unlink()])
async def test_a_damaged_store_is_kept_and_holds_bidding_until_the_operator_acts(tmp_path, damage):
    async with before_the_gate(tmp_path) as site:
        await site.tick()
        bids, file = await site.pending(), site.state_dir / "truesoc.db"
        await site.stop()
        damage(file)
        damaged = [file.read_bytes()] if file.exists() else []

        site.clock.now_s = FCR_DUE_S + 4 * 3600
        for _ in range(2):
            await site.start()
            await site.tick()
            metrics = await site.metrics()
            assert metrics["alarm{store_damaged}"] == metrics["alarm{bidding_held}"] == 1
            assert (await site.pending(), await site.pending("day_ahead")) == (bids, [])
            assert [aside.read_bytes() for aside in site.state_dir.glob("damaged-*")] == damaged

        assert (await site.award(bids[0], 2))[0] == 200
        assert (await obey(site.daemon, Instruction(action="acknowledge"))).outcome == "done"
        await site.start()
        await site.tick()
        assert await site.pending("day_ahead")
        assert not site.alarms & {"store_damaged", "bidding_held", "gate_missed"}


async def test_a_backup_from_before_the_gate_does_not_lead_to_a_second_bid(tmp_path):
    async with before_the_gate(tmp_path) as site:
        backup = (site.state_dir / "truesoc.db").read_bytes()
        await site.tick()
        bids = await site.pending()
        await site.stop()
        (site.state_dir / "truesoc.db").write_bytes(backup)
        site.emulator.inject("derated", value=0.3)
        await site.start()
        await site.tick()
        assert "store_damaged" in site.alarms
        await obey(site.daemon, Instruction(action="acknowledge"))
        await site.tick()
        assert await site.pending() == bids


async def test_a_second_damaged_store_does_not_replace_the_first(tmp_path):
    async with open_site(tmp_path) as site:
        for content in (b"first", b"second"):
            await site.stop()
            (site.state_dir / "truesoc.db").write_bytes(content)
            (site.state_dir / "outbox/junk.json").write_text(json.dumps({"bids": [1]}))
            await site.start()
        assert {file.read_bytes() for file in site.state_dir.glob("damaged-*")} == {b"first", b"second"}


async def test_two_daemons_cannot_share_a_state_folder(tmp_path):
    async with open_site(tmp_path) as site:
        await site.all_well()
        second = type(site)(site.state_dir, site.clock, site.emulator, site.http)
        with pytest.raises(RunError, match="another truesoc is running"):
            await second.start()
        assert site.power_mw == ALL_WELL_MW
