"""A store and a bid file that release 0.1 wrote in 42 hours on the emulator. Those files never change."""

import gzip
import json
import shutil
import sqlite3
from contextlib import closing
from dataclasses import asdict
from pathlib import Path

import pytest

from controller.config.site import Site
from controller.daemon.store.database import Store
from controller.daemon.store.format import StoreDamaged, sealed
from controller.daemon.store.reader import Reader, copy_of
from controller.daemon.trader.outbox import Outbox
from controller.margins.estimation.estimator import Estimator
from controller.statement.compile import compile_statement
from controller.statement.period import Period
from tests.daemon.rig import open_site
from tests.support import at, make_config

FORMAT_1 = Path(__file__).parent / "format_1"
END_S = at("2024-06-02T00:00+02:00")


@pytest.fixture
def old_store(tmp_path):
    (tmp_path / "old.db").write_bytes(gzip.decompress((FORMAT_1 / "truesoc.db.gz").read_bytes()))
    return tmp_path / "old.db"


def rows(file, table, where=""):
    with closing(sqlite3.connect(file)) as database:
        return [json.loads(text) for (text,) in database.execute(f"SELECT json FROM {table} {where}")]


def holds(new, old):
    """Whether all that was stored is still there. Fields may have been added."""
    return all(holds(new[key], old[key]) for key in old) if isinstance(old, dict) else new == old


def test_bids_totals_history_and_recalibrations_arrive_whole(old_store):
    bids, history, found = (rows(old_store, table) for table in ("bids", "history", "recalibrations"))
    [memory] = rows(old_store, "state", "WHERE name = 'memory'")
    assert (len(bids), len(history), len(found)) == (79, 168, 1)
    for _ in range(2):
        with closing(Store(old_store, 35)) as store:
            stored = store.load()
        deals = {(deal.product, deal.start_s): asdict(deal) for deal in stored.deals}
        assert len(deals) == len(bids)
        assert all(holds(deals[bid["product"], bid["start_s"]], bid) for bid in bids)
        for new, old in zip([*stored.samples, *stored.recalibrations], history + found, strict=True):
            assert holds(asdict(new), old)
        assert holds(asdict(stored.memory), {name: memory[name] for name in memory.keys() - {"estimator"}})
        assert (stored.memory.took_control, stored.unfiled, stored.memory.estimator.covered) == (True, [], 1)


async def test_the_daemon_goes_on_from_it(tmp_path, old_store):
    async with open_site(tmp_path, bids=[], now_s=END_S) as site:
        await site.stop()
        shutil.copy(old_store, site.state_dir / "truesoc.db")
        (site.state_dir / "orders.json").unlink()
        shutil.copy(FORMAT_1 / "fcr-2024-06-02.json", site.state_dir / "outbox")
        await site.start()
        assert (await site.get("api/status"))["revenue"]["net_eur"] == pytest.approx(3587.1453)
        await site.tick()
        assert (site.plant.reserve_mw, "store_damaged" in site.alarms) == (3, False)
        _, answer = await site.award({"id": "fcr-20240601T2200Z"}, 2, correction=True)
        assert [version["size_mw"] for version in answer["changed"][0]["versions"]] == [3, 2]


def test_a_statement_reads_it_as_it_is_and_shows_its_total(old_store):
    before = old_store.read_bytes()
    with copy_of(old_store) as copy:
        statement = compile_statement(make_config(), Reader(copy), Period(END_S - 5 * 86400, END_S + 86400))
    assert (statement["revenue"]["net_eur"], len(statement["bids"])) == (pytest.approx(3587.1453), 79)
    assert old_store.read_bytes() == before


def test_damage_is_not_migrated_into_a_good_checksum(old_store):
    with closing(sqlite3.connect(old_store)) as database, database:
        database.execute(
            """UPDATE bids SET json = replace(json, '"power_mw":', '"power_mw":1') WHERE rowid = 1"""
        )
    before = old_store.read_bytes()
    with pytest.raises(StoreDamaged):
        Store(old_store, 35)
    assert old_store.read_bytes() == before


def test_its_bid_files_are_read_back():
    entries = list(Outbox(FORMAT_1).read_back(without=()))
    assert [(entry.batch, entry.bid.start_s - END_S) for entry in entries] == [
        ("fcr-2024-06-02", block * 4 * 3600) for block in range(5)
    ]


@pytest.mark.parametrize("jump", [0.04, -0.04])
def test_a_jump_that_was_under_way_is_taken_off_the_error(old_store, jump):
    def error(file):
        with closing(Store(file, 35)) as store:
            return Estimator(Site.of(make_config("paper")), store.load().memory.estimator).error

    errors = []
    for size in (0.0, jump):
        [memory] = rows(
            file := shutil.copy(old_store, old_store.with_name(f"{size}.db")),
            "state",
            "WHERE name = 'memory'",
        )
        memory["estimator"]["excursion"] = {"jump": size}
        with closing(sqlite3.connect(file)) as database, database:
            database.execute("REPLACE INTO state VALUES ('memory', ?, ?)", sealed(json.dumps(memory)))
        errors.append(error(file))
    assert errors[1] - errors[0] == pytest.approx(-jump)
