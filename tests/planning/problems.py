"""Small problems whose answers can be worked out on paper."""

from functools import cache

import numpy as np

from controller.config.site import Site
from controller.core.solver import build_planner
from controller.planning.problem import Market, Problem, Tube
from tests.support import make_config

LOSSLESS = {"battery__charge_efficiency": 1, "battery__discharge_efficiency": 1, "battery__wear_eur_mwh": 0}


@cache
def planner_for(preset="paper", **keys):
    config = make_config(preset, **{"planner__horizon_hours": 48, **keys})
    return Site.of(config), build_planner(config)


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
):
    """`energy_mw` and `fcr_mw` are the first steps' commitments. The `due` steps after them are bid now."""
    steps = np.arange(site.steps)

    def each(value):
        return np.full(site.steps, value, float) if np.isscalar(value) else np.asarray(value, float)

    def market(prices, committed):
        sold = np.append(committed, np.zeros(site.steps - len(committed)))
        is_open = steps >= len(committed)
        return Market(
            price=each(prices), open=is_open, committed_mw=sold, due=is_open & (steps < len(committed) + due)
        )

    return Problem(
        start_s=0,
        soc=soc,
        energy=market(price, energy_mw),
        fcr=market(fcr_price, fcr_mw),
        new_block=steps * site.step_s % (4 * 3600) == 0,
        available_mw=each(site.battery.power_mw if available is None else available),
        soc_drift=each(0.0),
        tube=Tube(initial=margin, growth=each(growth), floor=each(0.0), cost_eur=each(0.0)),
        last_visits=np.zeros(site.steps, np.int8),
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
