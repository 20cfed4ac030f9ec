"""The backtest loop: the daemon's tick, with the plant in place of a driver and no waiting."""

import logging
import time
from collections.abc import Callable

from controller.backtest.plant import call_what_is_sold
from controller.backtest.result import Run
from controller.backtest.scenario import Scenario
from controller.backtest.score import Score
from controller.core.core import Core
from controller.core.solver import build_planner
from controller.planning.plan import PlanError
from controller.times import HOUR_S, iso

log = logging.getLogger(__name__)


class Backtest:
    def __init__(self, scenario: Scenario, *, trace: bool = False) -> None:
        self.scenario = scenario
        self.plant = scenario.build_plant()
        self.core = Core(scenario.config, scenario.prices, scenario.start_s)
        call_what_is_sold(self.plant, self.core.trading.ledger)
        self.planner = build_planner(scenario.config)
        self.score = Score(scenario, self.plant, trace=trace)

    def run(self, hour_done: Callable[[], None] | None = None) -> Run:
        scenario = self.scenario
        for hour_s in range(scenario.start_s, scenario.end_s, HOUR_S):
            for now_s in range(hour_s, hour_s + HOUR_S, int(scenario.config.control.tick_seconds)):
                self.tick(now_s)
            if hour_done:
                hour_done()
        self.plant.advance(scenario.end_s)
        self.core.observe(scenario.end_s, self.plant.measure())
        self.score.sample(self.core)
        return self.score.result(self.core)

    def tick(self, now_s: int) -> None:
        plant, core = self.plant, self.core
        plant.advance(now_s)
        core.observe(now_s, plant.measure())
        if now_s % HOUR_S == 0:
            core.planning.request("hourly")
        if core.plan_wanted:
            self.plan()
        core.restore()
        if command := core.command():
            plant.setpoint_mw, plant.reserve_mw = command.power_mw, command.fcr_mw
            plant.droop_on = command.device_droop
        self.score.sample(core)

    def plan(self) -> None:
        began = time.perf_counter()
        deadline = began + self.scenario.config.planner.deadline_seconds
        problem = self.core.problem()
        try:
            self.core.adopt(problem, self.planner.plan(problem, lambda: deadline - time.perf_counter()))
        except PlanError as error:
            log.warning("%s: %s", iso(self.core.now_s), error)
            self.core.planning.failed(self.core.now_s, str(error))
        self.score.planned(time.perf_counter() - began, failed=self.core.planning.error is not None)


def run_backtest(
    scenario: Scenario, *, trace: bool = False, hour_done: Callable[[], None] | None = None
) -> Run:
    return Backtest(scenario, trace=trace).run(hour_done)
