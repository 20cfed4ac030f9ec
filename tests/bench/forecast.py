"""What the forecast keeps of perfect foresight, in each month of 2024: python -m tests.bench.forecast [MONTH ...]

Each month is a run of its own, under `de` with no aFRR. `spikes` is 30 days from 12 October under `aware`.
"""

import calendar
import sys

from tests.bench.study import german, keur, run_all, table

CASES = {
    **{
        str(month): (f"2024-{month:02}-01", 24 * calendar.monthrange(2024, month)[1], {})
        for month in range(1, 13)
    },
    "spikes": ("2024-10-12", 720, {"margin__policy": "aware"}),
}
FORESIGHTS = ("forecast", "perfect")


def scenario(name, foresight):
    start, hours, keys = CASES[name]
    return german(start, hours, market__foresight=foresight, **keys)


if __name__ == "__main__":
    names = sys.argv[1:] or list(CASES)
    runs = run_all({(name, sight): scenario(name, sight) for name in names for sight in FORESIGHTS})
    nets = {name: [runs[name, sight].net_revenue_eur for sight in FORESIGHTS] for name in names}
    table(
        ["Month", "Forecast, kEUR", "Perfect, kEUR", "Share"],
        [[name, keur(ours), keur(best), f"{ours / best:.3f}"] for name, (ours, best) in nets.items()],
    )
