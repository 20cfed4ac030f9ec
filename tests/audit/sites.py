"""Random sites of cell-level batteries: what their BMSs and meters showed, and the truth about them."""

import math
import random
from dataclasses import dataclass, replace

import numpy as np

from controller.times import DAY_S, HOUR_S
from sim.battery.cells import MEAN_V, ocv_v
from sim.battery.kinds import pack_spec
from sim.battery.pack import Pack
from tests.audit.histories import reserve, solar
from tests.support import at

TICK_S = 300
SOC, POWER, MEAN_POWER, CHARGE_LIMIT, DISCHARGE_LIMIT, CELL_MAX, CELL_MIN, TRUE_SOC, DRAWN, STOPPED = range(
    10
)


def trading(rng, hours):
    """Between about 15 and 85 %, and never full."""
    soc = yield 0.0
    while True:
        for way in (-1, 1):
            load, target = rng.uniform(0.15, 0.45), 0.5 - way * rng.uniform(0.15, 0.33)
            while way * (soc - target) > 0:
                soc = yield way * load
            for _ in range(round(rng.uniform(0.5, 7) / hours)):
                soc = yield 0.0


def topped_up(rng, hours):
    """Trading, with a charge to full after one to seven days."""
    between = trading(rng, hours)
    soc = yield next(between)
    while True:
        for _ in range(round(rng.uniform(20, 168) / hours)):
            soc = yield between.send(soc)
        for _ in range(round(4 / hours)):
            soc = yield -0.4


@dataclass(frozen=True)
class Unit:
    pack: Pack
    energy_mwh: float
    power_mw: float
    rows: np.ndarray
    """A row for each tick, with the columns that are named above."""
    out: np.ndarray

    @property
    def points_per_charge(self):
        habits = self.pack.spec.bms
        return habits.gain / (self.pack.cells.health if habits.soh == "known" else 1)

    @property
    def scale_mwh(self):
        """In the mean of charge and discharge."""
        return self.energy_mwh / self.points_per_charge * (1 + 1 / self.pack.spec.bms.charge_gain) / 2

    @property
    def idle_mw(self):
        converter = self.pack.spec.converter
        return (converter.no_load + converter.auxiliary) * self.power_mw

    @property
    def usable_mwh(self):
        """Down to where it cuts off, if it ever does."""
        stops = np.flatnonzero(np.diff(self.rows[:, STOPPED], prepend=0) * (self.rows[:, STOPPED] > 0))[-5:]
        return self.energy_mwh * (
            np.median(self.rows[stops, DRAWN]) if len(stops) else self.pack.cells.usable
        )

    @property
    def drift_per_day(self):
        """Positive if it reads ever lower. A BMS that counts charge generously errs with the energy moved, and that is
        a drift as far as a longer span from full to full has more of it."""
        habits, true_soc = self.pack.spec.bms, self.rows[:, TRUE_SOC]
        charged = np.cumsum(-np.diff(self.rows[:, DRAWN], prepend=self.rows[0, DRAWN]).clip(max=0))
        fulls, per_day = np.flatnonzero(true_soc > 0.993), charged[-1] / (len(charged) * TICK_S / DAY_S)
        left = np.flatnonzero(np.diff(fulls) * TICK_S > DAY_S / 3)
        if len(left) > 2 and (days := np.diff(fulls)[left] * TICK_S / DAY_S).std() > 0.3:
            per_day = np.polyfit(days, np.diff(charged[fulls])[left], 1)[0]
        return -habits.drift_per_day - (habits.charge_gain - 1) * self.points_per_charge * per_day

    @property
    def lost_and_moved_mwh(self):
        """Away from the ends, and without the idle loss."""
        true_soc, drawn, power_mw = self.rows[1:, TRUE_SOC], self.rows[:, DRAWN], self.rows[1:, MEAN_POWER]
        volts = np.array(
            [ocv_v(1 - level / self.pack.cells.health) for level in (drawn[1:] + drawn[:-1]) / 2]
        )
        given_mwh = np.diff(drawn) * self.energy_mwh * volts / MEAN_V
        inner, hours = (np.abs(true_soc - 0.5) < 0.4) & ~self.out[1:], TICK_S / HOUR_S
        lost_mwh = given_mwh - (power_mw + self.idle_mw) * hours
        return lost_mwh[inner].sum(), np.abs(power_mw[inner]).sum() * hours

    def errors(self, side):
        """The true less the counted SOC at each arrival at full (1) or empty (-1), counted on from mid-range."""
        soc, true_soc, drawn = self.rows[:, [SOC, TRUE_SOC, DRAWN]].T
        per_charge = self.points_per_charge * (self.pack.spec.bms.charge_gain if side > 0 else 1)
        found, left = [], None
        for row, level in enumerate(true_soc if side > 0 else 1 - true_soc):
            if level < 0.72:
                left = row
            elif left is not None and (level > 0.993 or self.rows[row, STOPPED] == -side):
                found.append((side > 0) - soc[left] - (drawn[left] - drawn[row]) * per_charge)
                left = None
        return found


@dataclass(frozen=True)
class Site:
    instants_s: np.ndarray
    units: list
    is_home: bool
    dropout: tuple | None
    """Which unit, and when. It does not come back."""

    @property
    def energy_mwh(self):
        return sum(unit.energy_mwh for unit in self.units)

    @property
    def power_mw(self):
        return sum(unit.power_mw for unit in self.units)

    @property
    def in_service(self):
        return [unit for unit in self.units if not unit.out[-1]]

    def column(self, index):
        """As a plant controller shows it: powers add up, and the rest is the mean of the units in service."""
        values = np.array([unit.rows[:, index] for unit in self.units])
        weights = np.array([~unit.out for unit in self.units])
        if index in (POWER, MEAN_POWER, CHARGE_LIMIT, DISCHARGE_LIMIT):
            return (values * weights).sum(axis=0)
        return np.average(values, axis=0, weights=weights)


def random_site(seed, count=1, *, drops_out=False, in_parallel=False, days=None):
    """Its units have one make of BMS. Each has a drift of its own, and one has lost more capacity than the rest."""
    rng = random.Random(f"site {seed}")
    is_home = count == 1 and rng.random() < 0.55
    energy_mwh = rng.choice([0.005, 0.0077, 0.01, 0.0135] if is_home else [0.5, 2, 3.7, 10, 50])
    power_mw = energy_mwh * rng.choice([0.5, 0.7] if is_home else [0.5, 0.5, 1])
    duty = solar if is_home else rng.choice([reserve, trading, topped_up, topped_up])
    days = days or rng.randint(6, 14 if duty is trading or count > 1 else 45)
    ticks = days * DAY_S // TICK_S
    spec, weak = pack_spec("random", seed), rng.randrange(count)
    packs = []
    for index in range(count):
        own = spec
        if count > 1:
            health = spec.cells.health * (rng.uniform(0.82, 0.95) if index == weak else rng.uniform(0.99, 1))
            drift = spec.bms.drift_per_day * rng.uniform(0.7, 1.3)
            habits = replace(spec.bms, soh="known", drift_per_day=drift)
            own = replace(spec, cells=replace(spec.cells, health=health), bms=habits)
        packs.append(Pack(own, power_mw, energy_mwh, seed * 100 + index))
    dropout = (rng.randrange(count), round(ticks * rng.uniform(0.35, 0.6))) if drops_out else None
    out = np.zeros((count, ticks), bool)
    if dropout:
        out[dropout[0], dropout[1] :] = True

    asks, rows = duty(rng, TICK_S / HOUR_S), np.zeros((count, ticks, 10))
    next(asks)
    readings = [pack.measure() for pack in packs]
    for tick in range(ticks):
        working = [index for index in range(count) if not out[index, tick]]
        soc = sum(readings[index].soc for index in working) / len(working)
        load = asks.send(soc)
        for index, pack in enumerate(packs):
            if index not in working:
                rows[index, tick] = rows[index, tick - 1]
                rows[index, tick, [POWER, MEAN_POWER]] = 0
                continue
            # Racks on one bus share by what they hold. A plant controller only keeps the SOCs together.
            own = (
                load * pack.cells.health
                if in_parallel
                else load + abs(load) * 2 * (readings[index].soc - soc)
            )
            mean_mw = pack.run(own * energy_mwh, TICK_S)
            shown = readings[index] = pack.measure()
            extras = shown.charge_limit_mw, shown.discharge_limit_mw, shown.cell_max_v, shown.cell_min_v
            extras = [math.nan if value is None else value for value in extras]
            rows[index, tick] = (
                shown.soc,
                shown.power_mw,
                mean_mw,
                *extras,
                pack.true_soc,
                pack.cells.drawn,
                pack.bms.stopped,
            )

    start_s = at("2024-01-01T00:00Z") + rng.randrange(330) * DAY_S
    instants_s = start_s + TICK_S * np.arange(1, ticks + 1)
    units = [Unit(pack, energy_mwh, power_mw, *own) for pack, *own in zip(packs, rows, out, strict=True)]
    return Site(instants_s, units, is_home, dropout and (dropout[0], int(instants_s[dropout[1]])))
