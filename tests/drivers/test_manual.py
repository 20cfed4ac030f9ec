"""The examples in the manual work."""

import re
from typing import get_args

from drivers import Command
from drivers.profiles.schema import TelecontrolProfile, load_as, shipped_profiles
from sim.faults import Kind, load_scenario
from tests.drivers.rig import rig
from tests.support import ROOT

DEVICES, PROFILES, FAULTS = (
    (ROOT / "docs" / f"{name}.md").read_text() for name in ("devices", "profiles", "faults")
)


def example(page, start, path):
    path.write_text(
        next(text for text in re.findall(r"```toml\n(.*?)```", page, re.S) if text.startswith(start))
    )
    return path


async def test_the_profile(tmp_path):
    async with rig(str(example(PROFILES, "format", tmp_path / "mine.toml"))) as site:
        await site.driver.write(Command(power_mw=-2))
        reading = await site.driver.read()
        assert (reading.soc, reading.power_mw, reading.remote) == (0.5, -2, True)


def test_the_telecontrol_unit(tmp_path):
    assert load_as(TelecontrolProfile, str(example(PROFILES, "title", tmp_path / "unit.toml"))).has(
        "afrr_heartbeat"
    )


def test_the_scenario(tmp_path):
    faults = load_scenario(example(FAULTS, "[[fault]]", tmp_path / "faults.toml"))
    assert [fault.kind for fault in faults] == ["silent", "stuck", "setpoint_lapse"]


def test_every_profile_and_fault_is_listed():
    assert [name for name in shipped_profiles() if f"`{name}`" not in DEVICES] == []
    assert [kind for kind in get_args(Kind) if f"`{kind}`" not in FAULTS] == []
