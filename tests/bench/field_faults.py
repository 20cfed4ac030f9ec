"""Faults from the field, and the time to each alarm: python -m tests.bench.field_faults [WORD]

The real daemon, with default settings, drives the emulator over Modbus TCP with the `generic-modbus` profile.
Only the clock is virtual. The battery has 10 MW and 10 MWh and stands at 50 %, unless a case says otherwise.
Only the cold battery has a planner, with a fixed margin. In the other cases the daemon delivers what is sold.
"""

import asyncio
import contextlib
import logging
import sys
import tempfile
from pathlib import Path

import aiohttp
import numpy as np
import pytest

from controller.config.reserves import Product
from controller.daemon.assembly import open_daemon
from sim.emulator import Emulator
from sim.frequency import SyntheticFrequency
from sim.plant import Plant, PlantSpec
from tests.core.bench_top import award
from tests.daemon.rig import FCR_DUE_S, QUICK, START_S, Clock, LocalSolver, Site, fill_store, prices
from tests.support import make_config

CASES = {}


def case(function):
    CASES[function.__name__.replace("_", " ")] = function
    return function


class Steady:
    def __init__(self, hz):
        self.hz = hz

    def window(self, start_s, seconds):
        return np.full(seconds, self.hz)


class Watch(Site):
    """Keeps what each tick showed."""

    async def run(self, seconds, *, until_alarm=False):
        """Returns the seconds to the first alarm, or None."""
        first, self.powers_mw, self.setpoints_mw, self.seen = None, [], [], set()
        for second in range(1, seconds + 1):
            await self.tick()
            self.powers_mw.append(self.plant.power_mw)
            self.setpoints_mw.append(self.emulator.inverter.setpoint_mw)
            self.seen |= self.alarms
            if self.alarms and first is None:
                first = second
                if until_alarm:
                    break
        return first

    @property
    def alarms(self):
        return super().alarms - {"gate_missed"}

    async def alarm_within(self, seconds):
        after_s = await self.run(seconds, until_alarm=True)
        assert after_s, f"no alarm in {seconds} s"
        shown = {alarm["name"] for alarm in (await self.get("api/status"))["alarms"]}
        assert shown >= self.alarms
        return f"{' and '.join(sorted(self.alarms))} after {after_s} s"

    async def compliant_s(self):
        fcr = (await self.get("api/status"))["fcr"]
        return fcr["committed_seconds"] - fcr["unknown_seconds"] - fcr["reported"]["shortfall_seconds"]


@contextlib.asynccontextmanager
async def open_site(folder, *faults, energy_mw=0, fcr_mw=0, hz=50.0, mwh=10, soc=0.5, now_s=START_S, **keys):
    clock, state_dir = Clock(now_s), Path(tempfile.mkdtemp(dir=folder))
    spec = PlantSpec(energy_mwh=mwh, soc=soc, charge_efficiency=0.95, discharge_efficiency=0.95)
    plant = Plant(spec, now_s, frequency=Steady(hz) if hz else SyntheticFrequency(0))
    sold = award(Product.DAY_AHEAD, energy_mw, START_S), award(Product.FCR, fcr_mw, START_S)
    fill_store(state_dir, [bid for bid in sold if bid.power_mw], now_s)
    async with (
        Emulator(plant, lambda: clock.now_s, profile="generic-modbus", modbus_port=0) as emulator,
        aiohttp.ClientSession() as http,
    ):
        for fault in faults:
            emulator.inject(**fault)
        config = make_config(
            state_dir=state_dir,
            http__listen="127.0.0.1:0",
            market__awards="external",
            battery__energy_mwh=mwh,
            **keys,
        ).model_copy(update={"device": emulator.settings()})
        site = Watch(state_dir, clock, emulator, http)
        async with open_daemon(
            config, prices(), lambda: clock.now_s, solver=LocalSolver(config)
        ) as site.daemon:
            site.core, site.daemon.planning.enabled = site.daemon.core, now_s == FCR_DUE_S
            yield site


@case
async def droop_accepted_and_not_delivered(folder):
    async with open_site(folder, {"kind": "weak_droop"}, fcr_mw=5, hz=49.91) as site:
        found, compliant_s = await site.alarm_within(120), await site.compliant_s()
        await site.run(10)
        assert 30 <= await site.compliant_s() == compliant_s <= 35
        return found


@case
async def cold_battery(folder):
    async with open_site(folder, {"kind": "cold"}, soc=0.7, now_s=FCR_DUE_S, **QUICK) as site:
        for _ in range(400):
            await site.tick(10)
            if bids := await site.pending():
                break
        most_mw = max(bid["size_mw"] for bid in bids)
        assert 0 < most_mw <= 3
        return f"{most_mw:g} MW of FCR is bid with a limit of 3 MW"


@case
async def frequency_frozen(folder):
    async with open_site(folder, fcr_mw=4, hz=None, control__fcr="controller") as site:
        assert not await site.run(20)
        site.emulator.inject("stuck", field="frequency_hz", value=50.035)
        found, compliant_s = await site.alarm_within(120), await site.compliant_s()
        await site.run(5)
        assert (site.powers_mw[-1], await site.compliant_s()) == (0, compliant_s)
        return found


@case
async def bms_restart(folder):
    for fault in (
        {"kind": "stuck", "value": 0, "for_seconds": 11},
        {"kind": "bms_restart", "for_seconds": 17},
    ):
        async with open_site(folder, fcr_mw=5, now_s=START_S + 890) as site:
            await site.run(4)
            margin = site.core.learning.policy.margin
            site.emulator.inject(**fault)
            found = await site.alarm_within(10)
            await site.run(25)
            assert not site.alarms and not await site.pending("intraday")
            assert site.core.learning.estimator.state.last_recalibration is None
            assert abs(site.core.learning.policy.margin - margin) < 0.001
    return f"{found}; nothing is traded or learned"


async def _stopped(site, soc, within_soc):
    found = await site.alarm_within(200)
    await site.run(10)
    gone = abs(site.plant.true_soc - soc)
    assert site.setpoints_mw[-1] == 0 and gone < within_soc
    return f"{found} and {100 * gone:.1f} points; the schedule is stopped"


@case
async def setpoint_and_power_inverted(folder):
    async with open_site(folder, {"kind": "reversed"}, energy_mw=-5, mwh=1.5) as site:
        return await _stopped(site, 0.5, 0.07)


@case
async def soc_frozen_at_full(folder):
    async with open_site(folder, {"kind": "stuck", "value": 1}, energy_mw=7, mwh=1.5, soc=1.0) as site:
        return await _stopped(site, 1, 0.09)


@case
async def untidy_full(folder):
    flapping = {"kind": "trickle", "value": 0.2, "for_seconds": 2, "every_seconds": 8}
    times_s = []
    for fault, soc in ((flapping, 0.9995), ({"kind": "trickle"}, 0.9995), ({"kind": "early_full"}, 0.9695)):
        async with open_site(folder, fault, energy_mw=-2, soc=soc) as site:
            state = site.core.learning.estimator.state
            times_s.append(await site.until(lambda state=state: state.last_recalibration, within=120))
            assert state.last_recalibration.complete
    async with open_site(folder, {"kind": "early_full", "value": 0.5}, energy_mw=-2) as site:
        await site.run(60)
        assert site.core.learning.estimator.state.last_recalibration is None
    return "a complete recalibration after {} s (flapping), {} s (trickle) and {} s (97 %)".format(*times_s)


@case
async def healthy_and_untidy(folder):
    coarse = {"kind": "coarse", "field": "frequency_hz", "value": 0.1}
    for fault, terms in (
        ({"kind": "meter_offset"}, {"energy_mw": 2}),
        (coarse, {"energy_mw": 1.5, "fcr_mw": 6, "hz": 49.955}),
        ({"kind": "ramp"}, {"energy_mw": 6}),
    ):
        async with open_site(folder, fault, **terms) as site:
            assert not await site.run(60), site.seen
            assert set(np.round(site.setpoints_mw[3:], 3)) == {terms["energy_mw"]}
    return "no alarm and no stop, with a meter offset, a coarse frequency or a slow ramp"


@case
async def busy_replies(folder):
    async with open_site(folder, {"kind": "busy"}, energy_mw=2.5) as site:
        await site.run(100)
        share = np.mean(site.powers_mw) / 2.5
        assert share >= 0.9, f"{share:.0%} is delivered"
        return f"{share:.1%} of the schedule is delivered"


@case
async def setpoint_keeps_lapsing(folder):
    lapse = {"kind": "setpoint_lapse", "after_seconds": 8, "for_seconds": 4, "every_seconds": 12}
    async with open_site(folder, lapse, energy_mw=5) as site:
        return await site.alarm_within(120)


@case
async def absurd_limit(folder):
    async with open_site(folder, {"kind": "derated", "value": 0.4}, energy_mw=6) as site:
        await site.run(5)
        site.emulator.inject("stuck", field="discharge_limit_mw", value=655)
        found = await site.alarm_within(20)
        assert max(site.setpoints_mw) == (await site.get("api/status"))["power"]["discharge_limit_mw"] == 4
        return f"{found}; the limit of 4 MW stays"


@case
async def needless_writes(folder):
    async with open_site(folder, {"kind": "worn_flash"}, energy_mw=2, fcr_mw=4) as site:
        assert not await site.run(40), site.seen
        return "a device that refuses the eleventh needless write refuses none"


@case
async def racks_drop_out(folder):
    async with open_site(folder, {"kind": "racks_out"}, energy_mw=5, mwh=2, soc=0.8) as site:
        found = await site.alarm_within(200)
        gone = 0.8 - site.core.snapshot.soc
        assert gone < 0.16, f"{found} and {gone:.0%}"
        await site.run(20)
        usable_mwh = 2 * (1 - site.core.learning.estimate.empty_soc)
        assert abs(usable_mwh - 1.2) < 0.2, f"{usable_mwh} MWh is taken to be left"
        return f"{found} and {100 * gone:.1f} points; 20 s later plans count on {usable_mwh:.2f} MWh"


async def main(word=""):
    logging.disable(logging.WARNING)
    failed = 0
    for name, play in CASES.items():
        if word in name:
            with tempfile.TemporaryDirectory() as folder:
                try:
                    print(f"{name}: {await play(folder)}", flush=True)
                except (AssertionError, pytest.fail.Exception) as error:
                    print(f"{name}: FAILED {error!r}", flush=True)
                    failed += 1
    return not failed


if __name__ == "__main__":
    sys.exit(not asyncio.run(main(*sys.argv[1:])))
