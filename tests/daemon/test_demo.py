"""The demo is the daemon, and agrees with the backtest."""

import json
import socket

import pytest

from controller.backtest.run import Backtest
from controller.backtest.scenario import Scenario
from controller.cli.demo_screen import Screen, summary
from controller.cli.demo_site import open_site
from tests.support import make_config, truesoc


@pytest.mark.parametrize("preset", ["de", "paper"])
async def test_daemon_and_backtest_make_the_same_bids_and_the_same_money(
    tmp_path, preset, monkeypatch, capsys
):
    # OPC UA carries doubles. A Modbus register rounds the SOC, and that can tip a bid by a lot.
    config = make_config(preset, state_dir=tmp_path, http__listen="127.0.0.1:0", emulator__error=0.04)
    scenario = Scenario.of(config, "2024-06-01T06:00", 8)
    backtest = Backtest(scenario)
    expected = backtest.run().as_json()
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("TTY_INTERACTIVE", "1")
    monkeypatch.setenv("TERM", "xterm")
    async with open_site(scenario, "opcua") as site:
        with Screen(scenario, site, "opcua") as screen:
            for now_s in range(scenario.start_s, scenario.end_s, int(scenario.config.control.tick_seconds)):
                await site.tick(now_s)
            screen.update()
        run = await site.finish(scenario.end_s)

    bids, expected_bids = (
        {key: bid.power_mw for key, bid in core.trading.ledger.bids.items()}
        for core in (site.daemon.core, backtest.core)
    )
    assert len(bids) > 10
    assert bids == pytest.approx(expected_bids, abs=1e-4)
    for name, value in run.as_json().items():
        if not (isinstance(value, str) or name.startswith("plan_seconds")):
            assert value == pytest.approx(expected[name], abs=0.011 if name.endswith("eur") else 1e-5), name
    assert "reserve window" in capsys.readouterr().err
    assert "8 h on synthetic prices" in summary(run, "opcua", 1)


def test_the_demo_touches_neither_the_configs_device_nor_its_state_nor_a_port_in_use(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as device:
        address = f"127.0.0.1:{device.getsockname()[1]}"
        (tmp_path / "site.toml").write_text(
            f'[device]\nurl = "modbus://{address}"\n[http]\nlisten = "{address}"\n'
        )
        result = truesoc("demo", "-c", "site.toml", "--hours", 2, "--speed", 0, "--json", cwd=tmp_path)
        device.setblocking(False)
        with pytest.raises(BlockingIOError):
            device.accept()
    assert result.returncode == 0, result.stderr
    (run,) = json.loads(result.stdout)["runs"]
    assert (run["protocol"], run["hours"], run["plan_failures"]) == ("modbus", 2, 0)
    assert run["plant"] == "worn"
    assert run["device_writes"] >= 24
    assert "synthetic prices" in result.stderr
    assert "Status page  http://127.0.0.1:" in result.stderr
    assert address not in result.stderr
    assert [file.name for file in tmp_path.iterdir()] == ["site.toml"]
