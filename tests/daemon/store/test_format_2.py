"""A state folder that release 0.2 wrote in shadow mode and then live, with deals, an outage and a derating."""

import io
import tarfile
from contextlib import closing
from dataclasses import asdict
from pathlib import Path

import pytest

from controller.daemon.store.database import Store
from controller.daemon.store.format import check_header
from controller.record.export import write_csv
from controller.record.folder import RecordFolder
from tests.daemon.rig import FCR_DUE_S, SLOW, open_site
from tests.daemon.store.test_migration import holds, rows

LAST_S = FCR_DUE_S + 600


def unpack(folder):
    with tarfile.open(Path(__file__).parent / "format_2.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder / "truesoc.db"


def test_everything_arrives_whole(tmp_path):
    file = unpack(tmp_path)
    tables = "deals", "quarters", "history", "spans", "capacities"
    before, [memory] = [rows(file, table) for table in tables], rows(file, "state", "WHERE name = 'memory'")
    assert check_header(file) == 2
    assert all(before)
    for _ in range(2):
        with closing(Store(file, 35)) as store:
            stored = store.load()
        assert [rows(file, table) for table in tables] == before
        assert (check_header(file), len(stored.deals), stored.plan is None) == (3, len(before[0]), False)
        moved = {"last_seen", "discharged_mwh", "estimator"}
        assert holds(asdict(stored.memory), {name: memory[name] for name in memory.keys() - moved})
        assert rows(file, "state", "WHERE name = 'memory'")[0]["estimator"] == memory["estimator"]
        assert list(stored.memory.discharged_mwh.values()) == list(memory["discharged_mwh"].values())
        assert [power.lasting_mw for power in stored.memory.verdicts.device.powers] == [6, 6]
        assert stored.memory.last_seen.soc == memory["last_seen"]["soc"]
    assert write_csv(RecordFolder(tmp_path / "record"), 0, 2 * LAST_S, io.StringIO()).rows == 54


async def test_the_daemon_goes_on_from_it_with_a_budget_for_the_time_in_shadow_mode(tmp_path):
    keys = SLOW | {"battery__cycles_per_day": 1}
    async with open_site(tmp_path, bids=[], now_s=LAST_S, **keys) as site:
        await site.stop()
        unpack(site.state_dir)
        await site.start(**keys)
        site.daemon.planning.enabled = False
        await site.tick(0)
        status = await site.get("api/status")
        assert (site.plant.reserve_mw, "store_damaged" in site.alarms, len(status["outages"])) == (
            2,
            False,
            1,
        )
        assert status["revenue"]["net_eur"] == pytest.approx(4.8958455)
        # The cycles were counted for 32 h, so those hours' budget stands against them, and not one day's.
        assert status["cycles"]["left"] == pytest.approx(32.17 / 24 - 0.2097, abs=0.002)
