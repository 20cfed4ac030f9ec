"""The pages of a backtest and of a sweep: their text, and the data that their scripts draw."""

import math
from collections.abc import Sequence
from typing import Any

from controller.backtest import tables
from controller.backtest.result import Run
from controller.backtest.sweep.grid import Sweep
from controller.config.market import MarketConfig
from controller.errors import InputError
from controller.pages.document import standalone

MAX_STEPS = 110_000
"""Three years of quarter hours. A page holds every step, and thins them as it draws."""
DECIMALS = {
    "true_soc": 5,
    "reported_soc": 5,
    "centre": 5,
    "discharge_margin": 5,
    "charge_margin": 5,
    "window_low": 4,
    "window_high": 4,
    "price_eur_mwh": 2,
    "fcr_price_eur_mw_h": 2,
    "day_ahead_mw": 4,
    "intraday_mw": 4,
    "fcr_mw": 4,
    "net_revenue_eur": 1,
}
AFRR_DECIMALS = {
    "afrr_up_mw": 4,
    "afrr_down_mw": 4,
    "afrr_called_mw": 2,
    "afrr_up_price_eur_mw_h": 2,
    "afrr_down_price_eur_mw_h": 2,
}


def check_size(market: MarketConfig, hours: int) -> None:
    if hours > (max_hours := int(MAX_STEPS * market.step_h)):
        raise InputError(
            f"a report holds up to {max_hours} hours of {market.step_minutes} min steps; "
            "lower --hours, or drop --report"
        )


def backtest_page(runs: Sequence[Run]) -> str:
    """The runs must have their traces."""
    decimals = DECIMALS | (AFRR_DECIMALS if tables.has_afrr(runs) else {})
    data = {"runs": [run.as_json() for run in runs], "traces": [_trace(run, decimals) for run in runs]}
    return standalone("report", "truesoc backtest", _heading(runs), tables.comparison(runs), data)


def sweep_page(sweep: Sweep) -> str:
    text = _heading(sweep.runs) | {"too_short": sweep.warning or "", "verdict": sweep.verdict}
    return standalone("sweep", "truesoc sweep", text, tables.tradeoffs(sweep), sweep.as_json())


def _heading(runs: Sequence[Run]) -> dict[str, str]:
    return {"summary": tables.describe(runs), "warning": tables.SYNTHETIC * runs[0].synthetic_prices}


def _trace(run: Run, decimals: dict[str, int]) -> dict[str, Any]:
    trace = run.trace
    assert trace is not None
    columns = {
        name: [_short(value, places) for value in getattr(trace, name)] for name, places in decimals.items()
    }
    visits = [
        {
            "at_s": seen.at_s,
            "error": seen.error,
            "covered": bool(seen.covered),
            "complete": bool(seen.complete),
        }
        for seen in trace.recalibrations
    ]
    return {"policy": run.policy, "start_s": trace.start_s, **columns, "recalibrations": visits}


def _short(value: float | None, places: int) -> float | None:
    """As few characters as will do, since a page holds millions of numbers."""
    if value is None or math.isnan(value):
        return None
    rounded = round(float(value), places)
    return int(rounded) if rounded.is_integer() else rounded
