"""Small problems whose answers can be worked out on paper."""

from copy import deepcopy
from dataclasses import replace
from functools import cache

import numpy as np

from controller.config.reserves import AFRR, Product
from controller.config.site import Site
from controller.core.solver import build_planner
from controller.market.pricing import expected_pay_eur_mw_h
from controller.planning.problem import MarginPath, Market, Problem
from tests.support import make_config

FCR = Product.FCR
LOSSLESS = {"battery__charge_efficiency": 1, "battery__discharge_efficiency": 1, "battery__wear_eur_mwh": 0}
NONE = {"margin__policy": "none"}
IDEAL = NONE | LOSSLESS


@cache
def planner_for(preset="paper", **keys):
    config = make_config(preset, **{"planner__horizon_hours": 48, **keys})
    return Site.of(config), build_planner(config)


def with_odds(market):
    """Odds whose expected pay is the market's price."""
    ratios = np.array([1, 1.1, 1.2, 1.25, 1.3, 1.5, 1.8, 2.5])
    return replace(market, odds=np.outer(market.price, ratios / expected_pay_eur_mw_h(ratios)))


def problem_for(
    site,
    *,
    soc=0.5,
    price=0.0,
    fcr_price=0.0,
    margin=0.0,
    growth=0.0,
    energy_mw=(),
    fcr_mw=(),
    due=0,
    available=None,
    afrr_price=None,
    afrr_mw=((), ()),
    discharge_extra=0.0,
    charge_extra=0.0,
    **more,
):
    """`energy_mw` and `fcr_mw` are the first steps' commitments. The `due` steps after them are bid now."""
    steps = np.arange(site.steps)

    def each(value):
        return np.full(site.steps, value, float) if np.isscalar(value) else np.asarray(value, float)

    def market(prices, committed, block_s=4 * 3600):
        sold = np.append(committed, np.zeros(site.steps - len(committed)))
        is_open = steps >= len(committed)
        return Market(
            price=each(prices),
            open=is_open,
            committed_mw=sold,
            due=is_open & (steps < len(committed) + due),
            new_block=steps * site.step_s % block_s == 0,
        )

    reserves = {Product.FCR: market(fcr_price, fcr_mw)}
    if afrr_price is not None:
        for product, pay, sold_mw in zip(AFRR, afrr_price, afrr_mw, strict=True):
            reserves[product] = with_odds(market(pay, sold_mw))

    battery_mw = each(site.battery.power_mw if available is None else available)
    return Problem(
        start_s=0,
        soc=soc,
        energy=market(price, energy_mw, site.step_s),
        reserves=reserves,
        available_mw=np.minimum(battery_mw, np.reshape(site.grid_mw, (2, 1))),
        battery_mw=battery_mw,
        soc_drift=each(0.0),
        margin=MarginPath(
            initial=margin,
            growth=each(growth),
            floor=each(0.0),
            cost_eur=each(0.0),
            extra=np.array([each(charge_extra), each(discharge_extra)]),
        ),
        last_visits=np.zeros(site.steps, np.int8),
        **more,
    )


def solve(keys, preset="paper", **problem):
    site, planner = planner_for(preset, **keys)
    return planner.plan(problem_for(site, **problem), lambda: 60)


def prices(site_steps, base, **at):
    """prices(48, 50, t3=200) is 50 everywhere but in step 3."""
    values = np.full(site_steps, float(base))
    for name, value in at.items():
        values[int(name[1:])] = value
    return values


def changed(plan, field, by, step=slice(None)):
    """The plan with something added to one series. `field` is its name, or its name and a product."""
    name, product = field if isinstance(field, tuple) else (field, None)
    plan = deepcopy(plan)
    series = getattr(plan, name)
    (series[product] if product else series)[step] += by
    return plan
