"""This checkout beside an earlier commit, on real prices: python -m tests.bench.beside COMMIT [CASE ...]

Each backtest has a process of its own, and the two versions of a case run one after the other. The CPU time includes
the start of Python and the reading of the prices.
"""

import json
import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.bench.study import keur, percent, table

AFRR = {"market__afrr__enabled": True}
TWO_HOURS = {"battery__energy_mwh": 20}
CASES = {
    "jan": ("2024-01-08", "healthy", {}),
    "mar": ("2024-03-04", "worn", {}),
    "may": ("2024-05-06", "drifting", {}),
    "jun": ("2024-06-03", "full-only", TWO_HOURS),
    "aug": ("2024-08-05", "cut-off", {}),
    "oct": ("2024-10-01", "worn", {}),
    "oct-25": ("2025-10-01", None, {}),
    "nov-25": ("2025-11-10", "faded", TWO_HOURS),
    "limits": ("2024-09-01", "drifting", {"battery__soc_min": 0.05, "battery__soc_max": 0.95}),
    "afrr-apr": ("2024-04-01", "worn", AFRR),
    "afrr-jul": ("2024-07-01", "healthy", AFRR | TWO_HOURS),
    "afrr-oct-25": ("2025-10-01", "full-only", AFRR),
    "afrr-nov-25": ("2025-11-03", "drifting", AFRR | TWO_HOURS),
}
HOURS = 28 * 24
CHILD = """
import json, sys, time
from controller.backtest.run import run_backtest
from tests.bench.study import german
start, hours, plant, keys = json.loads(sys.argv[1])
run = run_backtest(german(start, hours, plant, **keys)())
print(json.dumps([time.process_time(), run.net_revenue_eur, run.shortfall_share]))
"""


def measure(folder, start, plant, keys):
    """CPU seconds, net revenue and the share of the time that was short, with the code in this folder."""
    command = [sys.executable, "-c", CHILD, json.dumps([start, HOURS, plant, keys])]
    env = os.environ | {"PYTHONPATH": str(folder)}
    return json.loads(subprocess.run(command, cwd=folder, env=env, check=True, stdout=subprocess.PIPE).stdout)


def row(name, pairs):
    (then_s, then_eur, then_short), (now_s, now_eur, now_short) = (
        map(sum, zip(*runs, strict=True)) for runs in zip(*pairs, strict=True)
    )
    times = [f"{then_s:.1f}", f"{now_s:.1f}", f"{now_s / then_s:.2f}"]
    nets = [keur(then_eur), keur(now_eur), f"{now_eur / then_eur:.4f}"]
    return [name, *times, *nets, percent(then_short / len(pairs)), percent(now_short / len(pairs))]


if __name__ == "__main__":
    commit, *names = sys.argv[1:]
    with TemporaryDirectory() as earlier:
        archive = subprocess.run(["git", "archive", commit], check=True, stdout=subprocess.PIPE).stdout
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        pairs = {
            name: [measure(folder, *CASES[name]) for folder in (earlier, Path.cwd())]
            for name in names or CASES
        }
    groups = {name: [pair] for name, pair in pairs.items()}
    groups["Without aFRR"] = [pair for name, pair in pairs.items() if not name.startswith("afrr")]
    groups["With aFRR"] = [pair for name, pair in pairs.items() if name.startswith("afrr")]
    groups["All"] = list(pairs.values())
    table(
        ["Case", "CPU then, s", "Now", "Ratio", "Net then, kEUR", "Now", "Ratio", "Short then", "Now"],
        [row(name, group) for name, group in groups.items() if group],
    )
