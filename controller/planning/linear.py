"""The model with its visits chosen: an LP that re-solves from its last basis."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from controller.arrays import Floats, Mask
from controller.config.site import Site
from controller.planning.inputs import INPUTS, TOWARD, Inputs
from controller.planning.model import Model
from controller.planning.problem import Visits
from controller.planning.program import Program

SecondsLeft = Callable[[], float]
TOLERANCE = 1e-6
"""Numerical: in MW, in lots or in SOC. It keeps 2.9999999 lots from being rounded down."""
BETTER_EUR = 1e-3  # Numerical: a plan has to gain this much to count as better.


@dataclass(frozen=True)
class Solution:
    inputs: Inputs
    visits: Visits
    objective_eur: float
    values: dict[str, Floats]
    """Each of the model's variables."""
    margin_price_eur: Floats
    """What one more unit of margin in each step would cost."""
    soc_price_eur: Floats
    """What the plan would gain per unit of SOC, at points where a bound or a visit holds it."""

    @property
    def shortfall_mw(self) -> Floats:
        return self.inputs.sold + self.values["reserve_bid_mw"] - self.values["reserve_mw"]


class Linear:
    def __init__(self, site: Site, model: Model) -> None:
        self.site = site
        self.program = Program(model, given=[*INPUTS, "visit", "waived", "uncertainty", "margin"])
        self.solves = 0
        self.seconds_left: SecondsLeft = lambda: 0.0

    def resolve(self, like: Solution, to_beat_eur: float = -np.inf, **changes: Any) -> Solution | None:
        """Solve with the same visits, and some of the inputs changed. The prices are left out."""
        inputs, waived = replace(like.inputs, **changes), like.values["waived"]
        return self.solve(inputs, like.visits, to_beat_eur, waived=waived, priced=False)

    def solve(
        self,
        inputs: Inputs,
        visits: Visits,
        to_beat_eur: float = -np.inf,
        *,
        waived: Floats | None = None,
        charging: Mask | None = None,
        priced: bool = True,
    ) -> Solution | None:
        """The best plan with these visits, if it beats the given objective."""
        program, battery = self.program, self.site.battery
        uncertainty = inputs.problem.margin.uncertainty(visits, inputs.rule.factor)
        chosen: dict[str, Any] = {
            "visit": visits == TOWARD,
            "waived": inputs.waived(visits) if waived is None else waived,
            "uncertainty": uncertainty,
            "margin": np.maximum(uncertainty, inputs.margin_floor),
        }
        program.give(vars(inputs) | chosen)
        neither = np.zeros(len(visits), bool)
        no_charge, no_discharge = (neither, neither) if charging is None else (~charging, charging)
        while True:
            self.solves += 1
            objective_eur = program.solve(
                self.seconds_left(), to_beat_eur, charge_mw=no_charge, discharge_mw=no_discharge
            )
            if objective_eur is None:
                return None
            values = program.values() | chosen
            both = np.minimum(values["charge_mw"], values["discharge_mw"]) > TOLERANCE / 10
            if not both.any():
                margin_price, soc_price = program.prices("margin", "soc") if priced else np.zeros((2, 0))
                return Solution(inputs, visits, objective_eur, values, -margin_price, soc_price)
            # At very negative prices burning energy pays. Keep the direction in which it moved the SOC.
            rising = battery.soc_change(values["charge_mw"], values["discharge_mw"]) > 0
            no_charge, no_discharge = no_charge | (both & ~rising), no_discharge | (both & rising)
