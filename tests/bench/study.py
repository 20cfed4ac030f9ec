"""What the long backtest benchmarks share: real prices, all cores, and Markdown tables."""

import os
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from controller.backtest.run import run_backtest
from controller.backtest.scenario import Scenario
from tests.support import DATA, make_config


def data(name):
    if not (DATA / name).exists():
        sys.exit(f"skipped: {name} is not here; point TRUESOC_TEST_DATA at a folder that has it")
    return DATA / name


def paper(start="2024-06-01", hours=5000, **keys):
    """The window of the paper's table."""
    prices = {"prices__source": "file", "prices__file": data(f"de_lu_{start[:4]}.csv")}
    return partial(_scenario, "paper", start, hours, prices | keys)


def german(start, hours, **keys):
    names = (
        ("de_lu_2024.csv", "fcr_de_2024.csv")
        if start < "2025"
        else ("de_lu_2025q4_15min.csv", "fcr_de_2025q4.csv")
    )
    prices = {"prices__source": "file", "prices__file": data(names[0]), "prices__fcr_file": data(names[1])}
    return partial(_scenario, "de", start, hours, prices | keys)


def _scenario(preset, start, hours, keys):
    return Scenario.of(make_config(preset, **keys), start, hours)


def _run(item):
    name, scenario = item
    run = run_backtest(scenario())
    print(name, run.as_json(), file=sys.stderr, flush=True)
    return name, run


def run_all(scenarios):
    """From {name: scenario} to {name: run}. Each run also goes to stderr as it ends."""
    with ProcessPoolExecutor(int(os.environ.get("JOBS", os.cpu_count()))) as pool:
        return dict(pool.map(_run, scenarios.items()))


def table(headings, rows):
    for row in (headings, ["---"] * len(headings), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)


def keur(eur):
    return f"{eur / 1000:,.1f}"


def percent(share):
    return f"{100 * share:.2f} %"
