"""Backups, and stores that are older than what the site has promised."""

import asyncio
import json
import re
import shutil
import subprocess
import sys

import pytest

from controller.core.memory import Outage
from controller.daemon.operator.protocol import Instruction
from controller.daemon.operator.server import obey
from controller.daemon.store.backup import back_up, restore
from controller.daemon.store.folder import StateFolder
from controller.errors import InputError, RunError
from tests.daemon.rig import START_S, before_the_gate, open_site, position
from tests.support import ROOT, at

OUTAGE = Outage(START_S + 86400, START_S + 90000)


def manual_blocks():
    section = (
        (ROOT / "docs/deployment.md").read_text().partition("## Backup and restore")[2].partition("\n## ")[0]
    )
    return [block.splitlines() for block in re.findall(r"```sh\n(.*?)```", section, re.DOTALL)]


async def follow(lines, site, root):
    """Below `root`, with the test's own daemon in place of systemd's."""
    for line in lines:
        if line.startswith("systemctl"):
            await (site.stop() if " stop " in line else site.start())
            continue
        command = re.sub(r" /(?=etc|var| )", f" {root}/", line)
        script = f'truesoc() {{ "{sys.executable}" -m controller "$@"; }}; {command}'
        await asyncio.to_thread(subprocess.run, ["bash", "-ec", script], check=True, cwd=ROOT)


async def declare_outage(site):
    await obey(site.daemon, Instruction(action="outage", start_s=OUTAGE.start_s, end_s=OUTAGE.end_s))


async def test_the_manuals_steps_move_a_running_site_to_a_new_gateway(tmp_path):
    for folder in ("etc/truesoc", "etc/credstore", "var/backups"):
        (tmp_path / folder).mkdir(parents=True)
    backing_up, restoring, going_on = manual_blocks()
    async with open_site(tmp_path) as site:
        (tmp_path / "etc/truesoc/truesoc.toml").write_text(f'state_dir = "{site.state_dir}"\n')
        await site.all_well()
        await site.send(position("T", "day_ahead", 1, START_S + 7200))
        await declare_outage(site)
        await site.tick()
        before = await site.get("api/status")
        await follow(backing_up, site, tmp_path)

        await site.stop()
        for lost in (site.state_dir, tmp_path / "etc"):
            shutil.rmtree(lost)
        (tmp_path / "var/backups/truesoc.db").unlink()
        await follow(restoring, site, tmp_path)
        after = await site.get("api/status")
        assert (after["revenue"], after["outages"]) == (before["revenue"], before["outages"])
        assert [row["id"] for row in (await site.get("api/positions"))["positions"]] == ["T"]
        await site.tick()
        assert site.alarms == {"store_damaged", "bidding_held"}
        await follow(going_on, site, tmp_path)
        await site.start()
        await site.all_well()


@pytest.mark.parametrize("new_gateway", [False, True])
async def test_an_outage_declared_after_a_plain_copy_of_the_store_is_kept_or_asked_for(tmp_path, new_gateway):
    async with open_site(tmp_path) as site:
        await site.tick()
        backup = (site.state_dir / "truesoc.db").read_bytes()
        await declare_outage(site)
        await site.stop()
        (site.state_dir / "truesoc.db").write_bytes(backup)
        if new_gateway:
            (site.state_dir / "orders.json").unlink()
        await site.start()
        await site.tick()
        assert "outages" in site.daemon.alarms["bidding_held"].text
        assert site.core.memory.outages == ([] if new_gateway else [OUTAGE])


@pytest.mark.parametrize("outbox_is_lost", [False, True])
async def test_after_a_restore_in_mid_day_the_whole_award_file_is_taken_again(tmp_path, outbox_is_lost):
    async with before_the_gate(tmp_path) as site:
        folder = StateFolder(site.state_dir)
        back_up(folder, tmp_path / "backup.db")
        await site.tick()
        bids = await site.pending()
        awards = [{"id": bid["id"], "awarded_mw": bid["size_mw"] * (bid is not bids[4])} for bid in bids]
        await site.post(json=awards)
        await site.stop()
        site.clock.now_s = at("2024-06-02T13:00+02:00")
        restore(folder, tmp_path / "backup.db", site.clock.now_s)
        if outbox_is_lost:
            file = site.state_dir / "outbox/fcr-2024-06-02.json"
            file.write_text(json.dumps({"format": 1, "bids": json.loads(file.read_text())["bids"][3:]}))
        await site.start()
        await site.tick()
        status, answer = await site.post(json=awards)
        assert (status, len(answer["changed"])) == (200, 3 if outbox_is_lost else 6)
        assert any("restored store lacks" in text for text in answer.get("warnings", [])) == outbox_is_lost
        assert site.core.trading.ledger.bids[bids[4]["id"]].status == "rejected"


async def test_backup_and_restore_refuse_what_would_lose_a_store(tmp_path):
    async with open_site(tmp_path) as site:
        folder, junk = StateFolder(site.state_dir), tmp_path / "junk.db"
        junk.write_text("no database")
        back_up(folder, tmp_path / "backup.db")
        with pytest.raises(RunError, match="another truesoc is running"):
            restore(folder, tmp_path / "backup.db", START_S)
        await site.stop()
        before = folder.store.read_bytes()
        for wrong, why in [
            (lambda: back_up(folder, folder.store), "cannot take the place"),
            (lambda: back_up(folder, tmp_path / "no/such/folder.db"), "cannot write"),
            (lambda: back_up(StateFolder(tmp_path / "nowhere"), tmp_path / "other.db"), "there is no store"),
            (lambda: restore(folder, junk, START_S), "is no store of truesoc"),
        ]:
            with pytest.raises(InputError, match=why):
                wrong()
        assert (folder.store.read_bytes(), folder.damaged) == (before, False)
        assert restore(folder, tmp_path / "backup.db", START_S).read_bytes() == before
