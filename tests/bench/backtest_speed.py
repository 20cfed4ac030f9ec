"""Time of the plant, and of whole backtests one at a time: python -m tests.bench.backtest_speed"""

import resource
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from controller.backtest.plant import build_plant
from controller.backtest.run import run_backtest
from tests.bench.study import german, paper, table
from tests.support import make_config

CASES = {
    "`paper`, `aware`, 500 h": lambda: paper(hours=500),
    "`paper`, `aware`, 5,000 h": paper,
    "`paper`, `calibrated`, 5,000 h": lambda: paper(margin__policy="calibrated"),
    "`de`, `aware`, October 2025": lambda: german("2025-10-01", 745, margin__policy="aware"),
    "`de`, `calibrated`, October 2025": lambda: german("2025-10-01", 745),
    "`de`, `calibrated`, October 2025, `--plant worn`": lambda: german("2025-10-01", 745, "worn"),
}


def measure(name):
    began = time.perf_counter()
    run = run_backtest(CASES[name]()())
    seconds, peak_mb = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    steps_ms = f"{1000 * run.plan_seconds_mean:.1f} ms ({1000 * run.plan_seconds_max:.0f} ms)"
    return [name, f"{seconds:.1f} s", steps_ms, f"{peak_mb:.0f} MB"]


def minute_us(plant, tick_s, minutes=3000):
    """CPU time of the whole plant under 8 MW of FCR, with a reading and the judge's two questions each tick."""
    site = build_plant(make_config(), 0, model=plant)
    site.reserve_mw = 8
    site.advance(1)
    began = time.process_time()
    for now_s in range(tick_s, 60 * minutes + 1, tick_s):
        site.setpoint_mw = 5 * (site.true_soc - 0.5)
        site.advance(now_s)
        site.measure(), site.sustains(8, 900), site.sustains(-8, 900)
    return f"{1e6 * (time.process_time() - began) / minutes:.0f} µs"


if __name__ == "__main__":
    table(
        ["Battery", "A simulated minute, 60 s tick", "300 s tick"],
        [[plant or "paper", minute_us(plant, 60), minute_us(plant, 300)] for plant in (None, "worn")],
    )
    # A fresh process for each, which the product's pool does not give, so that its peak memory is its own.
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        table(
            ["Backtest", "Wall time", "Planning step, mean (worst)", "Peak memory"],
            list(pool.map(measure, CASES)),
        )
