"""The plan in use, and whether a new one is wanted."""

import math
from collections.abc import Collection

from controller.config.site import Site
from controller.planning.plan import Plan
from controller.planning.problem import Problem
from controller.times import HOUR_S

RETRY_S = 60
"""Between two attempts to plan, after a failure."""
Spans = Collection[tuple[float, float]]


class Planning:
    def __init__(self, site: Site, plan: Plan | None) -> None:
        self.plan = plan if plan and plan.step_s == site.step_s else None
        self.margin_growth = 0.0
        """In a step without a visit, as the last plan expected it."""
        self.error: str | None = None
        self.reason: str | None = "start"
        """Why a new plan is wanted."""
        self.void: Spans = ()
        """The times for which the question has changed during the solve, so that its answer makes no bids."""
        self._max_age_s = site.config.planner.max_age_hours * HOUR_S
        self._failed_s = -math.inf

    def request(self, reason: str, *, urgent: bool = False) -> None:
        """An urgent reason takes the place of one that is waiting."""
        self.reason = reason if urgent else self.reason or reason

    def overtake(self, reason: str, spans_s: Spans = ((0, math.inf),)) -> None:
        if spans_s:
            self.reason, self.void = reason, {*self.void, *spans_s}

    def begin(self) -> None:
        self.reason, self.void = None, ()

    def adopt(self, problem: Problem, plan: Plan) -> None:
        self.margin_growth = float(problem.margin.growth.mean())
        self.plan, self.error = plan, None

    def failed(self, now_s: float, cause: str) -> None:
        self.error, self._failed_s = cause, now_s
        self.request("retry")

    def backing_off(self, now_s: float) -> bool:
        return 0 <= now_s - self._failed_s < RETRY_S

    def valid_plan(self, now_s: float) -> Plan | None:
        return self.plan if self.plan and 0 <= now_s - self.plan.start_s < self._max_age_s else None
