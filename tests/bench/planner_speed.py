"""The default planner against the exact MILP, side by side: python -m tests.bench.planner_speed [STATES]

A real `aware` run is interrupted at evenly spread hours, and the MILP solves the very problem that the run has just
solved. Both are timed as the whole planning step, in CPU seconds.
"""

import sys
import time
from statistics import fmean

from controller.backtest.run import Backtest
from controller.config import with_overrides
from controller.core.solver import build_planner
from tests.bench.study import paper, table

EVERY_HOURS = 23
"""Shares no factor with 24, so every hour of the day comes up, the gates included."""


class Compared(Backtest):
    def __init__(self, scenario):
        super().__init__(scenario)
        self.exact = build_planner(with_overrides(scenario.config, {"planner.exact": True}))
        self.states = []

    def plan(self):
        began = time.process_time()
        problem = self.core.problem()
        built = time.process_time()
        plan = self.planner.plan(problem, lambda: 600)
        self.core.adopt(problem, plan)
        solved = time.process_time()
        if (self.core.now_s - self.scenario.start_s) % (EVERY_HOURS * 3600) == 0:
            best = self.exact.plan(problem, lambda: 600)
            assert best.complete
            exact_s = time.process_time() - solved + built - began
            gap = (best.objective_eur - plan.objective_eur) / abs(best.objective_eur)
            self.states.append((problem.at_a_gate, solved - began, exact_s, gap))
            print(len(self.states), *self.states[-1], file=sys.stderr, flush=True)


def row(name, states):
    _, fast_s, exact_s, gaps = zip(*states, strict=True)
    return [
        name,
        len(states),
        f"{1000 * fmean(fast_s):.1f} ms ({1000 * max(fast_s):.0f} ms)",
        f"{fmean(exact_s):.2f} s ({max(exact_s):.1f} s)",
        f"{fmean(exact_s) / fmean(fast_s):.0f} x",
        f"{100 * fmean(gaps):.4f} % ({100 * max(gaps):.3f} %)",
    ]


if __name__ == "__main__":
    compared = Compared(paper(hours=EVERY_HOURS * (int(sys.argv[1]) if sys.argv[1:] else 200))())
    compared.run()
    table(
        [
            "States",
            "Count",
            "Default, mean (worst)",
            "Exact, mean (worst)",
            "Faster by",
            "Objective lost, mean (worst)",
        ],
        [row("All", compared.states), row("At a gate", [state for state in compared.states if state[0]])],
    )
