"""What aFRR adds, on real prices and with forecasts: python -m tests.bench.afrr [PERIOD|remedies ...]

Every run is on the cell-level plant whose BMS resets only at full, so it also shows whether the reserves were there.
"""

import sys

from tests.bench.study import german, keur, percent, run_all, table

PERIODS = {
    "2025q4": ("2025-10-01", 2209, {}),
    "2024": ("2024-01-01", 8784, {}),
    "heavy": ("2025-10-13", 480, {"emulator__afrr_days": "heavy"}),
}
SIZES_MWH = (10, 20)

REMEDIES = {"market__intraday__lead_minutes": 10, "market__afrr__room_mwh_per_mw": 0.75}


def scenario(period, energy_mwh, afrr, **more):
    start, hours, keys = PERIODS[period]
    return german(
        start, hours, "full-only", battery__energy_mwh=energy_mwh, market__afrr__enabled=afrr, **keys, **more
    )


def row(run, without):
    money = run.net_revenue_eur, run.fcr_revenue_eur, run.afrr_revenue_eur, run.day_ahead_revenue_eur
    return [
        f"{run.energy_mwh:g} MWh, {'without' if run is without else 'with'} aFRR",
        f"{run.net_revenue_eur / without.net_revenue_eur:.2f}",
        *map(keur, (*money, run.restoration_eur + run.imbalance_eur, -run.degradation_eur)),
        percent(run.afrr_bids_won / run.afrr_bids) if run.afrr_bids else "",
        percent(run.shortfall_share),
    ]


def remedies():
    cases = [(key, value, size) for key, value in REMEDIES.items() for size in SIZES_MWH]
    runs = run_all({case: scenario("heavy", case[2], True, **{case[0]: case[1]}) for case in cases})
    table(
        ["Heavy days, with", "Net, kEUR", "Short"],
        [
            [
                f"{key.replace('__', '.')} = {value}, {size} MWh",
                keur(run.net_revenue_eur),
                percent(run.shortfall_share),
            ]
            for (key, value, size), run in runs.items()
        ],
    )


if __name__ == "__main__":
    for period in sys.argv[1:] or [*PERIODS, "remedies"]:
        if period == "remedies":
            remedies()
            continue
        cases = [(size, afrr) for size in SIZES_MWH for afrr in (False, True)]
        runs = run_all({case: scenario(period, *case) for case in cases})
        money = ["Net", "FCR", "aFRR", "Day-ahead", "Other energy", "Wear"]
        table(
            [f"{period}, kEUR", "Gain", *money, "Bids won", "Short"],
            [row(runs[size, afrr], runs[size, False]) for size, afrr in cases],
        )
