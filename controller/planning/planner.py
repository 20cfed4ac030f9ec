"""From a problem to a checked plan."""

import numpy as np

from controller.arrays import Floats
from controller.config.reserves import RESERVES, Product
from controller.config.site import Site
from controller.planning.asking import bid_prices
from controller.planning.check import check_plan
from controller.planning.detours import Detours
from controller.planning.inputs import Inputs
from controller.planning.linear import Linear, SecondsLeft, Solution
from controller.planning.lots import round_energy
from controller.planning.model import INPUTS, build_model
from controller.planning.packing import pack_reserves, pinned
from controller.planning.problem import Plan, PlanError, Problem, VisitRule
from controller.planning.program import Program
from controller.planning.search import Search

SEARCH_SHARE = 0.8
"""Of the time left, so that the bids can still be rounded."""


class Planner:
    """Keep one for the whole run: it holds the compiled model and the last basis."""

    def __init__(self, site: Site, rule: VisitRule | None) -> None:
        self._site, self.rule = site, rule
        self._detours = Detours(site)
        self._compile(RESERVES if site.config.market.afrr.enabled else (Product.FCR,))

    def _compile(self, products: tuple[Product, ...]) -> None:
        """The model holds only the reserves in use, so a site without aFRR pays nothing for it."""
        site, self._products = self._site, products
        model = build_model(site, self.rule, tuple(site.reserves[product] for product in products))
        self._linear = Linear(model, site.battery, self.rule)
        self._milp = (
            Program(model, given=INPUTS, without=["no_burning"]) if site.config.planner.exact else None
        )

    def plan(self, problem: Problem, seconds_left: SecondsLeft) -> Plan:
        """The best plan found in time. Raises PlanError if there is none that passes the check."""
        if tuple(problem.reserves) != self._products:
            self._compile(tuple(problem.reserves))
        self._linear.move_to(problem.start_s // self._site.step_s)
        try:
            return self._plan(problem, seconds_left)
        except PlanError:
            # A basis that has gone bad over thousands of warm starts is the one cause that a retry mends.
            self._linear.forget()
            return self._plan(problem, seconds_left)

    def _plan(self, problem: Problem, seconds_left: SecondsLeft) -> Plan:
        linear, milp = self._linear, self._milp
        spare_s = seconds_left() * (1 - SEARCH_SHARE)
        linear.load(Inputs.of(self._site, self.rule, problem))
        linear.seconds_left = lambda: seconds_left() - spare_s
        solution = self._solve_exactly(milp, seconds_left() - 2 * spare_s) if milp else None
        complete = milp is None or (solution is not None and milp.optimal)
        solution = solution or self._search(problem)
        complete = complete and linear.seconds_left() > 0

        linear.seconds_left = seconds_left
        solution = solution and pack_reserves(linear, solution)
        solution = solution and round_energy(self._site, linear, problem, solution)
        if solution is None:
            raise PlanError("the solver found no plan" + (" in time" if seconds_left() <= spare_s else ""))
        plan = self._as_plan(problem, solution, bid_prices(self._site, linear, problem, solution), complete)
        if faults := check_plan(self._site, problem, plan, self.rule):
            raise PlanError(f"the solver's plan failed its check: {'; '.join(faults)}")
        return plan

    def _search(self, problem: Problem) -> Solution | None:
        if self.rule is None:
            return self._linear.solve(np.zeros(problem.steps, np.int8))
        return Search(self._site, self.rule, self._linear, self._detours, problem).run()

    def _solve_exactly(self, milp: Program, seconds: float) -> Solution | None:
        milp.give({name: getattr(self._linear.inputs, name) for name in INPUTS})
        if milp.solve(seconds) is None:
            return None
        values, inputs = milp.values(), self._linear.inputs
        chosen = {name: values[name] > 0.5 for name in ("visit", "unguarded", "charging")}
        lot_mw = np.array([[reserve.step_mw] for reserve in inputs.reserves])
        self._linear.load(pinned(inputs, inputs.in_lots & (lot_mw > 0), values["lots"].round() * lot_mw))
        high, low = chosen["visit"].astype(np.int8)
        # The LP removes what the big Ms let through within the integer tolerance.
        return self._linear.solve(high - low, unguarded=chosen["unguarded"], charging=chosen["charging"])

    def _as_plan(self, problem: Problem, solution: Solution, prices: Floats, complete: bool) -> Plan:
        def clean(values: np.ndarray) -> np.ndarray:
            return np.asarray(np.round(values, 8) + 0.0)

        values, inputs = solution.values, self._linear.inputs
        owed_mw = inputs.sold + values["reserve_bid_mw"]
        short_mw = clean(owed_mw - values["reserve_mw"])
        return Plan(
            start_s=problem.start_s,
            step_s=self._site.step_s,
            soc=clean(values["soc"]),
            power_mw=clean(values["discharge_mw"] - values["charge_mw"]),
            energy_mw=clean(values["energy_bid_mw"]),
            fcr_mw=clean(owed_mw[0]),
            fcr_shortfall_mw=short_mw[0],
            afrr_mw=clean(owed_mw[1:]),
            afrr_shortfall_mw=short_mw[1:],
            margin=solution.margin,
            charge_extra=inputs.extra[0],
            discharge_extra=inputs.extra[1],
            empty_soc=problem.empty_soc,
            visits=solution.visits,
            price_eur_mwh=problem.energy.price,
            fcr_price_eur_mw_h=prices[0],
            afrr_price_eur_mw_h=prices[1:],
            objective_eur=solution.objective_eur,
            complete=complete,
        )
