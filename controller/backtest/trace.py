"""Keep what a report draws."""

import math

from controller.availability.needs import window
from controller.backtest.result import Trace
from controller.config.reserves import Product
from controller.core.core import Core
from sim.plant import Plant


def add_step(trace: Trace, core: Core, plant: Plant, net_revenue_eur: float) -> None:
    """At the start of each market step."""
    now_s, reported_soc = plant.now_s, plant.reported_soc
    ledger, prices = core.trading.ledger, core.trading.prices
    policy, known = core.learning.policy, core.learning.soc_range
    window_low, window_high = window(core.site, ledger.sold_mw(now_s))
    row = {
        "start_s": int(now_s),
        "true_soc": plant.true_soc,
        "reported_soc": reported_soc,
        "centre": known.estimated - reported_soc if known else math.nan,
        "margin": policy.margin,
        "discharge_margin": known.discharge_margin if known else math.nan,
        "charge_margin": known.charge_margin if known else math.nan,
        "window_low": window_low,
        "window_high": window_high,
        "price_eur_mwh": prices.cleared(Product.DAY_AHEAD, now_s),
        "fcr_price_eur_mw_h": prices.cleared(Product.FCR, now_s),
        "afrr_up_price_eur_mw_h": prices.cleared(Product.AFRR_UP, now_s),
        "afrr_down_price_eur_mw_h": prices.cleared(Product.AFRR_DOWN, now_s),
        **{f"{product}_mw": ledger.position_mw(product, now_s) for product in Product},
        "afrr_called_mw": 0.0,
        "net_revenue_eur": net_revenue_eur,
    }
    for name, value in row.items():
        getattr(trace, name).append(value)


def add_tick(trace: Trace, core: Core, called_mw_of_step: float) -> None:
    """`called_mw_of_step` is what the tick adds to the mean aFRR call of its step."""
    latest = core.learning.estimator.state.last_recalibration
    if latest and latest not in trace.recalibrations[-1:]:
        trace.recalibrations.append(latest)
    if trace.afrr_called_mw:
        trace.afrr_called_mw[-1] += called_mw_of_step
