"""A core with commitments of our choosing, fed by hand one second at a time."""

from dataclasses import replace

from controller.core.core import Core
from controller.core.solver import build_planner
from controller.market.calendar import Product
from controller.market.ledger import Bid
from controller.prices.load import load_prices
from drivers import Reading
from tests.support import at, make_config

MIDNIGHT = at("2024-06-12T00:00+02:00")
HOUR = 3600


def award(product, power_mw, start_s=MIDNIGHT, hours=4):
    span = {"start_s": start_s, "end_s": start_s + int(hours * HOUR), "gate_s": 0, "results_s": 0}
    return Bid(product=product, power_mw=power_mw, awarded_mw=power_mw, limit_price=0, **span)


class BenchTop:
    def __init__(self, energy_mw=0.0, fcr_mw=0.0, preset="de", start_s=MIDNIGHT, bids=(), **keys):
        self.config = make_config(preset, **{"margin__policy": "none", "market__awards": "external", **keys})
        sold = [award(Product.DAY_AHEAD, energy_mw), award(Product.FCR, fcr_mw), *bids]
        prices = load_prices(self.config, start_s, start_s + 86400)
        self.core = Core(self.config, prices, start_s, bids=[bid for bid in sold if bid.power_mw])
        self.now_s, self.soc, self.command = start_s - 1, 0.5, None
        self._planner = None

    def tick(self, seconds=1, answers=True, **changes):
        """The device does as it is told, unless `changes` to its reading say otherwise."""
        for _ in range(seconds):
            self.now_s += 1
            power_mw = self.command.power_mw if self.command else 0.0
            self.soc += self.config.battery.soc_change_at(power_mw, 1 / HOUR)
            reading = Reading(soc=self.soc, power_mw=power_mw, frequency_hz=50.0, heartbeat=self.now_s)
            self.core.observe(self.now_s, replace(reading, **changes) if answers else None)
            self.command = self.core.command()
        return self.command

    def jump_to(self, instant_s):
        self.now_s = instant_s - 1
        self.tick()

    def solve(self):
        self._planner = self._planner or build_planner(self.config)
        problem = self.core.problem()
        return problem, self._planner.plan(problem, lambda: 60)

    def plan(self):
        return self.core.adopt(*self.solve())
