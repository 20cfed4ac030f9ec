"""The core on a device with a battery's untidy habits, one tick at a time.

The device is written apart from the emulator, so that the two do not share a mistake. It is also quick enough for
a month of seconds. There is no planner: the core delivers the positions that it is given.
"""

import math
import random
from collections import deque
from dataclasses import dataclass, field, replace
from typing import Any

from controller.core import alarms
from controller.core.core import Core
from controller.core.memory import Memory
from controller.daemon.store.format import decode, encode
from controller.market.calendar import Product
from controller.prices.load import load_prices
from drivers import Command, Reading
from tests.core.bench_top import MIDNIGHT, award
from tests.support import make_config


def wandering(seed=0, step_hz=0.001):
    """A frequency that moves as the grid's does. Ask it for each second in turn."""
    rng, deviation_hz = random.Random(seed), 0.0

    def frequency_hz(_):
        nonlocal deviation_hz
        deviation_hz += rng.gauss(0, 0.002) - deviation_hz / 240
        return 50 + round(deviation_hz / step_hz) * step_hz

    return frequency_hz


def stepped(value, step):
    return round(round(value / step) * step, 9) if step else value


@dataclass
class Device:
    """Powers are shares of the rating unless their name says MW. Each hook gets the seconds since the start."""

    power_mw: float = 10.0
    energy_mwh: float = 10.0
    soc: float = 0.5
    frequency_hz: Any = 50.0
    afrr_mw: Any = None
    delay_s: float = 0.0
    ramp: float = math.inf
    lag_s: float = 0.0
    droop_gain: Any = 1.0
    from_the_edge: bool = False
    """The droop line starts at the deadband's edge, as in IEEE 1547."""
    setpoint_gain: Any = 1.0
    sign: int = 1
    """Of the setpoint and the meter together."""
    offset: float = 0.0
    gain: float = 1.0
    noise: float = 0.0
    refresh_s: int = 1
    frequency_step_hz: float = 0.001
    soc_step: float = 0.0001
    no_load: float = 0.0
    efficiency: float = 0.95
    takes_mw: Any = None
    """From the SOC and the time, the most charge and discharge. The limits do not show it."""
    shows: Any = None
    """From the time and the true reading, the fields that are shown differently."""
    seed: int = 0
    output_mw: float = 0.0
    meter: list = field(default_factory=lambda: [0.0, 0.0])

    def __post_init__(self):
        self._targets, self._rng, self._metered = deque([(-math.inf, 0.0)]), random.Random(self.seed), None

    def run(self, t, seconds, command):
        true_hz = _at(self.frequency_hz, t)
        share = max(-1, min(1, (50 - true_hz) / 0.2)) if abs(50 - true_hz) > 0.0100001 else 0.0
        if share and self.from_the_edge:
            share = math.copysign((abs(share) - 0.05) / 0.95, share)
        droop_mw = command.fcr_mw * command.device_droop * share * _at(self.droop_gain, t)
        self._targets.append((t, self.sign * command.power_mw * _at(self.setpoint_gain, t) + droop_mw))
        while len(self._targets) > 1 and self._targets[1][0] <= t - self.delay_s:
            self._targets.popleft()
        change_mw = (self._targets[0][1] - self.output_mw) * (
            -math.expm1(-seconds / self.lag_s) if self.lag_s else 1
        )
        most_mw = self.ramp * self.power_mw * seconds
        charge_mw, discharge_mw = self.takes_mw(self.soc, t) if self.takes_mw else (math.inf, math.inf)
        output_mw = self.output_mw + max(-most_mw, min(most_mw, change_mw))
        self.output_mw = output_mw = max(-charge_mw, min(discharge_mw, output_mw))
        drawn_mw = output_mw / self.efficiency if output_mw > 0 else output_mw * self.efficiency
        self.soc -= (drawn_mw + self.no_load * self.power_mw) * seconds / 3600 / self.energy_mwh

        shown_mw = self.sign * self.gain * output_mw + self.offset * self.power_mw
        self.meter[shown_mw > 0] += abs(shown_mw) * seconds / 3600
        if self._metered is None or t % self.refresh_s < 1:
            noise_mw = self.noise and self._rng.gauss(0, self.noise * self.power_mw)
            self._metered = shown_mw + noise_mw, stepped(true_hz, self.frequency_step_hz)
        reading = Reading(
            soc=stepped(min(1.0, max(0.0, self.soc)), self.soc_step),
            power_mw=self._metered[0],
            frequency_hz=self._metered[1],
            charge_limit_mw=self.power_mw,
            discharge_limit_mw=self.power_mw,
            charged_mwh=self.meter[0],
            discharged_mwh=self.meter[1],
            heartbeat=round(10 * t),
            afrr_setpoint_mw=_at(self.afrr_mw, t),
        )
        changes = self.shows and self.shows(t, reading)
        return replace(reading, **changes) if changes else reading


def _at(value, t):
    return value(t) if callable(value) else value


class Field:
    def __init__(self, device, energy_mw=0, fcr_mw=0, up_mw=0, down_mw=0, bids=(), tick_s=1, **keys):
        usual = {
            "margin__policy": "none",
            "market__awards": "external",
            "battery__power_mw": device.power_mw,
            "battery__energy_mwh": device.energy_mwh,
            "control__tick_seconds": tick_s,
            "device__revert_seconds": max(30, math.ceil(3 * tick_s)),
        }
        config = make_config(**usual | keys)
        products = Product.DAY_AHEAD, Product.FCR, Product.AFRR_UP, Product.AFRR_DOWN
        sold = [
            award(p, mw) for p, mw in zip(products, (energy_mw, fcr_mw, up_mw, down_mw), strict=True) if mw
        ]
        self.core = Core(
            config, load_prices(config, MIDNIGHT, MIDNIGHT + 86400), MIDNIGHT, bids=[*sold, *bids]
        )
        self.device, self.tick_s, self.ticks = device, tick_s, 0
        self.command = Command(power_mw=0)
        self.alarms, self.first_alarms, self.recalibrations = {}, {}, []
        self.stopped_s, self.written = 0.0, True

    @property
    def t(self):
        return self.ticks * self.tick_s

    def tick(self):
        core, t = self.core, self.t
        if found := core.observe(
            MIDNIGHT + t, self.device.run(t, self.tick_s, self.command), written=self.written
        ):
            self.recalibrations.append(found)
        self.command = core.command() or Command(power_mw=0)
        self.alarms = {
            str(name): text for topic in (alarms.reserve, alarms.device) for name, text in topic.active(core)
        }
        for name in self.alarms:
            self.first_alarms.setdefault(name, t)
        self.stopped_s += self.tick_s * (not core.mode.schedule)
        self.ticks += 1

    def run(self, seconds, until=None):
        """Stops early at the alarm `until`."""
        for _ in range(round(seconds / self.tick_s)):
            self.tick()
            if until in self.alarms:
                break
        return self

    def restart(self):
        """With what the store would have kept."""
        old, memory = self.core, decode(Memory, encode(self.core.remember()))
        self.core = Core(
            old.config, old.trading.prices.prices, old.now_s, memory=memory, bids=old.trading.ledger.deals
        )
        return self

    def paid_s(self, product=Product.FCR):
        totals = self.core.memory.compliance.of(product)
        return round(totals.committed_seconds * totals.paid_mwh / totals.sold_mwh, 6)

    def seconds(self, product=Product.FCR):
        return {str(state): s for state, s in self.core.memory.compliance.of(product).seconds.items() if s}

    @property
    def untroubled(self):
        return not self.first_alarms and not self.stopped_s
