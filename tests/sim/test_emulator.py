import asyncio
import signal
import socket
import subprocess
import sys

import aiohttp
import pytest
from asyncua import Client, ua

from controller.backtest.plant import build_plant
from controller.cli.emulate import emulate
from controller.errors import InputError
from drivers import Command
from drivers.errors import SetupError
from drivers.profiles.schema import load_profile
from drivers.settings import DeviceSettings
from sim.emulator import Emulator
from sim.faults import load_scenario
from tests.drivers.rig import FULL_PROFILES, Clock, connected, emulator_for, rig
from tests.support import debian_tool, make_config


async def scrape(url):
    async with aiohttp.ClientSession() as session, session.get(url) as response:
        return await response.text()


async def test_the_truth_is_on_the_metrics():
    async with rig(soc=0.6, error=0.05, metrics_port=0) as site:
        site.emulator.inject("derated")
        text = await scrape(site.emulator.url("metrics"))
    assert "\ntruesoc_emulator_true_soc_ratio 0.6\n" in text
    assert '\ntruesoc_emulator_fault_active{kind="derated"} 1.0\n' in text
    command = [debian_tool("promtool"), "check", "metrics"]
    result = await asyncio.to_thread(subprocess.run, command, input=text, text=True, capture_output=True)
    assert (result.returncode, result.stdout + result.stderr) == (0, "")


@pytest.mark.parametrize("profile", FULL_PROFILES)
async def test_the_truth_is_on_no_point(profile):
    async def everything(**plant):
        async with rig(profile, **plant) as site:
            if profile != "sunspec":
                return await site.driver.sample(frozenset(site.driver.profile.points))
            await site.driver.read()
            link = site.driver.links.all[0]
            return [await link._registers(1, "holding", start, 118) for start in range(40000, 40472, 118)]

    assert await everything(soc=0.5, error=0) == await everything(soc=0.625, error=0.125)


async def test_a_scenario_runs_at_its_exact_instants_across_one_jump(tmp_path):
    (tmp_path / "faults.toml").write_text("""
        [[fault]]
        kind = "derated"
        value = 0.1
        after_seconds = 100
        for_seconds = 50.5

        [[fault]]
        kind = "reboot"
        after_seconds = 200
    """)
    async with rig(faults=load_scenario(tmp_path / "faults.toml"), settings={"revert_seconds": 900}) as site:
        await site.driver.write(Command(power_mw=3.6))
        site.jump(300)
        assert site.plant.discharged_mwh == pytest.approx((3.6 * 149.5 + 1 * 50.5) / 3600)
        assert site.emulator.inverter.faults == []


async def test_a_clock_that_steps_back_moves_nothing():
    async with rig() as site:
        await site.driver.write(Command(power_mw=1))
        before = await site.driver.read()
        site.jump(-3600)
        assert await site.driver.read() == before


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "fault is missing"),
        ("[[fault]]", "fault #1.kind is missing$"),
        ('[[fault]]\nkind = "melted"', "fault #1.kind: should be 'dropped'"),
        ('[[fault]]\nkind = "silent"\nvalue = 1', "silent takes no value"),
        ('[[fault]]\nkind = "silent"\nfield = "soc"', "silent takes no field"),
        ('[[fault]]\nkind = "derated"\nvalue = 50', "from 0 to 1"),
        ('[[fault]]\nkind = "slow"\nafter = 5', "unknown key fault #1.after"),
    ],
)
def test_a_bad_scenario(tmp_path, text, message):
    (tmp_path / "faults.toml").write_text(text)
    with pytest.raises(SetupError, match=message):
        load_scenario(tmp_path / "faults.toml")


@pytest.mark.parametrize("profile", [*FULL_PROFILES, "sunspec-legacy"])
@pytest.mark.parametrize(("kind", "has_cells"), [("healthy", True), ("bare", False)])
async def test_a_map_serves_what_its_battery_shows_and_nothing_as_invalid(profile, kind, has_cells):
    clock = Clock()
    plant = build_plant(make_config(), clock(), model=kind)
    async with (
        Emulator(plant, clock, profile=profile, **{f"{load_profile(profile).protocol}_port": 0}) as emulator,
        connected(emulator.settings()) as driver,
    ):
        reading, shown = await driver.read(), plant.measure()
    assert (reading.invalid, reading.cell_max_v is not None) == ((), has_cells)
    assert (reading.cell_min_v, reading.soh) == pytest.approx((shown.cell_min_v, shown.soh), abs=1e-3)


async def test_both_protocols_show_one_battery():
    async with rig(opcua_port=0) as site, connected(site.emulator.settings("opcua")) as other:
        await other.write(Command(power_mw=4))
        assert (await site.driver.read()).power_mw == 4


async def test_opc_ua_is_as_strict_as_a_plc():
    async with (
        emulator_for("generic-opcua", Clock()) as emulator,
        Client(emulator.url("opcua"), 30, 30) as client,
    ):
        setpoint, soc = (
            client.get_node(f"ns=2;s={name}") for name in ("Control.SetpointW", "Battery.SocPercent")
        )
        for node, value, status in [
            (setpoint, ua.DataValue(ua.Variant(1, ua.VariantType.Float)), "BadTypeMismatch"),
            (setpoint, 1.0, "BadWriteNotSupported"),  # asyncua adds a timestamp to a bare value.
            (setpoint, ua.DataValue(ua.Variant(float("nan"))), "BadOutOfRange"),
            (soc, ua.DataValue(ua.Variant(1.0)), "BadNotWritable"),
        ]:
            with pytest.raises(ua.UaStatusCodeError, match=status):
                await node.write_value(value)


@pytest.mark.parametrize("flag", ["modbus", "opcua", "metrics"])
def test_a_port_in_use_is_one_message(flag):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(InputError, match=f"127.0.0.1:{port}: address already in use"):
            emulate(**{"modbus": 0, flag: port})


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT])
async def test_the_command_serves_until_it_is_stopped(tmp_path, stop):
    (tmp_path / "faults.toml").write_text('[[fault]]\nkind = "local_mode"\n')
    options = [
        "--modbus",
        "0",
        "--metrics",
        "0",
        "--set",
        "emulator.soc=0.25",
        "--faults",
        tmp_path / "faults.toml",
    ]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    process = await asyncio.create_subprocess_exec(
        sys.executable, "-m", "controller", "emulate", *options, **pipes
    )
    try:
        async with asyncio.timeout(120):
            modbus, metrics = [(await process.stdout.readline()).decode().split()[1] for _ in range(2)]
            async with connected(DeviceSettings(url=modbus, timeout_seconds=30)) as driver:
                reading = await driver.read()
                assert (reading.soc, reading.remote) == (0.25, False)
                assert "truesoc_emulator_true_soc_ratio 0.25" in await scrape(metrics)
                process.send_signal(stop)
                _, errors = await process.communicate()
    finally:
        if process.returncode is None:
            process.kill()
    assert process.returncode == 0
    assert errors.decode().splitlines()[::2] == ["Faults: local_mode", "Stopped."]


def test_a_recording_is_replayed_from_its_start_to_its_end(tmp_path, capsys):
    recording = tmp_path / "frequency.csv"
    recording.write_text("time,frequency\n" + "".join(f"2024-09-03T00:00:0{s}Z,49.9\n" for s in range(5)))
    with pytest.raises(InputError, match="--start DATE"):
        emulate(modbus=0, frequency=recording)
    emulate(modbus=0, frequency=recording, start="2024-09-03T02:00:04")
    assert capsys.readouterr().err.endswith("Stopped at the end of the frequency recording.\n")
