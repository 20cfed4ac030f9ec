"""Clients that share no code with truesoc read and control the emulator."""

import asyncio
import json
import re
import subprocess
from itertools import accumulate
from pathlib import Path

import pytest
import sunspec2
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

from drivers import Command
from drivers.profiles.schema import load_profile
from sim.devices.sunspec.registers import build_map
from tests.drivers.rig import rig
from tests.support import debian_tool

MODELS = [1, 701, 702, 704, 711, 713, 715, 802]


async def scan(site, numbers=MODELS):
    device = SunSpecModbusClientDeviceTCP(1, "127.0.0.1", site.emulator.modbus_port, timeout=30)
    await asyncio.to_thread(device.scan)
    return device, {number: device.models[number][0] for number in numbers}


async def write(model, **values):
    for name, value in values.items():
        model.points[name].cvalue = value
    await asyncio.to_thread(model.write)


async def test_pysunspec2_reads_what_the_driver_commanded():
    async with rig(soc=0.6, error=0.05) as site:
        await site.driver.write(Command(power_mw=-2.5, fcr_mw=4))
        device, models = await scan(site)
        device.close()
    assert models[1].Mn.value == "truesoc"
    assert (models[701].W.cvalue, models[701].Hz.cvalue, models[702].WMaxRtg.cvalue) == (-2.5e6, 50, 10e6)
    assert (models[704].WSet.cvalue, models[704].WSetRvrtRem.value) == (-2.5e6, 30)
    assert models[713].SoC.cvalue == models[802].SoC.cvalue == 55
    assert models[713].WHAvail.cvalue == 5.5e6
    assert models[802].AChaMax.cvalue * models[802].V.cvalue == 10e6
    assert models[715].ControllerHb.value == 1
    # 4 of 10 MW at 190 mHz past the deadband: 0.19 / 50 x 10 / 4.
    active = models[711].Ctl[0]
    assert (models[711].Ena.value, active.KOf.cvalue, active.DbUf.cvalue) == (1, 0.0095, 0.01)

    implemented = build_map(MODELS).points
    for number, model in models.items():
        for name, point in model.points.items():
            if name not in ("ID", "L", "Pad") and point.pdef["type"] != "string":
                shown = f"{number}.{name}" in implemented and name not in ("SoH", "CellVMax", "CellVMin")
                assert (point.value is not None) == shown, (number, name)
                assert point.value is not None or point.pdef.get("mandatory") != "M", (number, name)


async def test_pysunspec2_sets_power_and_droop():
    async with rig() as site:
        device, models = await scan(site)
        await write(models[704], WSetRvrtTms=60, WSetEna=1, WSetMod=1, WSet=-250_000)
        assert site.plant.power_mw == -0.25
        await write(models[704], WSetMod=0, WSetPct=12.5)
        assert site.plant.power_mw == 1.25
        await write(models[704], WMaxLimPctEna=1, WMaxLimPct=10)
        assert site.plant.power_mw == (await site.driver.read()).discharge_limit_mw == 1
        await write(models[704], WMaxLimPctEna=0)
        site.jump(60)
        assert site.plant.power_mw == 0

        await write(models[711].Ctl[1], KOf=0.019, KUf=0.019)
        await write(models[711], Ena=1, AdptCtlReq=2)
        assert (site.plant.reserve_mw, site.plant.droop_on) == (pytest.approx(2), True)
        device.close()


async def test_pysunspec2_reads_and_drives_the_older_models():
    async with rig("sunspec-legacy") as site:
        await site.driver.write(Command(power_mw=-2.5))
        device, models = await scan(site, [103, 123, 124, 802])
        storage = models[124]
        assert (models[103].W.cvalue, models[103].Hz.cvalue, models[123].Conn.value) == (-2.5e6, 50, 1)
        assert (storage.OutWRte.cvalue, storage.InWRte.cvalue, storage.StorCtl_Mod.value) == (-25, 25, 3)
        assert (storage.ChaState.cvalue, storage.WChaMax.cvalue, storage.InOutWRte_RvrtTms.value) == (
            50,
            10e6,
            30,
        )
        implemented = build_map(models).points
        for number in (103, 123, 124):
            shown = {
                f"{number}.{name}" for name, point in models[number].points.items() if point.value is not None
            }
            assert shown - implemented.keys() <= {f"{number}.{name}" for name in ("ID", "L", "WH")}
        await write(storage, StorCtl_Mod=2, OutWRte=-40)
        assert site.plant.power_mw == -4
        device.close()


def definition(number):
    """The points of a model by their offset. Model 711 gets two sets."""
    path = Path(sunspec2.__file__).parent / f"models/json/model_{number}.json"
    group = json.loads(path.read_text())["group"]
    points = group["points"] + (2 * group["groups"][0]["points"] if number == 711 else [])
    return dict(zip(accumulate((point["size"] for point in points), initial=0), points, strict=False))


OFFICIAL_NAMES = {
    "sunspec": """inverter_state:InvSt connected:ConnSt power_rating:WMaxRtg power_setting:WMax
        charge_rating:WChaRteMaxRtg discharge_rating:WDisChaRteMaxRtg charge_setting:WChaRteMax
        discharge_setting:WDisChaRteMax revert_left:WSetRvrtRem droop_result:AdptCtlRslt droop_revert_left:RvrtRem
        active_response_time:RspTms spare_response_time:RspTms active_lowest_power:PMin spare_lowest_power:PMin
        storage_soh:SoH bms_soh:SoH bms_local_control:LocRemCtl bms_controller_heartbeat:CtrlHb
        cell_max_v:CellVMax cell_min_v:CellVMin ceiling_enable:WMaxLimPctEna ceiling_share:WMaxLimPct""",
    "sunspec-legacy": """scaled_power:W scaled_frequency:Hz float_power:W float_frequency:Hz float_state:St
        power_rating:WRtg discharge_rating:MaxDisChaRte power_setting:WMax
        inverter_state:St connected:Conn ceiling_share:WMaxLimPct
        ceiling_enable:WMaxLim_Ena most_charge:WChaMax limit_mode:StorCtl_Mod storage_soc:ChaState
        most_power:OutWRte least_power:InWRte revert_time:InOutWRte_RvrtTms charge_from_grid:ChaGriSet
        heartbeat:Hb soh:SoH cell_max_v:CellVMax cell_min_v:CellVMin""",
}


@pytest.mark.parametrize("profile", OFFICIAL_NAMES)
def test_the_profile_agrees_with_the_sunspec_definitions(profile):
    points = load_profile(profile).points
    official = {name: definition(p.model)[p.address] for name, p in points.items() if p.model != 64900}
    types = {"sunssf": "int16", "enum16": "uint16", "bitfield16": "uint16"}
    for name, theirs in official.items():
        assert points[name].type == types.get(theirs["type"], theirs["type"]), name
        factor = points[name].scale_factor
        assert (factor and official[factor]["name"]) == theirs.get("sf"), name
    names = dict(pair.split(":") for pair in OFFICIAL_NAMES[profile].split())
    assert {name: official[name]["name"] for name in names} == names


def test_the_models_that_stand_in_for_others_have_their_layout():
    for pair in load_profile("sunspec-legacy").modbus.same_layout.items():
        one, other = ([(at, p["name"], p["type"]) for at, p in definition(number).items()] for number in pair)
        assert one == other


async def mbpoll(site, *options, values=()):
    command = [debian_tool("mbpoll"), "-0", "-1", "-B", "-o", "10", "-p", str(site.emulator.modbus_port)]
    command += [*options, "127.0.0.1", *values]
    result = await asyncio.to_thread(subprocess.run, command, capture_output=True, text=True, timeout=60)
    return (
        re.findall(r"^\[\d+\]:\s+(\S+)", result.stdout, re.MULTILINE)
        if result.returncode == 0
        else result.stderr
    )


async def test_mbpoll_reads_and_writes():
    async with rig() as site:
        await site.driver.write(Command(power_mw=1, fcr_mw=3.141592))
        assert await mbpoll(site, "-r", "40000", "-c", "2", "-t", "4:hex") == ["0x5375", "0x6E53"]
        assert await mbpoll(site, "-r", "40382") == ["5000"]
        assert await mbpoll(site, "-r", "40466", "-t", "4:int") == ["3141592"]
        await mbpoll(site, "-r", "40301", "-t", "4:int", values=["750000"])
        assert site.plant.power_mw == 0.75

        assert "Illegal data address" in await mbpoll(site, "-r", "40382", values=["1"])
        assert "Illegal data address" in await mbpoll(site, "-r", "40301", values=["1"])
        assert "Illegal data address" in await mbpoll(site, "-r", "40000", "-t", "3")
        assert "Illegal data value" in await mbpoll(site, "-r", "40299", values=["7"])
        await mbpoll(site, "-r", "40299", values=["0"])
        assert site.plant.power_mw == 0
