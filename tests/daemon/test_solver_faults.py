"""The solver's process hangs, crashes or finds nothing, and the tick goes on."""

import os
import signal
from dataclasses import replace

import psutil

from tests.daemon.rig import ALL_WELL_MW, DROOP_MW, LONG_TICKS, before_the_gate, open_site, until


def impossible(problem):
    return replace(problem, available_mw=-problem.available_mw)


async def test_the_tick_outlives_a_hang_a_crash_and_no_solution(tmp_path, monkeypatch):
    async with open_site(tmp_path, child=True, device=LONG_TICKS) as site:
        await site.all_well()
        planning, solver = site.daemon.planning, site.daemon.planning.solver
        plan, first_pid = site.core.planning.plan, solver.pid
        assert (await site.metrics())["resident_memory_bytes{solver}"] > 1e7

        # While a solve hangs, ticks come and go.
        os.kill(first_pid, signal.SIGSTOP)
        site.core.planning.request("hourly")
        for _ in range(10):
            await site.tick(lock_step=False)
        assert planning.job.running
        assert site.power_mw == ALL_WELL_MW
        assert site.emulator.inverter.setpoint_timer.due_s == site.clock.now_s + 300

        os.kill(first_pid, signal.SIGKILL)
        await planning.job.finished()
        assert (await site.metrics())["plans_total{crashed}"] == 1
        assert "crashed" in (await site.get("api/status"))["plan"]["error"]

        await solver.start()
        hung_pid, solver.deadline_s, solver.grace_s = solver.pid, 0.05, 0.05
        os.kill(hung_pid, signal.SIGSTOP)
        await site.tick(60)
        assert (await site.metrics())["plans_total{timeout}"] == 1
        assert not psutil.pid_exists(hung_pid)

        solver.deadline_s, solver.grace_s = 60, 60
        problem = site.core.problem
        with monkeypatch.context() as patch:
            patch.setattr(site.core, "problem", lambda: impossible(problem()))
            await site.tick(60)
        assert (await site.metrics())["plans_total{no_solution}"] == 1
        await site.all_well()
        assert site.core.planning.plan is plan

        await site.tick(60)
        metrics, last_pid = await site.metrics(), solver.pid
        assert (metrics["plans_total{ok}"], metrics["solver_starts_total"], metrics["plan_age_seconds"]) == (
            2,
            3,
            0,
        )
        assert site.core.planning.plan is not plan
    await until(lambda: not psutil.pid_exists(last_pid))


def spoil_plans(site):
    solver = site.daemon.planning.solver
    honest = solver.plan

    async def greedy(problem):
        plan = await honest(problem)
        return replace(plan, reserves_mw={product: mw + 20 for product, mw in plan.reserves_mw.items()})

    solver.plan = greedy
    return lambda: setattr(solver, "plan", honest)


async def test_a_plan_that_fails_the_check_makes_no_bid(tmp_path):
    async with before_the_gate(tmp_path) as site:
        mend = spoil_plans(site)
        await site.tick()
        metrics = await site.metrics()
        assert (
            metrics["plans_total{rejected}"] == metrics["alarm{plan_stale}"] == metrics["mode{fallback}"] == 1
        )
        assert (await site.pending(), site.files()) == ([], [])
        mend()
        await site.tick(60)
        assert len(await site.pending()) == 6


async def test_when_the_last_plan_is_too_old_a_simple_rule_keeps_the_commitments(tmp_path):
    async with open_site(tmp_path, planner__max_age_hours=1.5, market__intraday__enabled=False) as site:
        await site.all_well()
        mend = spoil_plans(site)
        site.core.planning.request("hourly")
        await site.tick(2 * 3600 + 400)
        metrics = await site.metrics()
        assert metrics["mode{fallback}"] == metrics["alarm{plan_stale}"] == 1
        assert (site.power_mw, site.plant.reserve_mw) == (DROOP_MW, 4)
        mend()
        await site.tick(60)
        metrics = await site.metrics()
        assert (metrics["mode{running}"], metrics["alarm{plan_stale}"]) == (1, 0)
