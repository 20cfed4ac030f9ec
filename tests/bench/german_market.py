"""The `de` preset on real prices and real frequency: python -m tests.bench.german_market [PERIOD ...]"""

import sys

from tests.bench.study import data, german, keur, percent, run_all, table

PERIODS = {
    "2024": ("2024-01-01", 8784),
    "2025q4": ("2025-10-01", 2209),
    "frequency": ("2024-09-03T02:00", 192),
}
PERFECT = {"market__foresight": "perfect"}
MARKETS = {
    "Both markets, forecast": {},
    "Both markets, perfect foresight": PERFECT,
    "Both markets, forecast, `aware`": {"margin__policy": "aware"},
    "FCR only, forecast": {"market__day_ahead__enabled": False},
    "Day-ahead only, forecast": {"market__fcr__enabled": False},
}


def cases(period):
    if period == "2024":
        # A year takes long, and tests.bench.forecast compares its months with perfect foresight.
        return {name: MARKETS[name] for name in ("Both markets, forecast", "Both markets, forecast, `aware`")}
    if period != "frequency":
        return MARKETS
    recorded = {
        "emulator__frequency_file": data("frequency_2024-09-03_to_10.csv.gz"),
        "emulator__tick_seconds": 60,
    }
    return {
        f"`{policy}`, {name}": {"margin__policy": policy, "market__intraday__enabled": restores, **recorded}
        for policy in ("aware", "calibrated")
        for name, restores in (("with restoration", True), ("without", False))
    }


if __name__ == "__main__":
    periods = sys.argv[1:] or list(PERIODS)
    runs = run_all(
        {(p, name): german(*PERIODS[p], **keys) for p in periods for name, keys in cases(p).items()}
    )
    for period in periods:
        rows = []
        for name in cases(period):
            run = runs[period, name]
            money = run.net_revenue_eur, run.fcr_revenue_eur, run.day_ahead_revenue_eur, run.restoration_eur
            costs = run.imbalance_eur, -run.degradation_eur
            rows.append(
                [name, *map(keur, money + costs), percent(run.shortfall_share), f"{run.mean_margin:.3f}"]
            )
        table(
            [
                f"{period}, kEUR",
                "Net",
                "FCR",
                "Day-ahead",
                "Restoration",
                "Imbalance",
                "Wear",
                "Short",
                "Mean margin",
            ],
            rows,
        )
