"""A core on the emulator's plant, with deals and prices of our choosing and no planner. It ticks each 5 minutes."""

from dataclasses import replace

import numpy as np

from controller.backtest.plant import build_plant, call_what_is_sold, rules_of, sold_at
from controller.core.alarms import alarms_of
from controller.core.core import Core
from controller.market.deals import Position, Version
from controller.market.review import Award, review
from controller.market.series import Prices, PriceSeries
from sim.judge.judge import Judge
from tests.core.bench_top import HOUR, MIDNIGHT
from tests.support import make_config

TICK_S = 300


def position(product, power_mw, from_h, to_h, name=None):
    span = {"start_s": MIDNIGHT + int(from_h * HOUR), "end_s": MIDNIGHT + int(to_h * HOUR)}
    return Position(name or f"{product}-{from_h}", (Version(product=product, power_mw=power_mw, **span),))


class SimulatedSite:
    """10 MW and 20 MWh. Times are hours from MIDNIGHT. `spot` has the hours whose price is not 100."""

    def __init__(self, deals, soc=0.5, start_h=0, spot=None, **keys):
        usual = {
            "battery__energy_mwh": 20,
            "margin__policy": "fixed",
            "margin__fixed": 0.03,
            "market__awards": "external",
            "market__bidding": False,
            "market__foresight": "perfect",
            "control__tick_seconds": TICK_S,
            "device__revert_seconds": 3 * TICK_S,
            "emulator__bias": 0,
            "emulator__noise": 0,
        }
        self.config = make_config(emulator__soc=soc, **usual | keys)
        self.prices = Prices(
            PriceSeries.regular(MIDNIGHT, HOUR, [(spot or {}).get(h, 100) for h in range(120)])
        )
        self.now_s = MIDNIGHT + int(start_h * HOUR)
        self.plant = build_plant(self.config, self.now_s)
        self.core = Core(self.config, self.prices, self.now_s, bids=deals)
        call_what_is_sold(self.plant, self.core.trading.ledger)
        self.fills, self.orders, self.alarmed_h = True, [], {}
        self.judge = Judge(self.plant, rules_of(self.config))
        self._tick()

    def run_to(self, hour):
        while self.now_s < MIDNIGHT + hour * HOUR:
            self.now_s += TICK_S
            self._tick()
        return self

    def restart_at(self, hour):
        """The daemon is down until then, and the device's timers take its power to zero."""
        self.plant.setpoint_mw = self.plant.reserve_mw = 0.0
        self.now_s, old = MIDNIGHT + int(hour * HOUR), self.core
        kept = {"bids": old.trading.ledger.deals, "quarters": old.trading.accounts.unsaved()[1]}
        self.core = Core(self.config, self.prices, self.now_s, memory=old.remember(), **kept)
        self._tick()

    def send(self, *notices):
        self.core.take(review(notices, self.core.trading.ledger.get, self.now_s))

    @property
    def short_s(self):
        return self.judge.verdict.short_s

    @property
    def revenue(self):
        return self.core.trading.accounts.revenue

    @property
    def ordered(self):
        """The hour and the MW of each intraday order."""
        return (
            np.array([((bid.start_s - MIDNIGHT) / HOUR, bid.power_mw) for bid in self.orders])
            .reshape(-1, 2)
            .T
        )

    def _tick(self):
        plant, core = self.plant, self.core
        plant.advance(self.now_s)
        sold = sold_at(core.trading.ledger, self.now_s - TICK_S)
        self.judge.add(replace(sold, energy_mw=core.dispatcher.last.scheduled_mw))
        core.observe(self.now_s, plant.measure())
        for order in core.restore():
            self.orders.append(order)
            self.send(Award(order.id, abs(order.power_mw) * self.fills))
        if command := core.command():
            plant.setpoint_mw, plant.reserve_mw = command.power_mw, command.fcr_mw
        for alarm in alarms_of(core):
            self.alarmed_h.setdefault(alarm, (self.now_s - MIDNIGHT) / HOUR)
