"""A plan as JSON, for /api/plan and `truesoc plan --json`. A series comes as columns beside `time`."""

from typing import Any

import numpy as np

from controller.availability.needs import window
from controller.config.site import Site
from controller.planning.problem import SIDES, Plan
from controller.times import iso

DIGITS = 6


def plan_as_json(site: Site, plan: Plan) -> dict[str, Any]:
    times = [iso(start_s) for start_s in range(plan.start_s, plan.end_s, plan.step_s)]
    window_low, window_high = window(site, plan.reserves_mw)
    columns = {
        "soc": plan.soc[:-1],
        "margin": np.maximum(plan.discharge_margin, plan.charge_margin),
        "discharge_margin": plan.discharge_margin,
        "charge_margin": plan.charge_margin,
        "window_low": window_low,
        "window_high": window_high,
        "power_mw": plan.power_mw,
        "energy_mw": plan.energy_mw,
        "price_eur_mwh": plan.price_eur_mwh,
    }
    for product, size_mw in plan.reserves_mw.items():
        columns[f"{product}_mw"] = size_mw
        columns[f"{product}_shortfall_mw"] = plan.shortfalls_mw[product]
        columns[f"{product}_price_eur_mw_h"] = plan.bid_price(product)
    visits = zip(times, plan.visits.tolist(), strict=True)
    return {
        "complete": bool(plan.complete),
        "objective_eur": round(plan.objective_eur, 2),
        "step_seconds": plan.step_s,
        "end": iso(plan.end_s),
        "end_soc": float(plan.soc[-1]),
        "visits": [{"time": time, "side": SIDES[side]} for time, side in visits if side],
        "steps": {"time": times}
        | {name: np.round(values, DIGITS).tolist() for name, values in columns.items()},
    }
