"""The running daemon's record: what it holds, what a failing disk does to it, and `truesoc export`."""

import csv
import threading

import pytest
from pytest import approx

from controller.cli.export import export
from controller.daemon import recorder
from controller.errors import InputError
from controller.record.folder import RecordFolder
from controller.times import iso
from tests.daemon.rig import START_S, full_disk, open_site


def exported(site, end_s=START_S + 3600, **more):
    file = site.state_dir.parent / "record.csv"
    export(iso(START_S), iso(end_s), output=more.get("output", file), sets=[f"state_dir={site.state_dir}"])
    return list(csv.DictReader(file.read_text().splitlines()))


async def test_every_tick_is_recorded_with_unknowns_and_gaps_left_open(tmp_path):
    async with open_site(tmp_path) as site:
        for _ in range(45):
            await site.tick()
        assert len(exported(site)) == 30
        status, metrics = await site.get("api/status"), await site.metrics()
        assert (status["fcr"]["state"], status["fcr"]["paid_share"]) == ("delivered", approx(1, abs=0.03))
        assert metrics["reserve_state{fcr}{delivered}"] == 1
        assert metrics["reserve_seconds_total{fcr}{delivered}"] == status["fcr"]["delivered_seconds"] > 5
        site.emulator.inject("dropped")
        await site.tick()  # It rides through, and leaves its time to the next row.
        await site.tick(3)
        await site.stop()
        site.emulator.clear()
        await site.start()
        await site.tick(600)
        await site.stop()
        rows = exported(site)
    assert [row["time"][:19] + "Z" for row in rows] == [iso(START_S + n) for n in (*range(1, 46), 49, 649)]
    shown = {
        name: float(rows[44][name])
        for name in ("frequency_hz", "power_mw", "schedule_mw", "fcr_held_mw", "fcr_called_mw")
    }
    assert list(shown.values()) == approx([49.95, 3, 2, 4, 1], abs=0.01)
    assert float(rows[44]["discharge_available_mwh"]) == approx(
        (float(rows[44]["soc"]) - 0.05) * 9.5, abs=0.01
    )
    assert [rows[45][name] for name in ("power_mw", "soc", "fcr_held_mw", "fcr_state")] == [
        "",
        "",
        "",
        "unknown",
    ]


async def test_a_full_disk_alarms_and_costs_only_what_outgrows_the_backlog(tmp_path, monkeypatch):
    monkeypatch.setattr(recorder, "BACKLOG_ROWS", 8)
    async with open_site(tmp_path) as site:
        await site.tick()
        with full_disk():
            for _ in range(10):
                await site.tick(10)
            assert "record_failing" in site.alarms
        await site.until(lambda: "record_failing" not in site.alarms, 10, within=4)
        lost = (await site.get("api/status"))["record"]["lost_ticks"]
        await site.stop()
        assert lost > 0
        assert len(exported(site)) + lost == (site.clock.now_s - START_S - 1) / 10 + 1


async def test_a_disk_that_hangs_does_not_hold_up_the_tick(tmp_path, monkeypatch):
    answers, append = threading.Event(), RecordFolder.append
    monkeypatch.setattr(RecordFolder, "append", lambda *args: answers.wait(60) and append(*args))
    async with open_site(tmp_path) as site:
        await site.tick()
        for _ in range(7):
            await site.tick(10, lock_step=False)
        assert "has not answered" in site.daemon.alarms["record_failing"].text
        answers.set()
        await site.stop()
        assert len(exported(site)) == 8


async def test_export_names_what_is_wrong(tmp_path):
    async with open_site(tmp_path) as site:
        with pytest.raises(InputError, match="there is no record in"):
            exported(site)
        await site.tick(30)
        with pytest.raises(InputError, match="must be after"):
            exported(site, START_S)
        with pytest.raises(InputError, match="cannot export"):
            exported(site, output=tmp_path / "nowhere" / "record.csv")
