"""The audit on real logs, on logs of the cell-level battery, and on a log of ten times the rows.

python -m tests.bench.audit [real] [emulated] [long]
"""

import gzip
import json
import os
import subprocess
import sys
import tempfile
from datetime import date, timedelta
from functools import cache
from pathlib import Path

from tests.audit.histories import FIELDS, audit_of, battery, history, reserve, truth_covered
from tests.bench.study import data, percent, table

REAL = {
    # Nameplate MWh and MW; then the model-labelled full charges and kWh.
    "pylontech_2021": (0.0024, 0.0012, 71, 2.38),
    "home_assistant_2024": (0.0054, 0.0021, 203, 5.2),
}
KINDS = (
    "healthy",
    "drifting",
    "worn",
    "faded",
    "imbalanced",
    "hold-89",
    "full-at-97",
    "cut-off",
    "wrong-scale",
)
RANDOM_SEEDS = range(101, 106)
DAYS = 30


@cache
def command(file, energy_mwh, power_mw):
    """The figures, CPU seconds and peak MB of the real command."""
    flags = "--energy-mwh", str(energy_mwh), "--power-mw", str(power_mw), "--json"
    with subprocess.Popen(
        [sys.executable, "-m", "controller", "audit", file, *flags], stdout=subprocess.PIPE
    ) as child:
        figures = json.load(child.stdout)
        usage = os.wait4(child.pid, 0)[2]
    return figures, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6


def points(share):
    return f"{100 * share:.1f}"


def real():
    rows = []
    for name, (energy_mwh, power_mw, full_charges, kwh) in REAL.items():
        found, seconds, mb = command(data(f"logs/{name}.csv.gz"), energy_mwh, power_mw)
        rows.append(
            [
                name,
                f"{found['full_charges']} ({full_charges})",
                f"{1000 * found['usable_energy_mwh']:.2f} ({kwh})",
                f"{1000 * found['scale_energy_mwh']:.2f}",
                "{:+.2f} ({:+.2f} to {:+.2f})".format(
                    *(100 * x for x in (found["drift_per_day"], *found["drift_per_day_range"]))
                ),
                f"{percent(found['coverage'])} of {len(found['corrections'])}",
                *(points(found[key]) for key in ("mean_margin", "mean_soc_margin", "mean_discharge_margin")),
                f"{seconds:.1f}",
                f"{mb:.0f}",
            ]
        )
    headings = (
        "Log",
        "Full charges (reference)",
        "kWh (reference)",
        "kWh by the BMS's scale",
        "Drift a day",
        "Covered",
    )
    table([*headings, "Mean margin", "Around the SOC", "Toward empty", "CPU s", "MB"], rows)


def emulated(folder):
    rows = []
    for kind, seed in [*((kind, 7) for kind in KINDS), *(("random", seed) for seed in RANDOM_SEEDS)]:
        truth = history.__wrapped__(kind, reserve, DAYS, seed=seed, step_s=120)
        (file := folder / "log.csv").write_text(truth.csv(FIELDS))
        found = audit_of(file, battery())
        error = f"{100 * (found.usable_mwh.value / truth.usable_mwh[-1] - 1):+.1f} %"
        rows.append(
            [
                f"{kind} {seed}" if kind == "random" else kind,
                f"{truth.usable_mwh[-1]:.2f}",
                points(truth.true_soc.min()),
                error if found.is_end_to_end else f"{error}, no empty seen",
                f"{sum(c.covered for c in found.corrections)} of {len(found.corrections)}",
                *map(percent, truth_covered(found, truth)),
                points(found.mean_margin),
            ]
        )
    table(
        [
            "Battery",
            "True MWh",
            "Left at the cut-off",
            "Error of the audit",
            "Corrections covered",
            "True SOC covered",
            "True SOC below",
            "Mean margin",
        ],
        rows,
    )


def long(folder):
    """The real log ten times over. Its times are moved on, and marked as UTC, so that no clock change is in the way."""
    name, (energy_mwh, power_mw, *_) = next(iter(REAL.items()))
    source = data(f"logs/{name}.csv.gz")
    moved = cache(lambda day, copy: str(date.fromisoformat(day) + timedelta(days=230 * copy)))
    with gzip.open(folder / "long.csv.gz", "wt", compresslevel=1) as stream:
        for copy in range(10):
            with gzip.open(source, "rt") as lines:
                heading = next(lines).replace("Time", "Time UTC")
                stream.write("" if copy else heading)
                stream.writelines(moved(line[:10], copy) + line[10:] for line in lines)
    runs = [command(file, energy_mwh, power_mw) for file in (source, folder / "long.csv.gz")]
    table(["Rows", "CPU s", "MB"], [[f"{found['rows']:,}", f"{s:.1f}", f"{mb:.0f}"] for found, s, mb in runs])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        parts = {
            "real": real,
            "emulated": lambda: emulated(Path(scratch)),
            "long": lambda: long(Path(scratch)),
        }
        for part in sys.argv[1:] or parts:
            parts[part]()
