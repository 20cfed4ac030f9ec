"""The systemd units, as far as they can be judged without booting them."""

import re
import shutil
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import pytest

from controller.config import load_config
from controller.daemon.device import Device
from controller.prices.sources import choose_sources
from tests.support import ROOT, debian_tool, truesoc

SYSTEMD = ROOT / "deploy" / "systemd"
EXAMPLES = ROOT / "deploy" / "config"
UNITS = ["truesoc.service", "truesoc@north.service", "truesoc-emulator.service"]
WITH_DROP_INS = [
    *((unit, None) for unit in UNITS),
    *((UNITS[0], name) for name in ("serial.conf", "opcua.conf")),
]


def settings(name):
    found = defaultdict(list)
    for key, value in re.findall(r"^(\w+)=(.*)$", (SYSTEMD / name).read_text(), re.MULTILINE):
        found[key].append(value)
    return found


def analyze(folder, unit, drop_in, *verb):
    """`verify` wants the program to exist, so the copies name the one under test."""
    for file in SYSTEMD.glob("*.service"):
        text = file.read_text().replace("/opt/truesoc/current/bin", str(Path(sys.executable).parent))
        (folder / file.name).write_text(text)
    if drop_in:
        (folder / f"{unit}.d").mkdir()
        shutil.copy(SYSTEMD / drop_in, folder / f"{unit}.d")
    command = [debian_tool("systemd-analyze"), *verb, folder / unit]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)


@pytest.mark.parametrize(("unit", "drop_in"), WITH_DROP_INS)
def test_verify_is_clean(tmp_path, unit, drop_in):
    result = analyze(tmp_path, unit, drop_in, "verify")
    assert (result.returncode, result.stdout + result.stderr) == (0, "")


@pytest.mark.parametrize(("unit", "drop_in"), WITH_DROP_INS)
def test_exposure_is_two_or_lower(tmp_path, unit, drop_in):
    report = analyze(tmp_path, unit, drop_in, "security", "--offline=true").stdout
    assert float(re.search(r"Overall exposure level for \S+ ([\d.]+)", report)[1]) <= 2.0
    assert ("Service potentially has access to hardware devices" in report) == (drop_in == "serial.conf")


def test_the_template_differs_only_in_its_names():
    single, template = settings("truesoc.service"), settings("truesoc@.service")
    differing = {key for key in single | template if single[key] != template[key]}
    assert differing == {"Description", "ExecStart", "StateDirectory", "WorkingDirectory", "LoadCredential"}
    assert all("%i" in template[key][0] for key in differing)


@pytest.mark.parametrize("unit", ["truesoc.service", "truesoc@.service"])
def test_credentials_have_no_path_which_makes_them_optional(unit):
    sources = dict(line.split(":") for line in settings(unit)["LoadCredential"])
    assert set(sources) == {"http-token", "entsoe-token"}
    assert not any("/" in source for source in sources.values())


@pytest.mark.parametrize("unit", ["truesoc.service", "truesoc-emulator.service"])
def test_a_bad_config_is_not_restarted(tmp_path, unit):
    (tmp_path / "bad.toml").write_text("[battery]\npower = 5\n")
    _, *arguments, _ = settings(unit)["ExecStart"][0].split()
    result = truesoc(*arguments, tmp_path / "bad.toml")
    assert "unknown key battery.power" in result.stderr
    assert [str(result.returncode)] == settings(unit)["RestartPreventExitStatus"]


def test_the_watchdog_outlasts_a_tick_and_bites_before_the_device_reverts():
    config = load_config(EXAMPLES / "truesoc.toml", environ={})
    longest_tick_s = config.control.tick_seconds + 2 * config.device.timeout_seconds
    assert (
        2 * longest_tick_s < int(settings("truesoc.service")["WatchdogSec"][0]) < config.device.revert_seconds
    )


@pytest.mark.parametrize("example", sorted(file.name for file in EXAMPLES.iterdir()))
def test_an_example_loads_and_is_safe_as_it_stands(tmp_path, example):
    config = load_config(Path(shutil.copy(EXAMPLES / example, tmp_path)), environ={})
    if config.device.certificate:
        assert truesoc("certificate", tmp_path / "pki").returncode == 0
        shutil.copy(config.device.certificate, config.device.server_certificate)
    assert Device(config).driver.capabilities.profile == config.device.profile

    rehearsal = example == "rehearsal.toml"
    folder = settings("truesoc@.service" if rehearsal else "truesoc.service")["StateDirectory"][0]
    assert config.state_dir == Path("/var/lib", folder.replace("%i", "rehearsal"))
    assert config.control.shadow != rehearsal
    assert any(source.name == "synthetic" for source in choose_sources(config)) == rehearsal
    assert ("127.0.0.1" if rehearsal else ".invalid:") in config.device.url
