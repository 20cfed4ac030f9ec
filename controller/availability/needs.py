"""What the reserves that are sold need, at one instant or in each step of a schedule. They add up in both."""

from collections.abc import Callable, Mapping
from typing import Any, Generic, NamedTuple

import numpy as np

from controller.arrays import Amount, Floats
from controller.availability.direction import CHARGE, DIRECTIONS, DISCHARGE, Direction
from controller.availability.energy import NOTHING, end_soc
from controller.config.reserves import AFRR, Product, Reserve
from controller.config.site import Site

AFRR_OF = Product.AFRR_DOWN, Product.AFRR_UP
"""For each direction."""


class Need(NamedTuple, Generic[Amount]):
    power_mw: Amount
    energy_mwh: Amount


def need(site: Site, sold_mw: Mapping[Product, Amount], direction: Direction) -> Need[Amount]:
    """For a full call of them all in this direction."""
    power_mw: Any = 0.0
    energy_mwh = power_mw
    for product, size_mw in sold_mw.items():
        reserve = site.reserves[product]
        if direction.calls(reserve):
            power_mw, energy_mwh = power_mw + size_mw, energy_mwh + reserve.sustain_h * size_mw
    return Need(power_mw, energy_mwh)


def reserved_mw(site: Site, sold_mw: Mapping[Product, Floats]) -> Floats:
    """The power of `need`, with a row for each direction."""
    return _weighted(site, sold_mw, lambda reserve: 1.0)


def _weighted(site: Site, sold_mw: Mapping[Product, Floats], per_mw: Callable[[Reserve], float]) -> Floats:
    """For each direction, the sum over the reserves that can be called in it."""
    reserves = [site.reserves[product] for product in sold_mw]
    weights = [[per_mw(one) * one.down for one in reserves], [per_mw(one) * one.up for one in reserves]]
    return np.asarray(np.dot(weights, list(sold_mw.values())))


def restoring_mw(site: Site, sold_mw: Mapping[Product, Floats]) -> Floats:
    """For each direction, the power that is kept free to undo calls in the other."""
    return _weighted(site, sold_mw, lambda reserve: reserve.restoration_share)[::-1]


def free_mw(site: Site, sold_mw: Mapping[Product, Floats], power_mw: Floats) -> Floats:
    """What the reserves leave of this power in each direction."""
    return np.maximum(power_mw - reserved_mw(site, sold_mw), 0)


def window(site: Site, sold_mw: Mapping[Product, Amount], kept: Any = NOTHING) -> tuple[Amount, Amount]:
    """Eq. 9 and 10: the lowest and the highest SOC from which the reserves can be sustained, with `kept` to spare."""

    def edge(direction: Direction) -> Any:
        needed_soc = need(site, sold_mw, direction).energy_mwh * direction.soc_per_mwh(site.battery)
        return end_soc(site.battery, direction, kept[direction] + needed_soc)

    return edge(DISCHARGE), edge(CHARGE)


def at_points(lowest: Floats, highest: Floats) -> tuple[Floats, Floats]:
    """Turn a range for each step into one for each point. Both steps that meet at a point have a say."""
    return (
        np.concatenate([lowest[:1], np.maximum(lowest[:-1], lowest[1:]), lowest[-1:]]),
        np.concatenate([highest[:1], np.minimum(highest[:-1], highest[1:]), highest[-1:]]),
    )


def room_soc(site: Site, sold_mw: Mapping[Product, Floats], power_mw: Floats | None) -> Floats:
    """For each direction, the SOC that is kept free for calls that are not yet restored.

    With the power that there is in each step, that includes the longest aFRR call.
    """
    swing = _weighted(site, sold_mw, lambda reserve: reserve.swing_per_mw)
    room = swing + swing[:, np.maximum(np.arange(swing.shape[1]) - site.swing_steps, 0)]
    if power_mw is None or not (site.outlasts_calls and any(product in AFRR for product in sold_mw)):
        return room
    return np.maximum(room, [long_call_soc(site, sold_mw, way, power_mw[way.opposite]) for way in DIRECTIONS])


def long_call_soc(site: Site, sold_mw: Mapping[Product, Any], direction: Direction, against_mw: Any) -> Any:
    """The SOC that the longest aFRR call takes beyond the energy held. Negative if it needs none.

    From the first step that an order can reach, restoration works against the call with what the reserves
    leave of `against_mw`. The amounts may be arrays or the model's variables.
    """
    market = site.config.market
    uncovered_h = market.afrr.call_hours - market.afrr.sustain_minutes / 60
    restoring_h = max(market.afrr.call_hours - market.intraday.lead_minutes / 60 - site.step_h, 0.0)
    left_mw = against_mw - need(site, sold_mw, direction.opposite).power_mw
    called_mw = sold_mw.get(AFRR_OF[direction], 0.0)
    return direction.soc_per_mwh(site.battery) * (uncovered_h * called_mw - restoring_h * left_mw)
