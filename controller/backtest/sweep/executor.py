"""Run many backtests side by side, on this machine (pool.py) or on a cluster (cluster.py)."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Protocol

from controller.backtest.result import Run
from controller.backtest.scenario import Scenario

POLL_S = 0.2


class Executor(Protocol):
    def submit(self, scenario: Scenario, trace: bool) -> Future[Run]: ...

    def result(self, future: Future[Run]) -> Run:
        """The run of a finished future. The loss of a worker is a RunError."""

    def hours_done(self) -> int:
        """Simulated so far, over all runs. Called often, so it may also raise if the workers are gone."""

    def close(self) -> None:
        """Give up whatever is unfinished."""


def run_all(
    executor: Executor,
    scenarios: Sequence[Scenario],
    progress: Callable[[int], None],
    *,
    trace: bool = False,
) -> Iterator[tuple[int, Run]]:
    """Each run as it ends, with the index of its scenario. `progress` is told the hours done."""
    pending = {executor.submit(scenario, trace): index for index, scenario in enumerate(scenarios)}
    while pending:
        done, _ = wait(pending, POLL_S, FIRST_COMPLETED)
        # Successes first, so that a failure loses no finished run.
        for future in sorted(done, key=lambda future: future.cancelled() or future.exception() is not None):
            yield pending.pop(future), executor.result(future)
        progress(executor.hours_done())
