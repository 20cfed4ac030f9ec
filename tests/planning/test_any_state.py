"""There is a plan from any state, it passes the independent check, and the check catches a bad one."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.availability.direction import HIGH, LOW
from controller.config.reserves import AFRR
from controller.planning.check import check_plan
from controller.planning.plan import PlanError
from tests.planning.problems import FCR, changed, planner_for, prices, problem_for, with_odds

HOURLY = {"market__step_minutes": 60}
SITES = [
    ("paper", {"margin__policy": "fixed"}),
    ("paper", {"margin__policy": "aware"}),
    ("paper", {"margin__policy": "calibrated"}),
    (
        "paper",
        {
            "margin__policy": "aware",
            "battery__energy_mwh": 40,
            "battery__soc_min": 0.1,
            "battery__soc_max": 0.95,
        },
    ),
    ("de", {"margin__policy": "aware"}),
    ("de", {"margin__policy": "calibrated", "battery__power_mw": 2.5, "battery__energy_mwh": 5}),
    ("de", HOURLY | {"market__afrr__enabled": True, "battery__energy_mwh": 20, "battery__soc_max": 0.95}),
    ("de", HOURLY | {"market__afrr__enabled": True, "margin__policy": "aware", "grid__export_mw": 6}),
    ("de", HOURLY | {"grid__import_mw": 3, "battery__cycles_per_day": 0.5, "battery__cycle_days": 1}),
    (
        "de",
        HOURLY | {"market__bidding": False, "market__fcr__prequalified_mw": 0, "battery__cycles_per_day": 1},
    ),
]


def random_problem(site, seed, soc, margin):
    rng = np.random.default_rng(seed)
    block, rated_mw = 4 * 3600 // site.step_s, site.battery.power_mw
    closed = block * rng.integers(0, 4)
    problem = problem_for(
        site,
        soc=soc,
        margin=margin,
        growth=rng.choice([0, 2e-4, 0.5 / site.steps]),
        price=np.repeat(rng.normal(rng.choice([0, 80, -300]), rng.choice([0, 40, 600]), 48), block // 4),
        fcr_price=np.repeat(rng.choice([0, 16, 200, -5], 12), block),
        energy_mw=rng.uniform(-rated_mw, rated_mw, closed) * rng.integers(0, 2),
        fcr_mw=np.repeat(rng.choice([0, 0.3, 1], 4) * rated_mw, block)[: closed + block * rng.integers(0, 2)],
        due=block * rng.integers(0, 3),
        available=np.repeat(rng.choice([0, 0.35, 1], 12, p=[0.05, 0.05, 0.9]) * rated_mw, block),
    )
    stale_visits = rng.choice([-1, 0, 1], site.steps, p=[0.03, 0.92, 0.05]).astype(np.int8)

    def sometimes(values):
        return values * rng.integers(0, 2)

    def with_positions(market, sizes_mw):
        """The trader has sold in open steps too, at times far more than the battery can do."""
        positions_mw = np.repeat(rng.choice([0, *sizes_mw], 24, p=[0.8, 0.1, 0.1]) * rated_mw, block // 2)
        return replace(market, committed_mw=market.committed_mw + sometimes(positions_mw))

    reserves = dict(problem.reserves)
    if site.config.market.afrr.enabled:
        for product in AFRR:
            price = np.repeat(rng.choice([0, 12, 300], 12), block).astype(float)
            reserves[product] = with_odds(
                replace(
                    problem.reserves[FCR],
                    price=price,
                    committed_mw=sometimes(problem.reserves[FCR].committed_mw / 2),
                )
            )
    left_mwh = np.cumsum(sometimes(rng.uniform(0, 0.2, site.steps))) + rng.uniform(-5, 5)
    return replace(
        problem,
        energy=with_positions(problem.energy, [0.23, -3]),
        reserves={product: with_positions(market, [0.25, 5]) for product, market in reserves.items()},
        last_visits=stale_visits,
        soc_drift=sometimes(rng.normal(0, 1e-3, site.steps)),
        margin=replace(
            problem.margin,
            extra=np.array(
                [
                    sometimes(rng.uniform(0, 0.7) + np.linspace(0, 0.05, site.steps)),
                    sometimes(np.full(site.steps, rng.uniform(0, 0.7) ** 2)),
                ]
            )[::-1],
            residual=sometimes(rng.uniform(0, 0.3)),
            floor=sometimes(rng.uniform(0, 1) * problem.margin.widest),
            cost_eur=sometimes(rng.uniform(0, 300, site.steps)),
        ),
        empty_soc=sometimes(rng.uniform(0, 0.35)),
        visit_sides=[(HIGH, LOW), (HIGH,), (LOW,), ()][rng.integers(4)],
        discharge_left_mwh=left_mwh if site.battery.cycles_per_day else None,
    )


@pytest.mark.parametrize(("preset", "keys"), SITES)
@settings(max_examples=20)
@given(seed=st.integers(0, 10**6), soc=st.floats(0, 1), margin=st.floats(0, 0.2) | st.floats(0, 0.6))
def test_every_state_has_a_plan_that_passes_the_check(preset, keys, seed, soc, margin):
    site, planner = planner_for(preset, **keys)
    problem = random_problem(site, seed, soc, margin)
    assert check_plan(site, problem, planner.plan(problem, lambda: 60), planner.rule) == []


@pytest.mark.parametrize(
    ("field", "step", "by", "fault"),
    [
        ("soc", 0, 0.01, "starts from another SOC"),
        ("soc", 9, np.nan, "not a number"),
        ("power_mw", 9, 0.1, "does not follow from the power"),
        ("energy_mw", 0, 1, "changes energy that is sold"),
        (("reserves_mw", FCR), 0, -1, "changes FCR that is sold"),
        ("energy_mw", 20, 0.03, "not in whole lots"),
        (("reserves_mw", FCR), 150, -1, "changes inside a block"),
        (("reserves_mw", FCR), slice(16, 32), 1, "FCR bid is out of range"),
        (("shortfalls_mw", FCR), 20, 1, "bids FCR that it cannot hold"),
        ("margin", 20, -0.01, "narrower than the uncertainty"),
        ("margin", 20, 0.4, "too high for the reserve"),
        ("power_mw", 20, 3, "exceed the power"),
        ("visits", 150, 1, "reaches no knee"),
    ],
)
def test_the_check_names_the_fault(field, step, by, fault):
    site, planner = planner_for("de", margin__policy="none")
    problem = problem_for(site, fcr_price=16, margin=0.03, energy_mw=[0] * 16, fcr_mw=[8] * 16, due=96)
    plan = planner.plan(problem, lambda: 60)
    broken = changed(plan, field, by, step)
    assert fault in "; ".join(check_plan(site, problem, broken))


def test_a_deadline_gives_the_best_plan_so_far():
    site, planner = planner_for(margin__policy="aware")
    problem = problem_for(site, fcr_price=16, margin=0.16, growth=1.8e-4, price=prices(48, 50), due=24)
    unhurried = planner.plan(problem, lambda: 60)
    clock = iter([60, 60, 60])
    hurried = planner.plan(problem, lambda: next(clock, 1))
    assert unhurried.complete
    assert not hurried.complete
    assert hurried.objective_eur < unhurried.objective_eur
    assert check_plan(site, problem, hurried, planner.rule) == []


def test_no_time_at_all_is_an_error_and_not_a_guess():
    site, planner = planner_for(margin__policy="aware")
    with pytest.raises(PlanError, match="in time"):
        planner.plan(problem_for(site), lambda: 0)
