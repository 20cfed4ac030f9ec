"""A bad URL or profile is one clear error, before any socket is opened."""

import subprocess
import sys

import pytest

from controller.daemon.device import Device
from controller.errors import InputError
from drivers.droop import Droop
from drivers.factory import SetupError, open_driver
from drivers.profiles.schema import SHIPPED, load_profile
from drivers.settings import DeviceSettings
from tests.drivers.rig import RELEASED
from tests.support import make_config

GENERIC = (SHIPPED / "generic-modbus.toml").read_text()


def driver(**keys):
    return open_driver(DeviceSettings(**keys), rated_mw=10, droop=Droop())


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"url": "127.0.0.1:502"}, "modbus://HOST:PORT"),
        ({"url": "http://127.0.0.1"}, "modbus://HOST:PORT"),
        ({"url": "modbus://127.0.0.1:99999"}, "host or port"),
        ({"url": "modbus://a..b"}, "host or port"),
        ({"url": "modbus://127.0.0.1:502/3"}, "device.unit"),
        ({"url": "modbus-rtu:///dev/x?speed=9600"}, "baud=NUMBER"),
        ({"url": "opc.tcp://me:hunter2@127.0.0.1"}, "device.credentials_file"),
        ({"url": "opc.tcp://127.0.0.1"}, 'device.security = "none"'),
        ({"url": "opc.tcp://127.0.0.1", "profile": "sunspec"}, 'device.profile = "generic-opcua"'),
        ({"bms_url": "opc.tcp://127.0.0.1"}, "same protocol"),
        ({"bms_url": "modbus://127.0.0.1", "profile": "sma-sunny-island"}, "no point with"),
        ({"telecontrol": {"url": "rtu"}}, "device.telecontrol.url is not"),
        ({"telecontrol": {"unit": 3}}, "needs its url"),
        ({"telecontrol": {"url": "opc.tcp://127.0.0.1"}}, "device.telecontrol.certificate"),
        ({"telecontrol": {"url": "modbus://127.0.0.1", "profile": "sma-sunny-island"}}, "afrr_setpoint_w"),
        ({"url": "modbus-rtu:///dev/x", "telecontrol": {"url": "modbus-rtu:///dev/x"}}, "port of its own"),
        ({"profile": "sunspek"}, "choose from .*sunspec"),
        ({"profile": "absent.toml"}, "cannot read the profile absent.toml: no such file"),
    ],
)
def test_bad_settings(keys, message):
    with pytest.raises(SetupError, match=message) as raised:
        driver(**keys)
    assert "hunter2" not in str(raised.value)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 1", "format = 2", "format"),
        ("format = 1", "format = ", "not valid TOML"),
        ("address_base = 0", "", "modbus.address_base is missing"),
        ("address_base = 0", "address_base = 1", "outside the address space"),
        ("scale = 0.0001", "skale = 0.0001", "unknown key points.soc.skale"),
        ("scale = 0.0001", "scale = 0", "points.soc: scale must not be 0"),
        ("scale = 0.0001", 'scale_factor = "sf"', "scale_factor must name"),
        ("[-2147483648]", "[0x80000000]", "int32 cannot hold"),
        ("soc = {", "charge = {", "a point named soc is needed"),
        ('"power_w" }', '"power_kw" }', "control.command #2.value: must be a number or one of power_w"),
        ('"power_w" }', '"power_size_w" }', "has no sign"),
        ('set = "enable"', 'set = "enabled"', "no point enabled"),
        pytest.param("one_of = [1]", f"one_of = [{'9' * 4301}]", "more than 64 bits", id="4301 digits"),
        pytest.param(
            "one_of = [1]", f"bits_set = 0x{'F' * 5000}", "bits_set has more than 64 bits", id="hex"
        ),
        ('set = "enable", value = 1', 'set = "enable", value = "found"', "belongs in leave"),
        (
            'set = "enable", value = 1',
            'set = "enable", value = 1, share_of = "soc"',
            "needs the value power_share",
        ),
        ('set = "enable"', 'set = "ready"', "input register"),
        ('set = "enable"', 'set = "enable", write = "enable"', "one of write, set and expect"),
        ('set = "enable", value = 1', 'set = "enable"', "either value or copy_of"),
        ('set = "enable", value = 1', 'set = "enable", copy_of = "amps"', "no point amps"),
        ('droop = "adds"', "droop_model = 711", "droop_model needs the point"),
        ("[status]", '[derived]\na = { rule = "first", of = ["a"] }\n[status]', "derived.a: no point a"),
        ('address = 4, type = "uint32"', 'address = 2, type = "uint32"', "overlap"),
        ('{ set = "revert_time", value = "revert_seconds" },', "", "a watchdog needs"),
    ],
)
def test_bad_profiles(tmp_path, old, new, message):
    assert old in GENERIC
    (tmp_path / "p.toml").write_text(GENERIC.replace(old, new))
    with pytest.raises(SetupError, match=message):
        driver(profile=str(tmp_path / "p.toml"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_profile_saved_on_windows(tmp_path, encoding):
    (tmp_path / "p.toml").write_text(GENERIC, encoding=encoding, newline="\r\n")
    assert load_profile(str(tmp_path / "p.toml")) == load_profile("generic-modbus")


@pytest.mark.parametrize(
    ("profile", "revert_seconds", "modes", "warning"),
    [
        ("sunspec", 30, ["device", "controller"], "not confirmed on hardware"),
        ("sma-sunny-island", 60, [], "reverts after 60 s"),
        ("huawei-luna2000", 60, [], "reverts after 60 s"),
        ("sinexcel-pws2", 30, ["controller"], "reads feed too"),
        ("fenecon-commercial-40", None, ["controller"], "no watchdog"),
    ],
)
def test_capabilities(profile, revert_seconds, modes, warning):
    can = driver(profile=profile).capabilities
    assert can.revert_seconds == revert_seconds
    assert [mode for mode in ("device", "controller") if can.fcr_problem(mode) is None] == modes
    assert any(warning in text for text in can.warnings)


@pytest.mark.parametrize(
    ("profile", "given", "mode", "warned"),
    [
        ("sunspec", None, "controller", False),
        ("sunspec", "device", "device", True),
        ("generic-modbus", None, "device", False),
        ("generic-modbus", "controller", "controller", False),
        (str(RELEASED / "generic-modbus.toml"), "device", "device", True),
    ],
)
def test_who_adds_the_droop(profile, given, mode, warned):
    device = Device(make_config(device__profile=profile, control__fcr=given))
    assert device.config.control.fcr == mode
    assert any("unsafe" in warning for warning in device.warnings) == warned


@pytest.mark.parametrize(
    ("keys", "message"),
    [({}, "too slow for FCR"), ({"market__fcr__enabled": False, "market__afrr__enabled": True}, "no aFRR")],
)
def test_the_daemon_refuses_a_reserve_that_the_device_cannot_deliver(keys, message):
    with pytest.raises(InputError, match=message):
        Device(make_config(device__profile="sma-sunny-island", **keys))


def test_a_modbus_site_never_loads_opc_ua():
    code = (
        "import sys, sim.emulator, drivers.factory as f;"
        "f.open_driver(f.DeviceSettings(), rated_mw=1, droop=f.Droop());"
        "print('asyncua' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True, timeout=120) == "False\n"
