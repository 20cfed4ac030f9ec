"""`calibrated` on six plants, and its coverage at three risks: python -m tests.bench.calibration [SEEDS]"""

import sys
from statistics import fmean

from tests.bench.study import paper, percent, run_all, table

NOISY = "Noise 1e-2"
PLANTS = {
    NOISY: {"emulator__noise": 1e-2},
    "`field` sensors, `coulomb` BMS": {"emulator__sensors": "field", "emulator__bms": "coulomb"},
    "`field` sensors, `paper` BMS": {"emulator__sensors": "field"},
    "Paper": {},
    "Bias x 3": {"emulator__bias": 3e-3},
    "Bias negative": {"emulator__bias": -1e-3},
}
RISKS = (0.05, 0.01, 0.002)

if __name__ == "__main__":
    seeds = range(int(sys.argv[1]) if sys.argv[1:] else 5)
    cases = [(plant, policy, 0.01) for plant in PLANTS for policy in ("calibrated", "none")]
    cases += [(NOISY, "calibrated", risk) for risk in RISKS if risk != 0.01]
    runs = run_all(
        {
            (plant, policy, risk, seed): paper(
                margin__policy=policy, margin__risk=risk, seed=seed, **PLANTS[plant]
            )
            for plant, policy, risk in cases
            # What `none` earns hardly depends on the seed.
            for seed in (seeds if policy == "calibrated" else [0])
        }
    )

    def row(plant, risk):
        ours = [runs[plant, "calibrated", risk, seed] for seed in seeds]
        shares = [run.net_revenue_eur / runs[plant, "none", 0.01, 0].net_revenue_eur for run in ours]
        short, covered = [run.shortfall_share for run in ours], [run.margin_coverage for run in ours]
        return [
            f"{fmean(shares):.3f} ({min(shares):.3f})",
            f"{percent(fmean(short))} ({percent(max(short))})",
            f"{percent(fmean(covered))} ({percent(min(covered))})",
            f"{fmean(run.mean_margin for run in ours):.4f}",
        ]

    headings = ["Share of `none`", "Short hours", "Coverage", "Mean margin"]
    print("Means over the seeds, with the worst seed in brackets.\n")
    table(["Plant", *headings], [[plant, *row(plant, 0.01)] for plant in PLANTS])
    table(
        ["Risk", "Promised coverage", *headings],
        [[risk, percent(1 - risk), *row(NOISY, risk)] for risk in RISKS],
    )
