"""The default settings on realistic batteries: python -m tests.bench.batteries [named|random|limits|pybamm ...]

`pybamm` needs the extra of that name.
"""

import sys
from statistics import fmean

from sim.battery.kinds import KINDS
from tests.bench.study import german, keur, percent, run_all, table
from tests.support import ROOT

START, DAYS = "2024-09-01", 45
RANDOM_DAYS = 60
RANDOM_SEEDS = range(1000, 1020)
"""None of these was run while the controller was being designed."""
RANDOM_STARTS = "2024-02-01", "2024-05-01", "2024-08-01", "2024-10-15"
LIMITS = {"battery__soc_min": 0.05, "battery__soc_max": 0.95}


def on(plant, **keys):
    return german(START, 24 * DAYS, plant, **keys)


GROUPS = {
    "named": {f"`{kind}`": on(kind) for kind in KINDS},
    "limits": {
        "`healthy`, 5 to 95 %": on("healthy", **LIMITS),
        "`drifting`, 5 to 95 %": on("drifting", **LIMITS),
        "`drifting`, 5 to 95 %, visits to full allowed": on(
            "drifting", battery__visit_past_limits="full", **LIMITS
        ),
    },
    "pybamm": {"PyBaMM": on(f"{ROOT}/sim/examples/pybamm_lfp.py:battery")},
}


def empty_hours(run):
    """In 30 days."""
    return run.hours_at_empty * 720 / run.hours


def named(cases):
    runs = run_all({"`healthy`": on("healthy")} | cases)
    healthy_eur = runs["`healthy`"].net_revenue_eur
    table(
        [
            "Battery",
            "Net, kEUR",
            "Of `healthy`",
            "Short",
            "Times full, empty",
            "Hours empty a month",
            "Margins",
        ],
        [
            [
                name,
                keur(run.net_revenue_eur),
                f"{run.net_revenue_eur / healthy_eur:.3f}",
                percent(run.shortfall_share),
                f"{run.full_visits}, {run.empty_visits}",
                f"{empty_hours(run):.1f}",
                f"{run.mean_discharge_margin:.3f}, {run.mean_charge_margin:.3f}",
            ]
            for name, run in runs.items()
        ],
    )


def drawn():
    starts = {seed: RANDOM_STARTS[seed % len(RANDOM_STARTS)] for seed in RANDOM_SEEDS}
    cases = {start: german(start, 24 * RANDOM_DAYS, "healthy") for start in RANDOM_STARTS}
    runs = run_all(
        cases | {seed: german(start, 24 * RANDOM_DAYS, "random", seed=seed) for seed, start in starts.items()}
    )
    short = [runs[seed].shortfall_share for seed in starts]
    shares = [runs[seed].net_revenue_eur / runs[start].net_revenue_eur for seed, start in starts.items()]
    empty = [empty_hours(runs[seed]) for seed in starts]
    table(
        [f"{len(starts)} `random` batteries", "Mean", "Worst"],
        [
            ["Short", percent(fmean(short)), percent(max(short))],
            ["Net over that of `healthy`", f"{fmean(shares):.3f}", f"{min(shares):.3f}"],
            ["Hours empty a month", f"{fmean(empty):.1f}", f"{max(empty):.1f}"],
        ],
    )


if __name__ == "__main__":
    wanted = sys.argv[1:] or ["named", "limits", "random"]
    if cases := {name: case for group in wanted for name, case in GROUPS.get(group, {}).items()}:
        named(cases)
    if "random" in wanted:
        drawn()
