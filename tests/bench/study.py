"""What the long backtest benchmarks share: real prices, all cores, and Markdown tables."""

import os
import sys
from contextlib import closing
from functools import partial

from controller.backtest.scenario import Scenario
from controller.backtest.sweep import executor
from controller.backtest.sweep.pool import ProcessPool
from tests.support import DATA, make_config


def data(name):
    if not (DATA / name).exists():
        sys.exit(f"skipped: {name} is not here; point TRUESOC_TEST_DATA at a folder that has it")
    return DATA / name


def paper(start="2024-06-01", hours=5000, plant=None, **keys):
    """The window of the paper's table."""
    prices = {"prices__source": "file", "prices__file": data(f"de_lu_{start[:4]}.csv")}
    return partial(_scenario, "paper", start, hours, plant, prices | keys)


def german(start, hours, plant=None, **keys):
    """`plant` is what `--plant` takes."""
    period, day_ahead = ("2024", "de_lu_2024.csv") if start < "2025" else ("2025q4", "de_lu_2025q4_15min.csv")
    prices = {"prices__source": "file", "prices__file": data(day_ahead)}
    prices["prices__fcr_file"] = data(f"fcr_de_{period}.csv")
    if keys.get("market__afrr__enabled"):
        prices |= {"prices__afrr_source": "file", "prices__afrr_file": data(f"afrr_de_{period}.csv")}
    return partial(_scenario, "de", start, hours, plant, prices | keys)


def _scenario(preset, start, hours, plant, keys):
    return Scenario.of(make_config(preset, **keys), start, hours, plant)


def run_all(scenarios, trace=False):
    """From {name: scenario} to {name: run}, in JOBS processes. Each run also goes to stderr as it ends."""
    names, runs = list(scenarios), {}
    with closing(ProcessPool(int(os.environ.get("JOBS", 0)))) as pool:
        made = [scenario() for scenario in scenarios.values()]
        for index, run in executor.run_all(pool, made, lambda _: None, trace=trace):
            print(names[index], run.as_json(), file=sys.stderr, flush=True)
            runs[names[index]] = run
    return {name: runs[name] for name in names}


def table(headings, rows):
    for row in (headings, ["---"] * len(headings), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)


def keur(eur):
    return f"{eur / 1000:,.1f}"


def percent(share):
    return f"{100 * share:.2f} %"
