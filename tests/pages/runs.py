"""Made-up runs, for tests of what is done with results."""

from dataclasses import fields

import numpy as np

from controller.backtest.result import Run, Trace
from tests.support import at

START_S = at("2024-01-01T00:00Z")


def made_up_run(policy="aware", **values):
    zeros = {item.name: 0 for item in fields(Run) if item.name != "trace"}
    given = {"policy": policy, "preset": "de", "start": "2024-01-01T00:00:00Z", "synthetic_prices": False}
    given |= {"plant": "worn", "power_mw": 10.0, "energy_mwh": 20.0}
    return Run(**zeros | given | values)


def made_up_trace(steps):
    """Quarter hours of a daily cycle, with an error that grows for ten days at a time."""
    step = np.arange(steps)
    daily, error = np.sin(step * 2 * np.pi / 96), step % 960 / 960 * 0.04
    columns = {
        "start_s": START_S + 900 * step,
        "true_soc": 0.5 + 0.2 * daily + error,
        "reported_soc": 0.5 + 0.2 * daily,
        "centre": 0.9 * error,
        "margin": 0.005 + 0.3 * error,
        "discharge_margin": 0.1 + 0.3 * error,
        "charge_margin": 0.005 + 0.3 * error,
        "window_low": np.full(steps, 0.2),
        "window_high": np.full(steps, 0.8),
        "price_eur_mwh": 80 + 50 * daily,
        "fcr_price_eur_mw_h": 16 + 5 * daily.round(),
        "day_ahead_mw": 2 * daily.round(),
        "intraday_mw": np.zeros(steps),
        "fcr_mw": np.full(steps, 8.0),
        "afrr_up_mw": np.full(steps, 3.0),
        "afrr_down_mw": np.full(steps, 2.0),
        "afrr_called_mw": 2 * (daily > 0.99),
        "afrr_up_price_eur_mw_h": np.full(steps, 13.0),
        "afrr_down_price_eur_mw_h": np.full(steps, 11.0),
        "net_revenue_eur": 40.0 * step,
    }
    return Trace(**{name: values.tolist() for name, values in columns.items()})
