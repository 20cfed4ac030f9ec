"""What there is in each direction, now and ahead, and how that compares with what a reserve needs."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from controller.availability.direction import DIRECTIONS, Both, Direction, both
from controller.availability.needs import need
from controller.availability.power import Bound, Cause, Limit
from controller.config.reserves import Product
from controller.config.site import Site
from controller.config.thresholds import NEAR_END_SOC

RESOLUTION_SOC = 1e-3
"""No BMS resolves less, so a smaller lack is not counted."""
ENOUGH = 0.995
"""Of the power that is sold."""

Energy = Both[Bound]
PLENTY = Bound(math.inf, Cause.SOC)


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


@dataclass(frozen=True, slots=True, kw_only=True)
class Availability:
    site: Site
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

    def cover(
        self, sold_mw: Mapping[Product, float], product: Product, energy: Energy | None
    ) -> Cover | None:
        """With one of the three cases of `energy`."""
        if energy is None:
            return None
        battery, reserve, size_mw = self.site.battery, self.site.reserves[product], sold_mw.get(product, 0.0)
        share, spare, distance_soc = 1.0, Bound(math.inf, Cause.RATING), math.inf
        for direction in DIRECTIONS:
            if not direction.calls(reserve):
                continue
            (power_mw, power_cause), (energy_mwh, energy_cause) = self.power[direction], energy[direction]
            needed = need(self.site, sold_mw, direction)
            spare_mw, spare_mwh = power_mw - needed.power_mw, energy_mwh - needed.energy_mwh
            spare_soc = spare_mwh * direction.soc_per_mwh(battery)
            if size_mw and spare_soc < -RESOLUTION_SOC:
                share = min(share, max(energy_mwh, 0.0) / needed.energy_mwh)
            if size_mw and power_mw < ENOUGH * needed.power_mw:
                share = min(share, power_mw / needed.power_mw)
            spare = min(
                spare, Bound(spare_mw, power_cause), Bound(spare_mwh / reserve.sustain_h, energy_cause)
            )
            distance_soc = min(distance_soc, spare_soc)
        lacking_mwh = max(-distance_soc, 0.0) * battery.energy_mwh * bool(size_mw)
        return Cover(share, max(size_mw + spare.amount, 0.0), spare.cause, distance_soc, lacking_mwh)

    def share(self, sold_mw: Mapping[Product, float], product: Product, held_mw: float) -> float:
        """Of this reserve, the part that is likely there while a command keeps `held_mw` free for it."""
        likely, held = self.cover(sold_mw, product, self.likely), held_mw / sold_mw[product]
        return min(likely.share if likely else 0.0, 1.0 if held >= ENOUGH else held)

    def is_spent(self, direction: Direction) -> bool:
        """Whether the battery may have run out."""
        left_mwh = self.worst[direction].amount if self.worst else math.inf
        return left_mwh * direction.soc_per_mwh(self.site.battery) <= NEAR_END_SOC

    def excusing(self, *, energy: Collection[Direction], power: Collection[Direction]) -> Self:
        """As if there were plenty in these directions."""
        if not (energy and (likely := self.likely)):
            return self
        return replace(
            self,
            power=both(lambda direction: PLENTY if direction in power else self.power[direction]),
            likely=both(lambda direction: PLENTY if direction in energy else likely[direction]),
        )
