"""What the planner answers."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from controller.arrays import Floats
from controller.availability.direction import CHARGE, DISCHARGE, SIDES
from controller.availability.needs import window
from controller.config.reserves import Product
from controller.config.site import Site
from controller.planning.problem import Visits
from controller.times import iso


class PlanError(Exception):
    """There is no plan that may be used."""


@dataclass(frozen=True, kw_only=True)
class Plan:
    start_s: int
    step_s: int
    soc: Floats
    """At each point. All other arrays have one value a step."""
    power_mw: Floats
    energy_mw: Floats
    """Bid or sold. Where `power_mw` differs, the plan expects imbalance or restoration."""
    reserves_mw: dict[Product, Floats]
    """Bid or sold, for each reserve of the problem."""
    shortfalls_mw: dict[Product, Floats]
    """The part of each that cannot be held."""
    prices: dict[Product, Floats]
    """Of each of the problem's markets: the price to ask where a pay-as-bid offer is due, and else that to expect."""
    margin: Floats
    """The part that both sides share."""
    extra: Floats
    """A row for each side: what it keeps free on top of that."""
    visits: Visits
    objective_eur: float
    complete: bool
    """False if the deadline cut the search short."""

    @property
    def margins(self) -> Floats:
        return self.margin + self.extra

    @property
    def end_s(self) -> int:
        return self.start_s + self.step_s * len(self.power_mw)

    def position_mw(self, product: Product) -> Floats:
        """What is bid or sold in each step. Day-ahead stands for all energy."""
        sizes_mw = {Product.DAY_AHEAD: self.energy_mw, **self.reserves_mw}
        return sizes_mw.get(product, np.zeros(len(self.power_mw)))

    def step_at(self, instant_s: float) -> int | None:
        inside = self.start_s <= instant_s < self.end_s
        return int(instant_s - self.start_s) // self.step_s if inside else None

    def next_visit(self, now_s: float) -> tuple[int, int] | None:
        """Its instant and its side."""
        for point in np.flatnonzero(self.visits).tolist():
            if (at_s := self.start_s + point * self.step_s) >= now_s:
                return at_s, int(self.visits[point])
        return None

    def visits_from(self, start_s: int, steps: int) -> Visits:
        """The visits, moved onto a later horizon."""
        index = (start_s - self.start_s) // self.step_s + np.arange(steps)
        inside = (index >= 0) & (index < len(self.visits))
        return np.where(inside, self.visits[np.where(inside, index, 0)], 0).astype(np.int8)

    def as_json(self, site: Site) -> dict[str, Any]:
        """For /api/plan and `truesoc plan --json`. A series comes as columns beside `time`."""
        times = [iso(start_s) for start_s in range(self.start_s, self.end_s, self.step_s)]
        window_low, window_high = window(site, self.reserves_mw)
        columns = {
            "soc": self.soc[:-1],
            "margin": self.margins.max(axis=0),
            "discharge_margin": self.margins[DISCHARGE],
            "charge_margin": self.margins[CHARGE],
            "window_low": window_low,
            "window_high": window_high,
            "power_mw": self.power_mw,
            "energy_mw": self.energy_mw,
            "price_eur_mwh": self.prices[Product.DAY_AHEAD],
        }
        for product, size_mw in self.reserves_mw.items():
            columns[f"{product}_mw"] = size_mw
            columns[f"{product}_shortfall_mw"] = self.shortfalls_mw[product]
            columns[f"{product}_price_eur_mw_h"] = self.prices[product]
        visits = zip(times, self.visits.tolist(), strict=True)
        return {
            "complete": bool(self.complete),
            "objective_eur": round(self.objective_eur, 2),
            "step_seconds": self.step_s,
            "end": iso(self.end_s),
            "end_soc": float(self.soc[-1]),
            "visits": [{"time": time, "side": SIDES[side]} for time, side in visits if side],
            "steps": {"time": times} | {name: values.round(6).tolist() for name, values in columns.items()},
        }
