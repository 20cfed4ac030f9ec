"""Whether the reserves that were sold were truly there, and what share of their pay they earned."""

from collections.abc import Callable, Mapping

from controller.config.reserves import Product
from controller.config.site import Site
from controller.core.reserve.alert import AlertState
from controller.times import HOUR_S
from sim.plant import Plant

Sold = Mapping[Product, float]

TOLERANCE_MWH = 1e-5
HALVINGS = 6
"""Of the reserve, to find the share of it that a battery could sustain."""
LEAST_ASKED, MISSED_OF_ASKED, MISSED_OF_RATED = 0.03, 0.25, 0.02
"""A tick that asks for the first share of the rating tests delivery. It fails if it misses by the other two."""


class Reserves:
    def __init__(self, site: Site, plant: Plant, *, by_energy: bool) -> None:
        """`by_energy` compares the true SOC with the SOC window, as the paper does. Else the battery is asked."""
        self._site, self._plant, self._by_energy = site, plant, by_energy
        self._alert = AlertState(site.config.market.fcr)
        self._step_soc = plant.true_soc
        self._asked_mwh = self._missed_mwh = 0.0
        self._failing_since_s: float | None = None
        self._refused_mwh = [0.0, 0.0]
        self.judged_s = self.short_s = self.excused_s = self.shortfall_mwh = 0.0

    def add(self, seconds: float, sold_at: Callable[[float], Sold], held_mw: Sold) -> dict[Product, float]:
        """Judge the tick that has just ended, whose command kept `held_mw` free. Returns the shares that earn pay."""
        plant, site = self._plant, self._site
        sold_mw = owed_mw = sold_at(plant.now_s - seconds / 2)
        if plant.frequency is not None:
            self._alert.add_seconds(
                plant.frequency.window(int(plant.now_s - seconds), max(1, round(seconds)))
            )
        if self._alert.excused:
            self.excused_s += seconds
            owed_mw = {product: size_mw for product, size_mw in sold_mw.items() if product is not Product.FCR}
        up, down = self._share(1, owed_mw), self._share(-1, owed_mw)

        if self._by_energy and plant.frequency is None:
            self._count_step(sold_mw)
        elif owed_mw or not self._alert.excused:
            self._count(seconds, self._lacking_mwh(owed_mw, up, down), short=min(up, down) < 1)

        delivered = self._delivers(seconds, owed_mw)
        return {
            product: delivered
            * min(
                up if site.reserves[product].up else 1.0,
                down if site.reserves[product].down else 1.0,
                held_mw.get(product, 0.0) / size_mw,
            )
            for product, size_mw in owed_mw.items()
        }

    def _count(self, seconds: float, lacking_mwh: float, *, short: bool) -> None:
        self.judged_s += seconds
        if short:
            self.short_s += seconds
            self.shortfall_mwh += lacking_mwh * seconds / HOUR_S

    def _count_step(self, sold_mw: Sold) -> None:
        """With no activation the paper's rule applies: a whole step is short if either of its ends is."""
        if not self._plant.now_s % self._site.step_s:
            socs = self._step_soc, self._plant.true_soc
            lacking_mwh, self._step_soc = self._site.shortfall_mwh(min(socs), max(socs), sold_mw), socs[1]
            self._count(self._site.step_s, lacking_mwh, short=lacking_mwh > TOLERANCE_MWH)

    def _lacking_mwh(self, sold_mw: Sold, up: float, down: float) -> float:
        if min(up, down) == 1:
            return 0.0
        if self._by_energy:
            return self._site.shortfall_mwh(self._plant.true_soc, self._plant.true_soc, sold_mw)
        return max(
            (1 - share) * sum(size_mw * hours for size_mw, hours in self._stacked(side, sold_mw))
            for side, share in ((1, up), (-1, down))
        )

    def _stacked(self, side: int, sold_mw: Sold) -> list[tuple[float, float]]:
        """The power and the hours of each reserve in one direction: 1 is up."""
        reserves = ((self._site.reserves[product], size_mw) for product, size_mw in sold_mw.items())
        return [
            (size_mw, reserve.sustain_h)
            for reserve, size_mw in reserves
            if (reserve.down, reserve.up)[side > 0]
        ]

    def _share(self, side: int, sold_mw: Sold) -> float:
        """Of all reserves in one direction together, the share that could be sustained."""
        if not (stacked := self._stacked(side, sold_mw)):
            return 1.0
        if self._by_energy:
            stack, battery, soc = self._site.stack(sold_mw), self._site.battery, self._plant.true_soc
            needed, there = (
                (stack.supply_soc, soc - battery.soc_min)
                if side > 0
                else (stack.absorb_soc, battery.soc_max - soc)
            )
            return 1.0 if (needed - there) * battery.energy_mwh <= TOLERANCE_MWH else max(there, 0.0) / needed

        # Reserves last for different times. Up to the end of each, the mean power of the stack has to hold.
        calls = [
            (side * sum(size_mw * min(1.0, hours / until_h) for size_mw, hours in stacked), until_h * HOUR_S)
            for until_h in sorted({hours for _, hours in stacked})
        ]

        def holds(share: float) -> bool:
            return all(self._plant.sustains(share * power_mw, seconds) for power_mw, seconds in calls)

        if holds(1.0):
            return 1.0
        held, step = 0.0, 1.0
        for _ in range(HALVINGS):
            step /= 2
            held += step * holds(held + step)
        return held

    def _delivers(self, seconds: float, sold_mw: Sold) -> bool:
        """A failure stands until power is seen to follow again, since a quiet grid proves nothing."""
        plant = self._plant
        asked_mwh, missed_mwh = plant.asked_mwh - self._asked_mwh, plant.missed_mwh - self._missed_mwh
        self._asked_mwh, self._missed_mwh = plant.asked_mwh, plant.missed_mwh
        rated_mwh = plant.spec.power_mw * seconds / HOUR_S
        before_mwh, self._refused_mwh = self._refused_mwh, list(plant.refused_mwh)
        stack = self._site.stack(sold_mw)
        for side, size_mw in enumerate((stack.down_mw, stack.up_mw)):
            # A full battery that takes no more charge has not failed a reserve that only calls for discharge.
            spared_mwh = 0.0 if size_mw else self._refused_mwh[side] - before_mwh[side]
            asked_mwh, missed_mwh = asked_mwh - spared_mwh, missed_mwh - spared_mwh
        if not sold_mw:
            self._failing_since_s = None
        elif asked_mwh >= LEAST_ASKED * rated_mwh:
            if missed_mwh <= MISSED_OF_ASKED * asked_mwh + MISSED_OF_RATED * rated_mwh:
                self._failing_since_s = None
            elif self._failing_since_s is None:
                self._failing_since_s = plant.now_s
        response_s = self._site.reserves[Product.FCR].response_s
        return self._failing_since_s is None or plant.now_s - self._failing_since_s < response_s
