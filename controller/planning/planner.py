"""From a problem to a checked plan."""

from functools import cached_property

import numpy as np

from controller.config.site import Site
from controller.planning.check import check_plan
from controller.planning.detours import Detours
from controller.planning.inputs import Inputs
from controller.planning.linear import Linear, SecondsLeft, Solution
from controller.planning.lots import round_bids
from controller.planning.model import INPUTS, build_model
from controller.planning.problem import Plan, PlanError, Problem, VisitRule
from controller.planning.program import Program
from controller.planning.search import Search

SEARCH_SHARE = 0.8
"""Of the time left, so that the bids can still be rounded."""


class Planner:
    """Keep one for the whole run: it holds the compiled model and the last basis."""

    def __init__(self, site: Site, rule: VisitRule | None) -> None:
        self._site, self.rule = site, rule
        self._model = build_model(site, rule)
        self._linear = Linear(self._model, site.battery, rule)
        self._detours = Detours(site, rule) if rule else None

    @cached_property
    def _milp(self) -> Program:
        return Program(self._model, given=INPUTS, without=["no_burning"])

    def plan(self, problem: Problem, seconds_left: SecondsLeft) -> Plan:
        """The best plan found in time. Raises PlanError if there is none that passes the check."""
        try:
            return self._plan(problem, seconds_left)
        except PlanError:
            # A basis that has gone bad over thousands of warm starts is the one cause that a retry mends.
            self._linear.forget()
            return self._plan(problem, seconds_left)

    def _plan(self, problem: Problem, seconds_left: SecondsLeft) -> Plan:
        inputs = Inputs.of(self._site, self.rule, problem)
        spare_s = seconds_left() * (1 - SEARCH_SHARE)
        self._linear.load(inputs, problem.tube, lambda: seconds_left() - spare_s)
        exact = self._site.config.planner.exact
        solution = self._solve_exactly(inputs, problem, seconds_left() - 2 * spare_s) if exact else None
        complete = not exact or (solution is not None and self._milp.optimal)
        solution = solution or self._search(problem)
        complete = complete and self._linear.seconds_left() > 0

        self._linear.load(inputs, problem.tube, seconds_left)
        solution = solution and round_bids(self._site, self._linear, problem, solution)
        if solution is None:
            raise PlanError("the solver found no plan" + (" in time" if seconds_left() <= spare_s else ""))
        plan = self._as_plan(problem, solution, complete)
        if faults := check_plan(self._site, problem, plan):
            raise PlanError(f"the solver's plan failed its check: {'; '.join(faults)}")
        return plan

    def _search(self, problem: Problem) -> Solution | None:
        if self.rule is None or self._detours is None:
            return self._linear.solve(np.zeros(problem.steps, np.int8))
        return Search(self._site, self.rule, self._linear, self._detours, problem).run()

    def _solve_exactly(self, inputs: Inputs, problem: Problem, seconds: float) -> Solution | None:
        self._milp.give(vars(inputs))
        if self._milp.solve(seconds) is None:
            return None
        chosen = {name: values > 0.5 for name, values in self._milp.values().items()}
        visits = chosen["visit_high"].astype(np.int8) - chosen["visit_low"].astype(np.int8)
        visits = np.where(inputs.visit_min, problem.last_visits, visits)
        # The LP removes what the big Ms let through within the integer tolerance.
        return self._linear.solve(visits, unguarded=chosen["unguarded"], charging=chosen["charging"])

    def _as_plan(self, problem: Problem, solution: Solution, complete: bool) -> Plan:
        def clean(values: np.ndarray) -> np.ndarray:
            return np.asarray(np.round(values, 8) + 0.0)

        values = solution.values
        return Plan(
            start_s=problem.start_s,
            step_s=self._site.step_s,
            soc=clean(values["soc"]),
            power_mw=clean(values["discharge_mw"] - values["charge_mw"]),
            energy_mw=clean(values["energy_bid_mw"]),
            fcr_mw=clean(values["fcr_bid_mw"]),
            fcr_shortfall_mw=clean(values["fcr_bid_mw"] - values["fcr_mw"]),
            margin=solution.margin,
            visits=solution.visits,
            price_eur_mwh=problem.energy.price,
            fcr_price_eur_mw_h=problem.fcr.price,
            objective_eur=solution.objective_eur,
            complete=complete,
        )
