"""Time and peak memory of whole backtests, one at a time: python -m tests.bench.backtest_speed"""

import resource
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from controller.backtest.run import run_backtest
from tests.bench.study import german, paper, table

CASES = {
    "`paper`, `aware`, 500 h": lambda: paper(hours=500),
    "`paper`, `aware`, 5,000 h": paper,
    "`paper`, `calibrated`, 5,000 h": lambda: paper(margin__policy="calibrated"),
    "`de`, `aware`, October 2025": lambda: german("2025-10-01", 745, margin__policy="aware"),
    "`de`, `calibrated`, October 2025": lambda: german("2025-10-01", 745),
}


def measure(name):
    began = time.perf_counter()
    run = run_backtest(CASES[name]()())
    seconds, peak_mb = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    steps_ms = f"{1000 * run.plan_seconds_mean:.1f} ms ({1000 * run.plan_seconds_max:.0f} ms)"
    return [name, f"{seconds:.1f} s", steps_ms, f"{peak_mb:.0f} MB"]


if __name__ == "__main__":
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        table(
            ["Backtest", "Wall time", "Planning step, mean (worst)", "Peak memory"],
            list(pool.map(measure, CASES)),
        )
