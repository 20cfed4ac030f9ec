"""False alarms and delivery on healthy devices.

    python -m tests.bench.field_healthy untidy [DAYS] [TICK_SECONDS]     five untidy devices
    python -m tests.bench.field_healthy real [DAYS] [device|controller]  one of them, on the recorded frequency
    python -m tests.bench.field_healthy dead                             the same with a dead droop, 20 times
    python -m tests.bench.field_healthy cells [TICK_SECONDS] [KIND ...]  the emulator's cell-level batteries

The core runs without sockets and without the planner, on the tests' own device. A simple trader stands in for the
plan: FCR for 20 hours a day with orders that keep the SOC in the middle, then a run to full or to empty and back.
"""

import gzip
import sys
import time
from collections import Counter
from dataclasses import replace

import numpy as np

from controller.config.reserves import Product
from controller.times import DAY_S, HOUR_S
from sim.battery.kinds import KINDS, pack_spec
from sim.battery.pack import Pack
from sim.frequency import SyntheticFrequency
from sim.plant import Plant, PlantSpec
from tests.core.bench_top import MIDNIGHT, award
from tests.core.sensing.field import Device, Field, stepped
from tests.support import real_data

FCR_MW, FCR_HOURS = 6, 20


def tapers(soc, t):
    """No limit shows it."""
    return max(0.0, 10 * min(1, (1 - soc) / 0.08)), max(0.0, 10 * min(1, soc / 0.08))


def flaps(soc, t):
    return (10 if soc < 0.995 else 2 * (t % 8 < 2 and soc < 1)), 10 * (soc > 0.005)


def holding(device):
    """Counts charge, but waits at 89 % until it jumps to full, and at 12 % until it cuts off."""
    counted = last = device.soc

    def shows(t, reading):
        nonlocal counted, last
        moved, last = device.soc - last, device.soc
        counted = (
            min(counted + moved, max(counted, 0.89))
            if moved > 0
            else max(counted + moved, min(counted, 0.12))
        )
        counted = 1.0 if device.soc > 0.995 else 0.0 if device.soc < 0.01 else counted
        return {"soc": stepped(counted, 0.01)}

    device.shows = shows
    return device


def devices():
    return {
        "meter offset, gain and noise": (
            Device(offset=0.035, gain=1.02, noise=0.004, takes_mw=tapers),
            "device",
        ),
        "slow ramp and delay": (Device(ramp=0.025, delay_s=3, noise=0.001, takes_mw=flaps), "controller"),
        "coarse, slow readings": (
            Device(frequency_step_hz=0.1, soc_step=0.01, refresh_s=5, offset=-0.02, takes_mw=tapers),
            "device",
        ),
        "a BMS that holds and jumps": (
            holding(Device(efficiency=0.88, no_load=0.006, frequency_step_hz=0.01, takes_mw=flaps)),
            "controller",
        ),
        "a bit of everything": (
            Device(
                delay_s=2,
                lag_s=3,
                ramp=0.05,
                offset=0.01,
                gain=0.99,
                noise=0.003,
                soc_step=0.005,
                takes_mw=tapers,
            ),
            "device",
        ),
    }


def trade(field, t):
    """At the start of a quarter hour."""
    day, hour = divmod(t / HOUR_S, 24)
    ledger, soc, start_s = field.core.trading.ledger, field.device.soc, MIDNIGHT + int(t)
    if hour == 0:
        ledger.record([award(Product.FCR, FCR_MW, start_s, FCR_HOURS)])
    if FCR_HOURS <= hour < FCR_HOURS + 2:
        power_mw = 7 if day % 2 else -7
    else:
        most_mw = 3 if hour < FCR_HOURS else 9
        power_mw = round(max(-most_mw, min(most_mw, 25 * (soc - 0.5))), 1)
    if power_mw:
        ledger.record([award(Product.DAY_AHEAD, power_mw, start_s, 0.25)])


def run(name, device, droop, frequencies_hz, tick_s):
    device.frequency_hz = lambda t: frequencies_hz[int(t)]
    field = Field(device, tick_s=tick_s, control__fcr=droop, market__bidding=False)
    alarms, before, began = Counter(), {}, time.process_time()
    while field.t < len(frequencies_hz):
        if field.t % 900 == 0:
            trade(field, field.t)
        field.tick()
        if field.alarms and (new := field.alarms.keys() - before.keys()):
            alarms.update(new)
            print(f"  at {field.t / HOUR_S:.3f} h and {device.soc:.0%}: {field.alarms}")
        before = field.alarms
    seconds = field.seconds()
    shares = ", ".join(f"{state} {s / sum(seconds.values()):.3%}" for state, s in seconds.items())
    print(
        f"{name} (droop by the {droop}): {alarms.total()} alarms, stopped for {field.stopped_s:g} s; {shares}; "
        f"{1e6 * (time.process_time() - began) / field.ticks:.0f} µs a tick",
        flush=True,
    )
    return (
        not alarms and not field.stopped_s and seconds.get("not_delivered", 0) < 0.005 * sum(seconds.values())
    )


def untidy(days="30", tick_s="1"):
    passed = True
    for seed, (name, (device, droop)) in enumerate(devices().items()):
        frequencies_hz = SyntheticFrequency(seed).window(MIDNIGHT, int(days) * DAY_S).tolist()
        passed &= run(name, device, droop, frequencies_hz, int(tick_s))
    return passed


def recorded_hz(days):
    """The recording's few gaps are closed up, so each becomes a step of the frequency."""
    with gzip.open(real_data("frequency_2024-09-03_to_10.csv.gz"), "rt") as rows:
        return np.loadtxt(rows, delimiter=",", skiprows=1, usecols=1, max_rows=days * DAY_S).tolist()


def real(days="7", droop="device"):
    name, (device, _) = devices().popitem()
    return run(name, device, droop, recorded_hz(int(days)), 1)


def dead():
    """The other side of `real`: a check that never fails a device would pass that too."""
    frequencies_hz, minutes = recorded_hz(7), []
    for start in range(0, 20 * 29_000, 29_000):
        device = replace(
            devices().popitem()[1][0], droop_gain=0, frequency_hz=lambda t, s=start: frequencies_hz[s + t]
        )
        minutes.append(Field(device, fcr_mw=FCR_MW).run(4 * HOUR_S, until="reserve_not_delivered").t / 60)
    print(
        f"a dead droop alarms after {np.median(minutes):.1f} min in the median, and {max(minutes):.1f} at most"
    )
    return max(minutes) < 240


class Cells:
    """A cell-level battery in the place of the tests' own device."""

    power_mw = energy_mwh = 10.0

    def __init__(self, kind, seed):
        battery = Pack(pack_spec(kind, seed), 10, 10, seed, soc=0.5, error=0.0)
        self.plant = Plant(PlantSpec(), MIDNIGHT, seed, SyntheticFrequency(seed), battery=battery)

    def run(self, t, seconds, command):
        self.plant.setpoint_mw, self.plant.reserve_mw = command.power_mw, command.fcr_mw
        self.plant.advance(MIDNIGHT + t)
        return self.plant.measure()


def cells(tick_s="5", *kinds):
    """To each end and back, fast and then slowly, with a rest at each. No reading may be doubted."""
    passed = True
    for seed, kind in enumerate(kinds or [*KINDS, *["random"] * 5]):
        bids, start_s = [], MIDNIGHT
        for power_mw, hours in ((-8, 1.25), (0, 0.5), (8, 1.75), (0, 0.5), (-3, 4.5), (3, 4), (-5, 1)):
            bids.append(award(Product.DAY_AHEAD, power_mw, start_s, hours))
            start_s += int(hours * HOUR_S)
        field, troubles = Field(Cells(kind, seed), bids=bids, tick_s=int(tick_s), market__bidding=False), {}
        while field.t < start_s - MIDNIGHT:
            field.tick()
            for name in field.alarms:
                troubles.setdefault(name, f"at {field.t / HOUR_S:.2f} h: {field.alarms[name]}")
            if field.core.trading.bidding.battery_mw < 9.5:
                troubles.setdefault("derating", f"at {field.t / HOUR_S:.2f} h and {field.core.snapshot.soc}")
        print(
            f"{kind} (seed {seed}): stopped for {field.stopped_s:g} s; {troubles or 'no alarm'}", flush=True
        )
        passed &= not troubles
    return passed


if __name__ == "__main__":
    sys.exit(not {"untidy": untidy, "real": real, "dead": dead, "cells": cells}[sys.argv[1]](*sys.argv[2:]))
