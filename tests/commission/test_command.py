"""`truesoc commission` as the operator meets it: its question, its refusals, its exits and its page."""

import asyncio
import io
import json
import signal
import subprocess
import sys
import time

import pytest

from controller.cli.commission import commission
from controller.commission import report
from controller.daemon.store.folder import StateFolder
from controller.errors import InputError
from tests.commission.test_procedure import fault, run
from tests.daemon.rig import fill_store, sold
from tests.drivers.rig import Clock, emulator_for, until
from tests.pages.browser import fits_a_phone, opened, series


@pytest.fixture
async def emulator():
    async with emulator_for("generic-modbus", Clock()) as emulator:
        yield emulator


@pytest.fixture
def file(emulator, tmp_path):
    (tmp_path / "site.toml").write_text(
        f'state_dir = "state"\n[device]\nurl = "{emulator.url("modbus")}"\nprofile = "generic-modbus"\n'
        "timeout_seconds = 20\n"
    )
    return tmp_path / "site.toml"


@pytest.mark.parametrize("answer", ["", "\n", "no\n"])
async def test_it_says_what_it_will_do_and_asks(emulator, file, monkeypatch, capsys, answer):
    monkeypatch.setattr("sys.stdin", io.StringIO(answer))
    with pytest.raises(InputError, match="not confirmed"):
        commission(file, fcr_test=True)
    said = capsys.readouterr().err
    assert "Discharge and charge at 1 MW" in said
    assert "FULL POWER: 8 MW for 15 min" in said
    assert emulator.connections == 0


async def test_it_refuses_beside_a_daemon_and_while_anything_is_sold(emulator, file):
    state = file.parent / "state"
    with StateFolder(state).locked(), pytest.raises(InputError, match="a daemon is running"):
        commission(file, yes=True)
    now_s = int(time.time()) // 900 * 900
    fill_store(state, sold(now_s + 7200), now_s)
    with pytest.raises(InputError, match="is sold or offered until"):
        commission(file, yes=True)
    assert emulator.connections == 0


@pytest.mark.parametrize(
    "flags",
    [
        {"power_mw": 9},
        {"power_mw": float("nan")},
        {"wait_minutes": -1},
        {"fcr_test": True, "hump_minutes": 0.5},
    ],
)
async def test_a_bad_flag_is_named(file, flags):
    with pytest.raises(InputError, match="must lie from"):
        commission(file, yes=True, **flags)


async def test_a_signal_leaves_zero_power_and_the_results_so_far(emulator, file):
    command = [sys.executable, "-m", "controller", "commission", "-c", file, "--json"]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    process = await asyncio.create_subprocess_exec(*command, **pipes)
    try:
        process.stdin.write(b"y\n")
        await until(lambda: emulator.plant.power_mw > 0)
        process.send_signal(signal.SIGTERM)
        output, _ = await asyncio.wait_for(process.communicate(), 60)
    finally:
        if process.returncode is None:
            process.kill()
    result = json.loads(output)
    assert (process.returncode, emulator.plant.power_mw) == (1, 0)
    assert (result["passed"], result["left_at_zero"], result["stopped"]) == (
        False,
        True,
        "it was interrupted",
    )
    assert [test["result"] for test in result["tests"][:2]] == ["pass", "not_testable"]


async def test_the_page(tmp_path):
    outcome, _ = await run(fault("ramp"), fault("droop_holds"))
    (tmp_path / "run.html").write_text(report.page(outcome, "<b>mine</b>", 0), encoding="utf-8")
    async with opened((tmp_path / "run.html").as_uri()) as (page, _):
        text = await page.inner_text("body")
        assert all(words in text for words in ("<b>mine</b>", "1 failed", 'control.fcr = "controller"'))
        power = await series(page, "Power (positive is discharge)")
        assert min(mw for _, mw in power["Setpoint"]) == min(mw for _, mw in power["Measured"]) == -1
        await fits_a_phone(page)
