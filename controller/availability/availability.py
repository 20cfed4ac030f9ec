"""What there is in each direction, now and ahead, and how that compares with what a reserve needs."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from controller.availability.direction import DIRECTIONS, Both
from controller.availability.needs import need
from controller.availability.power import Bound, Cause, Limit
from controller.config.reserves import Product
from controller.config.site import Site

RESOLUTION_SOC = 1e-3
"""No BMS resolves less, so a smaller lack is not counted."""
ENOUGH = 0.995
"""Of the power that is sold."""

Energy = Both[Bound]


@dataclass(frozen=True, slots=True, kw_only=True)
class Availability:
    now_s: float
    allowed_mw: Both[float]
    """What a command may ask for. More may be asked than is there, which is how a recovery shows."""
    power: Both[Bound]
    """What is there now."""
    ahead: tuple[Limit, ...]
    """What plans may count on. It leaves out what passes, such as the taper near an end."""
    reported: Energy | None
    """Taking the BMS at its word. While its SOC is stuck, the meter counts on."""
    likely: Energy | None
    worst: Energy | None
    """The truth is no worse for as long as the margin covers the error. Each is None while it is unknown."""


class Cover(NamedTuple):
    """How one reserve stands, with all else that is sold stacked on it. They share a lack in proportion."""

    share: float
    """Of what is sold, the part that is there."""
    deliverable_mw: float
    """The most of it that could be sold."""
    cause: Cause
    """What sets that."""
    distance_soc: float
    """To the nearer edge of the SOC window; negative outside it."""
    lacking_mwh: float
    """That distance as stored energy, if it is outside and anything is sold."""

    @property
    def short(self) -> bool:
        return self.share < 1


def cover(
    site: Site, sold_mw: Mapping[Product, float], product: Product, power: Both[Bound], energy: Energy
) -> Cover:
    reserve, size_mw = site.reserves[product], sold_mw.get(product, 0.0)
    share, spare, distance_soc = 1.0, Bound(math.inf, Cause.RATING), math.inf
    for direction in DIRECTIONS:
        if not direction.calls(reserve):
            continue
        (power_mw, power_cause), (energy_mwh, energy_cause) = power[direction], energy[direction]
        needed = need(site, sold_mw, direction)
        spare_mwh = energy_mwh - needed.energy_mwh
        spare_soc = spare_mwh * direction.soc_per_mwh(site.battery)
        if size_mw and spare_soc < -RESOLUTION_SOC:
            share = min(share, max(energy_mwh, 0.0) / needed.energy_mwh)
        if size_mw and power_mw < ENOUGH * needed.power_mw:
            share = min(share, power_mw / needed.power_mw)
        by_power, by_energy = power_mw - needed.power_mw, spare_mwh / reserve.sustain_h
        spare = min(spare, Bound(by_power, power_cause), Bound(by_energy, energy_cause))
        distance_soc = min(distance_soc, spare_soc)
    lacking_mwh = max(-distance_soc, 0.0) * site.battery.energy_mwh * bool(size_mw)
    return Cover(share, max(size_mw + spare.amount, 0.0), spare.cause, distance_soc, lacking_mwh)
