"""Damage costs the record that it hit, and not the store."""

import errno
import random
import socket
import sqlite3
from contextlib import closing

import pytest

from controller.daemon.operator import server
from controller.daemon.store.backup import back_up
from controller.daemon.store.folder import StateFolder
from controller.daemon.store.reader import Reader, copy_of
from controller.daemon.store.recovery import open_store
from controller.statement.compile import compile_statement
from controller.statement.period import Period
from tests.daemon.rig import ALL_WELL_MW, SLOW, START_S, full_disk, open_site, until


async def an_hour(site):
    await site.until(lambda: site.clock.now_s > START_S + 3600, 200)
    await site.stop()
    return site.state_dir / "truesoc.db"


def run(file, statement):
    with closing(sqlite3.connect(file)) as database, database:
        assert database.execute(statement).rowcount == 1


def statement(site):
    with copy_of(site.state_dir / "truesoc.db") as copy:
        period = Period.of(site.core.config.market, "2024-06-01", "2024-06-01", site.clock.now_s)
        return compile_statement(site.core.config, Reader(copy), period)


@pytest.mark.parametrize("spoilt", ["'x' || json", "CAST(x'ff' || json AS TEXT)"])
async def test_a_damaged_sample_or_quarter_hour_costs_only_itself(tmp_path, caplog, spoilt):
    async with open_site(tmp_path, **SLOW) as site:
        file = await an_hour(site)
        whole, samples = statement(site), len(site.daemon.writer.history.samples)
        assert back_up(StateFolder(site.state_dir), tmp_path / "before.db") == []
        run(file, f"UPDATE history SET json = {spoilt} WHERE rowid = 2")
        run(file, f"UPDATE quarters SET json = {spoilt} WHERE start_s = {START_S + 900}")
        rest, named = statement(site), "The store's quarters are damaged at 2024-06-01T02:15:00Z."
        assert rest["notes"][0].startswith(named)
        assert 0 < rest["revenue"]["fcr_eur"] < whole["revenue"]["fcr_eur"]
        assert back_up(StateFolder(site.state_dir), tmp_path / "after.db") == [named]
        await site.start(**SLOW)
        assert len(site.daemon.writer.history.samples) == samples - 1
        assert "1 row(s) of the store's history are damaged" in caplog.text
        assert not site.daemon.writer.damaged


@pytest.mark.parametrize("table", ["state WHERE name = 'memory'", "deals WHERE key LIKE 'day_ahead%'"])
async def test_a_damaged_memory_or_deal_holds_the_bids_and_leaves_the_other_deals_and_the_accounts(
    tmp_path, table
):
    async with open_site(tmp_path, **SLOW) as site:
        file = await an_hour(site)
        before = statement(site)
        run(file, f"UPDATE {table.replace(' WHERE', ' SET crc = crc + 1 WHERE')}")
        await site.start(**SLOW)
        await site.tick()
        assert (site.plant.reserve_mw, "store_damaged" in site.alarms) == (4, True)
        assert statement(site)["revenue"]["fcr_eur"] == pytest.approx(before["revenue"]["fcr_eur"], abs=0.1)
        assert "found damaged" in statement(site)["notes"][0]


async def test_after_any_flipped_bit_the_deals_are_whole_or_the_bids_are_held(tmp_path):
    async with open_site(tmp_path, **SLOW) as site:
        content, config = (await an_hour(site)).read_bytes(), site.core.config
    deals, rng = {deal.key: deal for deal in site.core.trading.ledger.deals}, random.Random(0)
    # The heads of the pages hold SQLite's own structure.
    places = [page + rng.randrange(14) for page in range(4096, len(content), 4096) for _ in range(2)]
    whole = 0
    for number, place in enumerate(places):
        folder, spoilt = StateFolder(tmp_path / str(number)), bytearray(content)
        spoilt[place] ^= 1 << rng.randrange(8)
        with folder.locked():
            folder.store.write_bytes(spoilt)
            folder.mirror.write_bytes((site.state_dir / "orders.json").read_bytes())
            store, stored = open_store(config, folder, site.clock.now_s)
            store.close()
        intact = {deal.key: deal for deal in stored.deals} == deals
        assert intact or folder.damaged
        whole += intact
    assert whole > 0.8 * len(places)


async def test_an_empty_copy_of_the_instructions_is_named_as_the_cause(tmp_path, caplog):
    async with open_site(tmp_path) as site:
        await site.all_well()
        await site.stop()
        (site.state_dir / "orders.json").write_bytes(b"")
        await site.start()
        assert "orders.json is missing or cannot be read" in caplog.text


async def test_a_start_on_a_disk_that_takes_nothing_delivers_what_is_sold(tmp_path, monkeypatch):
    bind = socket.socket.bind

    def read_only(own, address):
        if own.family == socket.AF_UNIX:
            raise OSError(errno.EROFS, "Read-only file system")
        bind(own, address)

    monkeypatch.setattr(server, "RETRY_S", 0.01)
    async with open_site(tmp_path) as site:
        await site.all_well()
        await site.stop()
        with full_disk(), monkeypatch.context() as patch:
            patch.setattr(socket.socket, "bind", read_only)
            await site.start()
            await site.until(lambda: site.power_mw == ALL_WELL_MW)
            assert "ead-only file system" in site.daemon.alarms["store_failing"].text
            assert "bidding_held" in site.alarms
        await site.tick(10)
        await until(lambda: site.daemon.control_error is None)
        await site.all_well()
        assert (site.state_dir / "control.sock").is_socket()
