"""Where the SOC goes if nothing more is traded, and the limits that it has to keep on the way.

Restoration, the warnings about what cannot be delivered, and what is safe to sell all work from this.
A course has N steps and N + 1 points, as a plan has. Its first point is now.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from controller.arrays import Floats
from controller.config.reserves import Product
from controller.config.site import Site
from controller.core.memory import Outage
from controller.margins.policy import Estimate
from controller.market.ledger import Ledger
from controller.planning.problem import Mask


@dataclass(frozen=True, kw_only=True)
class Course:
    site: Site
    now_s: float
    estimate: Estimate
    traded_mw: Floats
    sold_mw: Mapping[Product, Floats]
    """Only the reserves of which something can be held."""
    charge_mw: Floats
    """What the battery and the grid allow, for schedule and reserves together."""
    discharge_mw: Floats

    @classmethod
    def of(
        cls,
        site: Site,
        ledger: Ledger,
        now_s: float,
        steps: int,
        *,
        estimate: Estimate,
        each_way_mw: tuple[float, float],
        outages: Iterable[Outage],
    ) -> "Course":
        start_s = int(now_s) // site.step_s * site.step_s
        starts_s, running = start_s + site.step_s * np.arange(steps), np.ones(steps)
        for outage in outages:
            running[(starts_s < outage.end_s) & (starts_s + site.step_s > outage.start_s)] *= (
                outage.end_s <= now_s
            )
        traded_mw, sold_mw = ledger.owed(start_s, site.step_s, steps)
        return cls(
            site=site,
            now_s=now_s,
            estimate=estimate,
            traded_mw=traded_mw,
            sold_mw={product: running * mw for product, mw in sold_mw.items() if mw.any()},
            charge_mw=running * min(each_way_mw[0], site.import_mw),
            discharge_mw=running * min(each_way_mw[1], site.export_mw),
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
    def held_mw(self) -> tuple[Floats, Floats]:
        """The power that the reserves keep free, downward and upward."""
        stack, zeros = self.site.stack(self.sold_mw), np.zeros(self.steps)
        return zeros + stack.down_mw, zeros + stack.up_mw

    @cached_property
    def range_mw(self) -> tuple[Floats, Floats]:
        """The lowest and the highest schedule that leaves the reserves their power."""
        down_mw, up_mw = self.held_mw
        return -np.maximum(self.charge_mw - down_mw, 0), np.maximum(self.discharge_mw - up_mw, 0)

    @cached_property
    def power_mw(self) -> Floats:
        """What will really flow of the trades."""
        return np.clip(self.traded_mw, *self.range_mw)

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
        return np.cumsum(np.append(self.estimate.soc, self.changes(power_mw)))

    def corridor(
        self, room: float = 1.0, growth: Floats | float = 0.0, *, long_calls: bool = True
    ) -> tuple[Floats, Floats]:
        """The lowest and highest SOC at each point, with this share of the room for activation kept free.

        `growth` widens both margins.
        """
        estimate, (below, above) = self.estimate, self.site.swings(self.sold_mw, long_calls=long_calls)
        floor, ceiling = self.site.corridor(
            self.sold_mw or {Product.FCR: np.zeros(self.steps)},
            estimate.discharge_margin + growth - (1 - room) * below,
            estimate.charge_margin + growth - (1 - room) * above,
            long_calls=long_calls,
        )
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
