"""Where the SOC goes if nothing more is traded, and the limits that it has to keep on the way.

Restoration, the warnings about what cannot be delivered, and what is safe to sell all work from this.
A course has N steps and N + 1 points, as a plan has. Its first point is now.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from controller.arrays import Floats, Mask
from controller.availability.availability import Availability
from controller.availability.direction import CHARGE, DISCHARGE
from controller.availability.needs import at_points, free_mw, reserved_mw, room_soc, window
from controller.availability.power import power_over
from controller.config.reserves import Product
from controller.config.site import Site
from controller.margins.policy import Estimate
from controller.market.ledger import Ledger


@dataclass(frozen=True, kw_only=True)
class Course:
    site: Site
    now_s: float
    estimate: Estimate
    traded_mw: Floats
    sold_mw: Mapping[Product, Floats]
    """FCR, and any other reserve of which something can be held."""
    available_mw: Floats
    """A row for each direction, for schedule and reserves together."""

    @classmethod
    def of(
        cls,
        site: Site,
        ledger: Ledger,
        available: Availability,
        estimate: Estimate,
        until_s: float = math.inf,
    ) -> "Course":
        """No longer than a plan."""
        start_s = int(available.now_s) // site.step_s * site.step_s
        steps = math.ceil(min((until_s - start_s) / site.step_s, site.steps))
        available_mw = power_over(available.ahead, start_s + site.step_s * np.arange(steps), site.step_s)
        (traded_mw, sold_mw), running = ledger.owed(start_s, site.step_s, steps), available_mw.any(axis=0)
        return cls(
            site=site,
            now_s=available.now_s,
            estimate=estimate,
            traded_mw=traded_mw,
            sold_mw={
                product: running * mw for product, mw in sold_mw.items() if product is Product.FCR or mw.any()
            },
            available_mw=available_mw,
        )

    def with_reserve(self, product: Product, more_mw: Floats) -> "Course":
        return replace(self, sold_mw={**self.sold_mw, product: self.sold_mw.get(product, 0.0) + more_mw})

    @property
    def steps(self) -> int:
        return len(self.traded_mw)

    @property
    def start_s(self) -> int:
        return int(self.now_s) // self.site.step_s * self.site.step_s

    def step_at(self, instant_s: float) -> int:
        return int(instant_s - self.start_s) // self.site.step_s

    @cached_property
    def running(self) -> Mask:
        """The steps in which there is any power."""
        return np.asarray(self.available_mw[CHARGE] + self.available_mw[DISCHARGE] > 0)

    @cached_property
    def reserved(self) -> Mask:
        """For each direction, the steps in which a reserve may be called."""
        return reserved_mw(self.site, self.sold_mw) > 0

    @property
    def reserved_at_points(self) -> list[Mask]:
        return [np.convolve(steps, [1, 1]) > 0 for steps in self.reserved]

    @cached_property
    def range_mw(self) -> tuple[Floats, Floats]:
        """The lowest and the highest schedule that leaves the reserves their power."""
        charge_mw, discharge_mw = free_mw(self.site, self.sold_mw, self.available_mw)
        return -charge_mw, discharge_mw

    @cached_property
    def power_mw(self) -> Floats:
        """What will really flow of the trades."""
        return np.minimum(np.maximum(self.traded_mw, self.range_mw[0]), self.range_mw[1])

    @cached_property
    def shares(self) -> Floats:
        """The part of each step that is still to come."""
        shares = np.ones(self.steps)
        shares[0] -= (self.now_s - self.start_s) / self.site.step_s
        return shares

    @cached_property
    def drift(self) -> Floats:
        """What the idle loss and the losses of activation do to the SOC in each step."""
        drift = np.full(self.steps, self.estimate.drift_per_hour * self.site.step_h)
        for product, size_mw in self.sold_mw.items():
            drift -= self.site.reserves[product].activation_loss_per_mw * size_mw
        return drift

    def changes(self, power_mw: Floats) -> Floats:
        return (self.site.soc_changes(power_mw) + self.drift) * self.shares

    def path(self, power_mw: Floats) -> Floats:
        """The SOC at each point. It is not held within the battery's ends."""
        return np.concatenate([[self.estimate.soc], self.changes(power_mw)]).cumsum()

    def corridor(
        self, room: float = 1.0, growth: Floats | float = 0.0, *, long_calls: bool = True
    ) -> tuple[Floats, Floats]:
        """The lowest and highest SOC at each point, with this share of the room for activation kept free.

        `growth` widens both margins.
        """
        site, estimate = self.site, self.estimate
        kept = room * room_soc(site, self.sold_mw, self.available_mw if long_calls else None) + growth
        kept = np.where(self.reserved, kept + np.array(estimate.margins)[:, None], 0)
        floor, ceiling = at_points(*window(site, self.sold_mw, kept))
        return np.maximum(floor, estimate.empty_soc), ceiling

    def steering_corridor(self) -> tuple[Floats, Floats]:
        """Where the room for a long aFRR call does not fit, it gives way to the energy that has to be held."""
        floor, ceiling = self.corridor()
        if (fits := floor <= ceiling).all():
            return floor, ceiling
        firm_floor, firm_ceiling = self.corridor(long_calls=False)
        return np.where(fits, floor, firm_floor), np.where(fits, ceiling, firm_ceiling)

    def misses(
        self, lowest_mw: Floats, highest_mw: Floats, floor: Floats, ceiling: Floats
    ) -> Iterator[float]:
        """For each step, by how much the SOC must miss its limits at the end, whatever is scheduled in this range.

        Negative is too low.
        """
        low = high = self.estimate.soc
        falls, rises = self.changes(highest_mw).tolist(), self.changes(lowest_mw).tolist()
        for fall, rise, least, most in zip(
            falls, rises, floor[1:].tolist(), ceiling[1:].tolist(), strict=True
        ):
            low, high = low + fall, high + rise
            if high < least:
                yield high - least
                low = high = max(high, self.estimate.empty_soc)
            elif low > most:
                yield low - most
                low = high = min(low, 1.0)
            else:
                yield min(most - least, 0.0)
                low, high = sorted((max(low, least), min(high, most)))

    def choices_mw(self, tradable: Mask, firm_mw: Floats) -> tuple[Floats, Floats]:
        """The range of schedules that further trades can reach without undoing `firm_mw`."""
        (lowest_mw, highest_mw), kept_mw = self.range_mw, np.clip(firm_mw, *self.range_mw)
        lowest_mw = np.where(firm_mw > 0, kept_mw, lowest_mw)
        highest_mw = np.where(firm_mw < 0, kept_mw, highest_mw)
        return np.where(tradable, lowest_mw, self.power_mw), np.where(tradable, highest_mw, self.power_mw)
