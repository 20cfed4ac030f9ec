"""Logs of the cell-level battery, whose truth is known."""

import math
import random
from dataclasses import dataclass
from functools import cache

import numpy as np

from controller.audit.log.hints import Hints
from controller.audit.log.log import open_log
from controller.audit.result import Audit
from controller.times import DAY_S, iso
from sim.battery.kinds import pack_spec
from sim.battery.pack import Pack
from tests.support import at, make_config

FIELDS = "soc", "power_mw", "charge_limit_mw", "discharge_limit_mw", "cell_max_v", "cell_min_v"


@dataclass(frozen=True)
class History:
    instants_s: np.ndarray
    shown: dict
    """What the BMS showed, for each of FIELDS that it has."""
    true_soc: np.ndarray
    usable_mwh: np.ndarray

    def csv(self, fields=FIELDS):
        names = [name for name in fields if name in self.shown]
        rows = zip(
            map(iso, self.instants_s), *(self.shown[name].round(9).tolist() for name in names), strict=True
        )
        return "\n".join(",".join(map(str, row)) for row in [("time", *names), *rows]) + "\n"


def reserve(rng, hours):
    """FCR around half full. Every few days it is charged to full, and every other time then emptied."""
    noise, visits = 0.0, 0
    soc = yield 0.0
    while True:
        for _ in range(round(rng.uniform(24, 96) / hours)):
            noise = 0.8 * noise + rng.gauss(0, 0.05)
            soc = yield noise + max(-0.2, min(0.2, 1.5 * (soc - 0.5)))
        visits += 1
        for load, for_hours in [(-0.5, 3), (0.5, 3.5)][: 1 + visits % 2]:
            for _ in range(round(for_hours / hours)):
                soc = yield load


def solar(rng, hours):
    """Charged by a sun that some days fails to fill it, and discharged at night down to a fifth."""
    soc = yield 0.0
    while True:
        sun, night = rng.uniform(0.05, 0.4), rng.uniform(0.03, 0.07)
        for step in range(round(24 / hours)):
            light = max(0.0, math.sin((step * hours - 6) / 12 * math.pi))
            load = night * rng.uniform(0.5, 1.5) - sun * light
            soc = yield 0.0 if load > 0 and soc <= 0.2 else load


@cache
def history(
    kind, duty, days, *, seed=1, step_s=60, power_mw=10.0, energy_mwh=10.0, start="2024-03-28T00:00Z"
):
    """`duty` yields the power as a share of the energy an hour, and is sent the reported SOC."""
    pack, asks = (
        Pack(pack_spec(kind, seed), power_mw, energy_mwh, seed),
        duty(random.Random(seed), step_s / 3600),
    )
    next(asks)
    reading, rows = pack.measure(), []
    for _ in range(round(days * DAY_S / step_s)):
        asked_mw = asks.send(reading.soc) * energy_mwh
        for _ in range(max(step_s // 60, 1)):
            pack.run(asked_mw, min(step_s, 60))
        reading = pack.measure()
        rows.append(
            [pack.true_soc, pack.cells.usable * energy_mwh, *(getattr(reading, name) for name in FIELDS)]
        )
    true_soc, usable_mwh, *columns = np.array(rows, float).T
    shown = {name: column for name, column in zip(FIELDS, columns, strict=True) if not np.isnan(column).all()}
    return History(at(start) + step_s * np.arange(1, len(rows) + 1), shown, true_soc, usable_mwh)


def battery(power_mw=10.0, energy_mwh=10.0, **keys):
    return make_config(battery__power_mw=power_mw, battery__energy_mwh=energy_mwh, **keys)


def audit_of(file, config):
    with open_log([file], Hints(), config, lambda _: None) as log:
        return Audit.of(log, config, lambda _: None)


def truth_covered(found, truth):
    """The shares of the charted points at which the true SOC lay within the margin, and at which it lay below."""
    at_s, soc, centre, margin, *_ = np.array(found.replay.trace).T
    known = ~np.isnan(soc)
    errors = (np.interp(at_s, truth.instants_s, truth.true_soc) - soc - centre)[known]
    return float(np.mean(np.abs(errors) <= margin[known])), float(np.mean(errors < -margin[known]))
