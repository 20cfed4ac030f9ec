"""One planning step: ask the solver, check its answer again, and hand the bids to the store writer."""

import logging
import time
from collections import Counter

from controller.core.core import Core
from controller.daemon.background import Job
from controller.daemon.histogram import Histogram
from controller.daemon.solver.process import NoPlan, Outcome, Solver
from controller.daemon.store.writer import StoreWriter
from controller.planning.check import check_plan
from controller.planning.plan import Plan

log = logging.getLogger(__name__)


class Replanning:
    def __init__(self, core: Core, solver: Solver, writer: StoreWriter) -> None:
        self.solver = solver
        self.job = Job(self._plan)
        self.enabled = True
        """False while the first prices are on their way, so that no bid rests on their absence."""
        self.outcomes: Counter[Outcome] = Counter()
        self.durations = Histogram(0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60)
        self.made_s: float | None = core.planning.plan.start_s if core.planning.plan else None
        self._core, self._writer = core, writer

    def start_if_wanted(self) -> None:
        if self.enabled and not self.job.running and self._core.plan_wanted:
            self.job.start()

    async def _plan(self) -> None:
        core, began = self._core, time.monotonic()
        try:
            await self.solver.start()
            # Starting may have taken a few ticks, and the SOC may be unknown by now.
            if not (why := core.plan_wanted):
                return
            began = time.monotonic()
            plan = await self._solve()
        except NoPlan as failure:
            if str(failure) != core.planning.error:
                log.error("no new plan: %s", failure)
            core.planning.failed(core.now_s, str(failure))
            self.outcomes[failure.outcome] += 1
        else:
            log.info("planned (%s) in %.2f s", why, time.monotonic() - began)
            self.outcomes[Outcome.OK if plan.complete else Outcome.INCOMPLETE] += 1
        self.durations.add(time.monotonic() - began)

    async def _solve(self) -> Plan:
        core = self._core
        problem = core.problem()
        plan = await self.solver.plan(problem)
        if faults := check_plan(core.site, problem, plan, core.learning.policy.rule):
            raise NoPlan(Outcome.REJECTED, f"the solver's plan failed its check: {'; '.join(faults)}")
        self._writer.place(core.adopt(problem, plan))
        self._writer.saving.start()
        self.made_s = core.now_s
        return plan
