"""Day-ahead trading with known prices, beside PyPSA: python -m tests.bench.pypsa_plans

It needs `pip install pypsa`. Both get the same battery, with no margin and no reserve. For the share, truesoc runs a
month hour by hour and bids at the gates, while PyPSA optimises that month in one piece, to the same final SOC.
For the times, both make the same plans of 72 h, one for each hour of a day. PyPSA builds its model each time.
"""

import logging
import math
import time
from statistics import fmean

import pandas as pd
import pypsa

from controller.backtest.run import Backtest
from tests.bench.study import keur, paper, table

MONTHS = "2024-01-01", "2024-06-01", "2024-11-01"
HOURS, PLANS = 720, 24
KEYS = {"margin__policy": "none", "market__fcr__enabled": False, "market__foresight": "perfect"}
KEYS |= {"emulator__bias": 0, "emulator__noise": 0}


def optimum_eur(battery, soc, prices, end_soc=math.nan):
    network = pypsa.Network()
    network.set_snapshots(range(len(prices)))
    network.add("Bus", "grid")
    cost = pd.Series(prices, network.snapshots)
    last = pd.Series([math.nan] * (len(prices) - 1) + [end_soc], network.snapshots)
    network.add("Generator", "market", bus="grid", p_nom=battery.power_mw, p_min_pu=-1, marginal_cost=cost)
    network.add(
        "StorageUnit",
        "battery",
        bus="grid",
        p_nom=battery.power_mw,
        max_hours=battery.energy_mwh / battery.power_mw,
        efficiency_store=battery.charge_efficiency,
        efficiency_dispatch=battery.discharge_efficiency,
        marginal_cost=battery.wear_eur_mwh,
        state_of_charge_initial=soc * battery.energy_mwh,
        state_of_charge_set=last * battery.energy_mwh,
    )
    network.optimize(solver_name="highs", log_to_console=False, threads=1, include_objective_constant=False)
    return -network.objective


class Timed(Backtest):
    def __init__(self, scenario):
        super().__init__(scenario)
        self.ours_s, self.theirs_s = [], []

    def plan(self):
        problem, began = self.core.problem(), time.process_time()
        self.core.adopt(problem, self.planner.plan(problem, lambda: 600))
        self.ours_s.append(time.process_time() - began)
        if len(self.theirs_s) < PLANS:
            began = time.process_time()
            optimum_eur(self.scenario.config.battery, problem.soc, problem.energy.price)
            self.theirs_s.append(time.process_time() - began)


def row(start):
    scenario = paper(start, HOURS, **KEYS)()
    backtest = Timed(scenario)
    soc, ours_eur = backtest.plant.true_soc, backtest.run().net_revenue_eur
    prices = scenario.prices.day_ahead_eur_mwh.on_grid(scenario.start_s, 3600, HOURS)
    theirs_eur = optimum_eur(scenario.config.battery, soc, prices, backtest.plant.true_soc)
    times = [f"{1000 * fmean(seconds):.1f} ms" for seconds in (backtest.ours_s, backtest.theirs_s[1:])]
    return [start, keur(ours_eur), keur(theirs_eur), f"{ours_eur / theirs_eur:.4f}", *times]


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    table(["From", "truesoc, kEUR", "PyPSA", "Share", "A plan", "PyPSA's"], list(map(row, MONTHS)))
