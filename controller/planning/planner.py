"""From a problem to a checked plan: choose the visits, bring the bids to whole lots, price them, and check it all."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from controller.arrays import Floats
from controller.config.reserves import RESERVES, Product
from controller.config.site import Site
from controller.planning.asking import bid_prices
from controller.planning.block_search import search_blocks
from controller.planning.check import check_plan
from controller.planning.choices import add_choices
from controller.planning.inputs import INPUTS, Inputs
from controller.planning.linear import Linear, SecondsLeft, Solution
from controller.planning.lots import round_energy
from controller.planning.model import build_model
from controller.planning.packing import pack_reserves, pinned
from controller.planning.plan import Plan, PlanError
from controller.planning.problem import Problem, VisitRule
from controller.planning.program import Program

Search = Callable[[Linear, Inputs], Solution | None]
ROUNDING_SHARE = 0.2
"""Tuned: the share of the time that the search leaves for rounding the bids."""


class Planner:
    """Keep one for the whole run: it holds the compiled model and the last basis."""

    def __init__(self, site: Site, rule: VisitRule, search: Search = search_blocks) -> None:
        self._site, self.rule, self._search = site, rule, search
        self._compile(RESERVES if site.config.market.afrr.enabled else (Product.FCR,))

    def _compile(self, products: tuple[Product, ...]) -> None:
        """The model holds only the reserves in use, so a site without aFRR pays nothing for it."""
        site, self._products = self._site, products
        reserves = tuple(site.reserves[product] for product in products)
        model = build_model(site, self.rule, reserves)
        self._linear = Linear(site, model)
        exact = site.config.planner.exact
        self._milp = Program(add_choices(model, site, self.rule, reserves), given=INPUTS) if exact else None

    def plan(self, problem: Problem, seconds_left: SecondsLeft) -> Plan:
        """The best plan found in time. Raises PlanError if there is none that passes the check."""
        if tuple(problem.reserves) != self._products:
            self._compile(tuple(problem.reserves))
        self._linear.program.basis.move_to(problem.start_s // self._site.step_s)
        try:
            return self._plan(problem, seconds_left)
        except PlanError:
            # A basis that has gone bad over thousands of warm starts is the one cause that a retry mends.
            self._linear.program.highs.clearSolver()
            return self._plan(problem, seconds_left)

    def _plan(self, problem: Problem, seconds_left: SecondsLeft) -> Plan:
        linear, milp, inputs = self._linear, self._milp, Inputs.of(self._site, self.rule, problem)
        spare_s = seconds_left() * ROUNDING_SHARE
        linear.seconds_left = lambda: seconds_left() - spare_s
        solution = self._solve_exactly(milp, inputs, seconds_left() - 2 * spare_s) if milp else None
        complete = milp is None or (solution is not None and milp.optimal)
        solution = solution or self._search(linear, inputs)
        complete = complete and linear.seconds_left() > 0

        linear.seconds_left = seconds_left
        solution = solution and pack_reserves(linear, solution)
        solution = solution and round_energy(linear, solution)
        if solution is None:
            raise PlanError("the solver found no plan" + (" in time" if seconds_left() <= spare_s else ""))
        plan = self._as_plan(solution, complete)
        if faults := check_plan(self._site, problem, plan, self.rule):
            raise PlanError(f"the solver's plan failed its check: {'; '.join(faults)}")
        return plan

    def _solve_exactly(self, milp: Program, inputs: Inputs, seconds: float) -> Solution | None:
        milp.give(vars(inputs))
        if milp.solve(seconds) is None:
            return None
        chosen = {name: values.round() for name, values in milp.values().items()}
        lot_mw = np.array([[reserve.step_mw] for reserve in inputs.reserves])
        inputs = replace(inputs, **pinned(inputs, inputs.in_lots & (lot_mw > 0), chosen["lots"] * lot_mw))
        high, low = chosen["visit"].astype(np.int8)
        # The LP removes what the big Ms let through within the integer tolerance.
        return self._linear.solve(
            inputs, high - low, waived=chosen["waived"], charging=chosen["charging"] > 0
        )

    def _as_plan(self, solution: Solution, complete: bool) -> Plan:
        def clean(values: Floats) -> Floats:
            return values.round(8) + 0.0

        values, inputs, problem = solution.values, solution.inputs, solution.inputs.problem
        reserve_prices = inputs.by_product(bid_prices(self._linear, solution))
        return Plan(
            start_s=problem.start_s,
            step_s=self._site.step_s,
            soc=clean(values["soc"]),
            power_mw=clean(values["discharge_mw"] - values["charge_mw"]),
            energy_mw=clean(values["energy_bid_mw"]),
            reserves_mw=inputs.by_product(clean(inputs.sold + values["reserve_bid_mw"])),
            shortfalls_mw=inputs.by_product(clean(solution.shortfall_mw)),
            prices={Product.DAY_AHEAD: problem.energy.price, **reserve_prices},
            margin=values["margin"],
            extra=inputs.extra,
            visits=solution.visits,
            objective_eur=solution.objective_eur,
            complete=complete,
        )
