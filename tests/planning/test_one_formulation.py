"""The fast path, the exact path and Pyomo's own solver interface all answer the same model."""

import numpy as np
import pyomo.environ as pyo
import pytest

from controller.planning.choices import add_choices
from controller.planning.inputs import INPUTS, Inputs
from controller.planning.model import build_model
from tests.planning.problems import planner_for, problem_for


def day_like(site, seed, margin):
    """Only the first 20 hours have prices, which keeps the MILP quick."""
    rng = np.random.default_rng(seed)
    priced = np.arange(48) < 20
    price = 80 + 50 * np.sin(np.arange(48) / 2) + rng.normal(0, 25, 48)
    return problem_for(
        site, price=price, fcr_price=16, margin=margin, growth=1.8e-4, due=24, available=10 * priced
    )


@pytest.mark.parametrize(("seed", "margin"), [(0, 0.02), (5, 0.08), (2, 0.16)])
def test_the_search_is_as_good_as_the_milp(seed, margin):
    site, fast = planner_for(margin__policy="aware")
    _, exact = planner_for(margin__policy="aware", planner__exact=True)
    problem = day_like(site, seed, margin)
    best = exact.plan(problem, lambda: 600)
    assert best.complete
    assert 0.99 <= fast.plan(problem, lambda: 60).objective_eur / best.objective_eur <= 1.0002


def test_the_compiled_matrices_are_the_pyomo_model():
    site, exact = planner_for(margin__policy="aware", planner__exact=True)
    problem = day_like(site, 3, 0.05)
    inputs = Inputs.of(site, exact.rule, problem)
    model = add_choices(build_model(site, exact.rule, inputs.reserves), site, exact.rule, inputs.reserves)
    for name in INPUTS:
        values = getattr(inputs, name)
        for variable, value in zip(model.component(name).values(), np.ravel(values), strict=True):
            variable.fix(float(value))
    solver = pyo.SolverFactory("appsi_highs")
    solver.highs_options = {"threads": 1}
    solver.solve(model)
    assert exact.plan(problem, lambda: 600).objective_eur == pytest.approx(
        pyo.value(model.profit_eur), rel=2e-4
    )


def test_the_milps_gap_is_not_swamped_by_the_penalty_on_what_is_sold():
    site, exact = planner_for(margin__policy="aware", planner__exact=True)
    plan = exact.plan(problem_for(site, fcr_price=16, fcr_mw=[8] * 48), lambda: 600)
    assert -exact._milp.highs.getObjectiveValue() == pytest.approx(plan.objective_eur)
