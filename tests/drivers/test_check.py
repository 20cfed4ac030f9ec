"""`truesoc check` against the emulator."""

import asyncio

import pytest

from controller.cli.check import check
from controller.errors import InputError, RunError
from drivers.profiles.schema import SHIPPED
from tests.drivers.bank import Bank
from tests.drivers.rig import FULL_PROFILES, Clock, emulator_for
from tests.support import free_port, truesoc


async def run_check(capsys, profile, *sets, fault=None, mw=10.0):
    """What it prints, and whether it passes."""
    async with emulator_for(profile, Clock(), mw=mw) as emulator:
        if fault:
            emulator.inject(**fault)
        keys = [f"device.url={emulator.settings().url}", f"device.profile={profile}", "device.security=none"]
        passed = True
        try:
            await asyncio.to_thread(check, sets=[*keys, *sets])
        except RunError:
            passed = False
        assert emulator.writes == 0
    return capsys.readouterr().out, passed


@pytest.mark.parametrize("profile", FULL_PROFILES)
async def test_a_healthy_device_passes(capsys, profile):
    output, passed = await run_check(capsys, profile)
    assert passed
    assert "not confirmed on hardware" in output


@pytest.mark.parametrize(
    ("profile", "sets", "warning"),
    [
        ("sunspec", ["battery.power_mw=8"], "the device is rated 10 MW"),
        ("sunspec", ["control.fcr=device"], "its droop ignores new setpoints"),
        ("generic-modbus", ["control.fcr=controller", "control.tick_seconds=5"], "only once a tick"),
        ("generic-modbus", ["battery.soc_min=0.2", "battery.soc_max=0.9"], "too small to prequalify 8 MW"),
    ],
)
async def test_a_warning_is_no_failure(capsys, profile, sets, warning):
    assert warning not in (await run_check(capsys, profile))[0]
    output, passed = await run_check(capsys, profile, *sets)
    assert passed
    assert warning in output


async def test_a_telecontrol_unit_shows_its_own_points_and_needs_a_heartbeat(capsys, tmp_path):
    (tmp_path / "unit.toml").write_text("""
        format = 1
        title = "A telecontrol unit"
        source = "A test"
        [modbus]
        address_base = 0
        [points]
        afrr_setpoint_w = { address = 200, type = "int16", scale = 1e3 }
    """)
    async with await asyncio.start_server(Bank({(1, 3, 200): [1500]}).serve, "127.0.0.1", 0) as server:
        url = f"modbus://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        unit = [f"device.telecontrol.url={url}", f"device.telecontrol.profile={tmp_path / 'unit.toml'}"]
        slow = ["control.tick_seconds=40", "device.revert_seconds=120"]
        output, passed = await run_check(capsys, "sunspec", "market.afrr.enabled=true", *unit, *slow)
    rows = [" ".join(line.split()) for line in output.splitlines() if line.startswith("afrr_")]
    assert rows == ["afrr_setpoint_w unit 1 holding 200 05DC 1500 1500000", "afrr_setpoint_mw 1.5"]
    assert passed
    assert "the setpoint has no heartbeat" in output
    assert "lower control.tick_seconds for aFRR" in output


async def test_each_point_shows_raw_and_decoded(capsys):
    output, _ = await run_check(capsys, "sunspec")
    rows = [" ".join(line.split()) for line in output.splitlines()]
    assert "storage_soc unit 1 holding 40382 1388 5000 0.5" in rows


@pytest.mark.parametrize(
    ("profile", "setting", "fault", "finding"),
    [
        ("sunspec", "device.word_order=low-first", None, "(word order): the values make more sense"),
        ("generic-modbus", "device.word_order=low-first", None, 'device.word_order = "high-first"'),
        ("sunspec", "battery.power_mw=3", None, "(rating): the device is rated 10 MW"),
        ("generic-opcua", "battery.power_mw=12", None, "(rating): the device is rated 10 MW"),
        ("sma-sunny-island", None, None, "too slow for FCR; set market.fcr.enabled = false"),
        ("sunspec-legacy", "device.profile=sunspec", None, 'device.profile = "sunspec-legacy"'),
        ("sunspec", "control.fcr=device", {"kind": "coarse_slope"}, "the nearest that the device can hold"),
        ("sunspec", "market.afrr.enabled=true", None, "(aFRR): the setpoint is unknown"),
        ("sunspec", "battery.energy_mwh=20", None, "(rating): the device holds 10 MWh"),
        ("generic-opcua", None, {"kind": "wrong_scale", "value": 100}, "100 times too large"),
        ("sunspec", None, {"kind": "wrong_scale", "field": "frequency_hz"}, "off by a factor of 0.1"),
        ("sunspec", None, {"kind": "local_mode"}, "(mode): the device is under local control"),
        ("generic-opcua", None, {"kind": "tripped"}, "(mode): the device is stopped"),
        ("generic-opcua", None, {"kind": "bad_status"}, "soc: status BadSensorFailure"),
    ],
)
async def test_a_mistake_is_flagged(capsys, profile, setting, fault, finding):
    output, passed = await run_check(capsys, profile, *filter(None, [setting]), fault=fault)
    assert not passed
    assert finding in output
    assert ("word order" in output) == ("word_order" in str(setting))


async def test_a_small_battery_under_the_default_config(capsys):
    output, passed = await run_check(capsys, "fenecon-commercial-40", mw=0.03)
    assert not passed
    for finding in ("the BMS allows up to 0.03 MW", "no watchdog"):
        assert finding in output


async def test_a_control_node_that_the_server_lacks(capsys, tmp_path):
    profile = tmp_path / "typo.toml"
    profile.write_text((SHIPPED / "generic-opcua.toml").read_text().replace("SetpointW", "SetPointW"))
    output, passed = await run_check(capsys, "generic-opcua", f"device.profile={profile}")
    assert not passed
    assert "(control): setpoint: status BadNodeIdUnknown" in output


def test_a_bad_url_is_bad_input():
    with pytest.raises(InputError, match="modbus://HOST:PORT"):
        check(sets=["device.url=battery"])


def test_an_absent_device_is_one_message(tmp_path):
    (tmp_path / "site.toml").write_text(f'[device]\nurl = "modbus://127.0.0.1:{free_port()}"\n')
    result = truesoc("check", "-c", tmp_path / "site.toml")
    assert (result.returncode, result.stdout, len(result.stderr.splitlines())) == (1, "", 1)
    assert "connection refused" in result.stderr
