"""The store's format, its migrations and its bounds."""

import sqlite3
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.core.memory import Memory, Outage
from controller.daemon.store import format as store_format
from controller.daemon.store.database import NEWEST_BIDS, Changes, Entry, Store
from controller.daemon.store.format import StoreDamaged, decode, decode_plan, encode
from controller.daemon.store.history import Sample
from controller.errors import InputError
from controller.margins.paper import AdaptiveState
from controller.market.settlement import Quarter
from tests.daemon.rig import ALL_WELL_MW, START_S, fill_store, open_site, sold

MEMORY = Memory(first_start_s=START_S, adaptive=AdaptiveState(0.1))


def format_1(file):
    """The fixture never changes: it stands for the stores that sites have on disk."""
    file.unlink(missing_ok=True)
    with closing(sqlite3.connect(file)) as database:
        database.executescript((Path(__file__).parents[1] / "store_format_1.sql").read_text())
    return file


async def test_the_daemon_runs_on_a_store_of_format_1(tmp_path):
    async with open_site(tmp_path, bids=[]) as site:
        await site.stop()
        format_1(site.state_dir / "truesoc.db")
        await site.start()
        memory = site.core.remember()
        assert (memory.adaptive.margin, memory.revenue.fcr_eur, memory.outages) == (
            0.07,
            1234.5,
            [Outage(1e9, 1.1e9)],
        )
        history = await site.get("api/history")
        assert (history["samples"]["reported_soc"], history["recalibrations"][0]["error"]) == ([0.5], 0.03)
        await site.tick()
        assert (site.power_mw, site.alarms) == (ALL_WELL_MW, set())


def test_a_migration_runs_once_and_whole_or_not_at_all(tmp_path, monkeypatch):
    file, first = format_1(tmp_path / "truesoc.db"), store_format.MIGRATIONS
    Store(file, 35).close()

    def add_a_column(database):
        database.execute("ALTER TABLE history ADD COLUMN note TEXT")

    def fail_halfway(database):
        add_a_column(database)
        database.execute("SELECT * FROM nowhere")

    monkeypatch.setattr(store_format, "MIGRATIONS", [*first, fail_halfway])
    before = file.read_bytes()
    with pytest.raises(StoreDamaged):
        Store(file, 35)
    assert file.read_bytes() == before

    monkeypatch.setattr(store_format, "MIGRATIONS", [*first, add_a_column])
    for _ in range(2):
        with closing(Store(file, 35)) as store:
            assert store.load().deals == sold()[::-1]


async def test_a_newer_store_is_refused_and_not_touched(tmp_path):
    async with open_site(tmp_path) as site:
        await site.stop()
        file = format_1(site.state_dir / "truesoc.db")
        with closing(sqlite3.connect(file)) as database:
            database.execute("PRAGMA user_version = 99")
        before = file.read_bytes(), sorted(site.state_dir.iterdir())
        with pytest.raises(InputError, match="has format 99"):
            await site.start()
        assert (file.read_bytes(), sorted(site.state_dir.iterdir())) == before


def test_numpy_numbers_and_infinity_survive_and_an_odd_plan_is_dropped():
    memory = replace(
        MEMORY, first_start_s=-np.inf, paused=np.True_, adaptive=AdaptiveState(np.float64(0.2), np.int64(9))
    )
    assert decode(Memory, encode(memory)) == memory
    assert decode_plan('{"start_s": 0, "from_a_later_version": []}') is None


def test_files_leave_after_their_time_but_a_wrong_clock_erases_no_commitment(tmp_path):
    with closing(Store(tmp_path / "truesoc.db", retention_days=7)) as store:
        expired = []
        for day in range(24):
            now_s = START_S + day * 86400
            bids = [Entry(sold(now_s + 900 * step)[1], f"day-{day}", filed=True) for step in range(96)]
            expired += store.save(Changes(now_s=now_s, memory=MEMORY, placed=bids))
        assert expired == [f"day-{day}" for day in range(15)]

        far = Entry(sold(2 * now_s)[1], "far", filed=True)
        expired += store.save(Changes(now_s=2 * now_s, memory=MEMORY, placed=[far]))
        assert 96 * (24 - len(expired)) >= NEWEST_BIDS
        assert len(store.load().deals) == 24 * 96 + 1


def test_what_a_statement_needs_stays_for_its_days_and_then_the_store_stops_growing(tmp_path):
    sample = dict.fromkeys(Sample.__slots__, 0.5)
    with closing(Store(tmp_path / "truesoc.db", retention_days=3, statement_days=9)) as store:
        sizes = []
        for day in range(24):
            starts_s = range(now_s := START_S + day * 86400, now_s + 86400, 900)
            bids = [Entry(sold(start_s)[1], f"day-{day}", filed=True) for start_s in starts_s]
            samples = [
                Sample(**sample | {"at_s": start_s + late_s})
                for start_s in starts_s
                for late_s in (0, 300, 600)
            ]
            quarters = [Quarter(start_s, seconds=900) for start_s in starts_s]
            store.save(
                Changes(now_s=starts_s[-1], memory=MEMORY, placed=bids, samples=samples, quarters=quarters)
            )
            sizes.append(store.size_bytes)
        stored = store.load()
        assert (stored.quarters[0].start_s, len(stored.quarters)) == (START_S + 14 * 86400, 10 * 96)
        assert len(stored.deals) == 10 * 96 + 1
        assert sizes[-1] < 1.05 * sizes[14]


@pytest.fixture(scope="module")
def good_store(tmp_path_factory):
    folder = tmp_path_factory.mktemp("store")
    fill_store(folder, sold())
    return folder / "copy.db", (folder / "truesoc.db").read_bytes()


@given(data=st.data(), mask=st.integers(1, 255))
def test_a_changed_byte_is_noticed_or_changes_no_bid(good_store, data, mask):
    file, content = good_store[0], bytearray(good_store[1])
    used = [index for index, byte in enumerate(content) if byte and index >= 100]
    content[data.draw(st.sampled_from(used))] ^= mask
    file.write_bytes(content)
    try:
        with closing(Store(file, 35)) as store:
            stored = store.load()
    except StoreDamaged:
        return
    assert (stored.deals, stored.memory) == (sold()[::-1], MEMORY)
