"""The planning step with aFRR, against the exact MILP: python -m tests.bench.afrr_planning [STATES]

The mean time is over every plan of a real run, in CPU time. The MILP solves only some of the plans that become bids.
"""

import sys
import time
from statistics import fmean

from controller.backtest.run import Backtest
from controller.config import with_overrides
from controller.core.solver import build_planner
from tests.bench.study import german, table

EVERY_GATES = 4
"""A day has three gates, so each kind comes up."""


class Compared(Backtest):
    def __init__(self, scenario):
        super().__init__(scenario)
        self.exact = build_planner(with_overrides(scenario.config, {"planner.exact": True}))
        self.seconds, self.gates, self.states = [], 0, []

    def plan(self):
        began = time.process_time()
        problem = self.core.problem()
        plan = self.planner.plan(problem, lambda: 600)
        self.core.adopt(problem, plan)
        solved = time.process_time()
        self.seconds.append(solved - began)
        self.gates += problem.at_a_gate
        if problem.at_a_gate and self.gates % EVERY_GATES == 0:
            best = self.exact.plan(problem, lambda: 600)
            # The objective also holds a price on the margin, so the loss is set against the money alone.
            hours = plan.step_s / 3600
            money_eur = sum(
                hours * market.price @ best.bid_mw(product) for product, market in problem.markets.items()
            )
            loss = (best.objective_eur - plan.objective_eur) / money_eur
            self.states.append((time.process_time() - solved, loss, best.complete))
            print(len(self.states), *self.states[-1], file=sys.stderr, flush=True)


def row(energy_mwh, states):
    keys = {"battery__energy_mwh": energy_mwh, "market__afrr__enabled": True}
    compared = Compared(german("2025-11-01", 24 * states * EVERY_GATES // 3, "full-only", **keys)())
    compared.run()
    exact_s, losses, complete = zip(*compared.states, strict=True)
    return [
        f"{energy_mwh} MWh",
        f"{1000 * fmean(compared.seconds):.0f} ms ({1000 * max(compared.seconds):.0f} ms)",
        f"{len(losses)} ({sum(complete)})",
        f"{fmean(exact_s):.0f} s",
        f"{100 * fmean(losses):.3f} % ({100 * max(losses):.3f} %)",
    ]


if __name__ == "__main__":
    table(
        [
            "Battery",
            "Default, mean (worst)",
            "States (solved to optimality)",
            "Exact, mean",
            "Lost, mean (worst)",
        ],
        [row(energy_mwh, int(sys.argv[1]) if sys.argv[1:] else 12) for energy_mwh in (10, 20)],
    )
