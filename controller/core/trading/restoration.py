"""Trade back the energy that activation moved, one intraday order a step.

The rule needs no solver: it projects the SOC along what is already traded, and orders the least that keeps the
projection clear of the FCR window's edges. So it goes on working when there is no plan.
"""

import math

import numpy as np

from controller.config.site import Site
from controller.margins.policy import Estimate
from controller.market.ledger import Ledger
from controller.planning.problem import HIGH, LOW, Plan, VisitRule

GRACE_S = 120
LOOK_AHEAD_HOURS = 1.5
"""Long enough to mend a deviation before it matters, short enough to let most of it cancel by itself."""


def next_delivery_s(site: Site, now_s: float) -> int | None:
    """The step whose lead time has just begun. A moment that is missed is left to the next order."""
    lead_s = 60 * site.config.market.intraday.lead_minutes
    delivery_s = int(now_s + lead_s) // site.step_s * site.step_s
    late_s = now_s + lead_s - delivery_s
    return delivery_s if late_s < max(GRACE_S, site.config.control.tick_seconds) else None


def restoration_mw(
    site: Site,
    ledger: Ledger,
    now_s: float,
    delivery_s: int,
    *,
    estimate: Estimate,
    available_mw: float,
    plan: Plan | None,
    rule: VisitRule | None,
) -> float:
    """The order for the step that starts at `delivery_s`. Positive sells."""
    start_s = int(now_s) // site.step_s * site.step_s
    delivery = (delivery_s - start_s) // site.step_s
    steps = delivery + 1 + math.ceil(LOOK_AHEAD_HOURS / site.step_h)
    energy_mw, fcr_mw = ledger.schedule(start_s, site.step_s, steps)
    changes = site.soc_changes(energy_mw)
    changes[0] *= 1 - (now_s - start_s) / site.step_s
    path = estimate.soc + np.append(0, np.cumsum(changes))

    margins = estimate.discharge_margin, estimate.charge_margin
    below, above = (np.where(fcr_mw > 0, margin + site.swing(fcr_mw), 0) for margin in margins)
    floor, ceiling = site.windows(fcr_mw, below, above)
    if plan and rule:
        visits = plan.visits_from(start_s, steps + 1)
        floor = np.where(visits == HIGH, np.maximum(floor, np.minimum(rule.high_soc or 0, ceiling)), floor)
        ceiling = np.where(visits == LOW, np.minimum(ceiling, np.maximum(rule.low_soc or 0, floor)), ceiling)
    shift = _least_shift((floor - path)[delivery + 1 :], (ceiling - path)[delivery + 1 :])

    traded_mw, free_mw = float(energy_mw[delivery]), max(available_mw - float(fcr_mw[delivery]), 0)
    wanted_mw = (
        site.battery.power_for(float(changes[delivery]) + shift, site.step_h) - traded_mw if shift else 0.0
    )
    most_mw = max(0.0, free_mw - math.copysign(1, wanted_mw) * traded_mw)
    size_mw = min(abs(wanted_mw), most_mw)
    if lot_mw := site.config.market.intraday.step_mw:
        size_mw = min(round(size_mw / lot_mw), math.floor(most_mw / lot_mw + 1e-6)) * lot_mw
    return math.copysign(size_mw, wanted_mw) if size_mw > 1e-4 * site.battery.power_mw else 0.0


def _least_shift(at_least: np.ndarray, at_most: np.ndarray) -> float:
    """The smallest shift that suits all points. In a conflict the nearer ones win; later orders mend the rest."""
    lowest, highest = -math.inf, math.inf
    for low, high in zip(at_least.tolist(), at_most.tolist(), strict=True):
        if low > high:
            low = high = (low + high) / 2
        if low > highest or high < lowest:
            return highest if low > highest else lowest
        lowest, highest = max(lowest, low), min(highest, high)
    return min(max(0.0, lowest), highest)
