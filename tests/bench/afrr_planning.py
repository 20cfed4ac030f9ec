"""The planning step with aFRR, against the exact MILP: python -m tests.bench.afrr_planning [STEP_MINUTES ...]

The time is the CPU time of every plan of a real run. For some of those plans, most of them at a gate, the MILP solves
the very same problem. In quarter hours it seldom ends in time, and its best plan so far stands in.
"""

import sys
import time
from statistics import fmean

from controller.backtest.run import Backtest
from controller.config import with_overrides
from controller.core.solver import build_planner
from tests.bench.study import german, table

DAYS = 14
EVERY = {60: (7, 59), 15: (13, 157)}
"""Of the plans at a gate, and of the others. No figure divides a day's plans, so every kind comes up."""
EXACT_S = {60: 50, 15: 75}


class Compared(Backtest):
    def __init__(self, scenario):
        super().__init__(scenario)
        self.exact = build_planner(with_overrides(scenario.config, {"planner.exact": True}))
        self.seconds, self.plans, self.states = [], {True: 0, False: 0}, []

    def plan(self):
        began, config = time.process_time(), self.scenario.config
        problem = self.core.problem()
        plan = self.planner.plan(problem, lambda: 600)
        self.core.adopt(problem, plan)
        self.seconds.append(time.process_time() - began)
        at_a_gate, minutes = problem.at_a_gate, config.market.step_minutes
        self.plans[at_a_gate] += 1
        if self.plans[at_a_gate] % EVERY[minutes][not at_a_gate] == 0:
            best = self.exact.plan(problem, lambda: EXACT_S[minutes])
            # The objective also holds penalties and a price on the margin, which can bring it to zero.
            income_eur_h = sum(
                market.price @ best.position_mw(product) for product, market in problem.markets.items()
            )
            wear_eur_h = config.battery.wear_eur_mwh * best.power_mw.clip(0).sum()
            loss_eur = max(
                best.objective_eur - plan.objective_eur, 0
            )  # A MILP that is cut short can be worse.
            loss = loss_eur / ((income_eur_h - wear_eur_h) * config.market.step_h)
            self.states.append((loss, best.complete))
            print(at_a_gate, best.objective_eur, loss_eur, loss, best.complete, file=sys.stderr, flush=True)


def row(minutes, energy_mwh):
    keys = {"battery__energy_mwh": energy_mwh, "market__afrr__enabled": True, "market__step_minutes": minutes}
    start = "2025-11-01" if minutes == 15 else "2024-03-01"
    compared = Compared(german(start, 24 * DAYS, "full-only", **keys)())
    compared.run()
    losses, complete = zip(*compared.states, strict=True)
    return [
        f"{minutes} min, {energy_mwh} MWh",
        f"{1000 * fmean(compared.seconds):.0f} ms ({1000 * max(compared.seconds):.0f} ms)",
        f"{len(losses)} ({sum(complete)})",
        f"{100 * fmean(losses):.2f} % ({100 * max(losses):.2f} %)",
    ]


if __name__ == "__main__":
    table(
        ["Step and battery", "Time, mean (worst)", "States (solved to optimality)", "Lost, mean (worst)"],
        [row(int(minutes), energy_mwh) for minutes in sys.argv[1:] or EVERY for energy_mwh in (10, 20)],
    )
