"""The model with its visits chosen: an LP that re-solves from its last basis."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from controller.arrays import Floats
from controller.config.battery import BatteryConfig
from controller.planning.inputs import Inputs
from controller.planning.model import INPUTS, VISIT_DECISIONS, Model
from controller.planning.problem import HIGH, LOW, Mask, VisitRule, Visits
from controller.planning.program import Program

SecondsLeft = Callable[[], float]
TOLERANCE_MW = 1e-7
INTEGRALITY = ("charging", "charges_only", "discharges_only", "lots", "reserve_bid_is_whole_lots")
"""Left out of the LP, and restored by branching."""
DEVEX = 1
LARGE_STEPS = 100
"""Up to this many steps a solve takes so few pivots that it is not worth trying to save some."""


@dataclass(frozen=True)
class Solution:
    visits: Visits
    objective_eur: float
    values: dict[str, Floats]
    uncertainty: Floats
    margin: Floats
    unguarded: Mask
    margin_price_eur: Floats
    """What one more unit of margin in each step would cost."""
    soc_price_eur: Floats
    """What the plan would gain per unit of SOC, at points where a bound or a visit holds it."""


class Linear:
    def __init__(self, model: Model, battery: BatteryConfig, rule: VisitRule | None) -> None:
        self._round_trip = battery.charge_efficiency * battery.discharge_efficiency
        self._rule = rule
        self._program = Program(model, given=INPUTS + VISIT_DECISIONS, without=INTEGRALITY)
        # Each of these saves set-up work that a re-solve of a few pivots would never earn back.
        self._program.highs.setOptionValue("presolve", "off")
        self._program.highs.setOptionValue("simplex_dual_edge_weight_strategy", DEVEX)
        self._large = len(model.steps) > LARGE_STEPS
        self._program.hasten(self._large)
        self._first_step = 0
        self.solves = 0
        self.seconds_left: SecondsLeft = lambda: 0.0

    def move_to(self, first_step: int) -> None:
        """Say at which step since 1970 the horizon now begins."""
        moved, self._first_step = first_step - self._first_step, first_step
        if self._large and 0 < moved < LARGE_STEPS:
            self._program.basis.advance(moved)

    def load(self, inputs: Inputs) -> None:
        self.inputs = inputs
        self._program.give({name: getattr(inputs, name) for name in INPUTS})

    def forget(self) -> None:
        """Drop the basis, after numerical trouble."""
        self._program.highs.clearSolver()

    def resolve(self, inputs: Inputs, like: Solution, to_beat_eur: float = -np.inf) -> Solution | None:
        """Solve other inputs with the same visits. Only the search needs the prices, so they are left out."""
        self.load(inputs)
        return self.solve(like.visits, to_beat_eur, unguarded=like.unguarded, priced=False)

    def solve(
        self,
        visits: Visits,
        to_beat_eur: float = -np.inf,
        *,
        unguarded: Mask | None = None,
        charging: Mask | None = None,
        priced: bool = True,
    ) -> Solution | None:
        """The best plan with these visits, if it beats the given objective."""
        inputs, program = self.inputs, self._program
        uncertainty = inputs.path.widths(visits, self._rule.factor if self._rule else 1.0)
        margin = np.maximum(uncertainty, inputs.margin_floor)
        unguarded = inputs.unguarded(visits) if unguarded is None else unguarded
        decisions = [visits == HIGH, visits == LOW], unguarded, uncertainty, margin
        program.give(dict(zip(VISIT_DECISIONS, decisions, strict=True)))

        may_charge = np.ones(len(visits), bool) if charging is None else charging.copy()
        may_discharge = np.ones(len(visits), bool) if charging is None else ~charging
        while True:
            program.cap("charge_mw", np.where(may_charge, np.inf, 0))
            program.cap("discharge_mw", np.where(may_discharge, np.inf, 0))
            self.solves += 1
            objective_eur = program.solve(self.seconds_left(), to_beat_eur)
            if objective_eur is None:
                return None
            values = program.values()
            both = np.minimum(values["charge_mw"], values["discharge_mw"]) > TOLERANCE_MW
            if not both.any():
                margin_price, soc_price = program.prices("margin", "soc") if priced else np.zeros((2, 0))
                return Solution(
                    visits, objective_eur, values, uncertainty, margin, unguarded, -margin_price, soc_price
                )
            # At very negative prices burning energy pays. Keep the direction in which it moved the SOC.
            rising = self._round_trip * values["charge_mw"] > values["discharge_mw"]
            may_charge &= ~both | rising
            may_discharge &= ~both | ~rising
