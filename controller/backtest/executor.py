"""Run many backtests side by side. The process pool is here; cluster.py has the same interface on Dask."""

import logging
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from multiprocessing.connection import Connection
from multiprocessing.sharedctypes import Synchronized
from typing import Protocol

from controller.backtest.result import Run
from controller.backtest.scenario import Scenario
from controller.errors import RunError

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


class ProcessPool:
    """Workers end with their parent, however it ends: each watches a pipe that only the parent holds open."""

    def __init__(self, workers: int | None = None) -> None:
        # Whatever the user has set: idle BLAS threads would spin on the other workers' cores.
        os.environ["OPENBLAS_NUM_THREADS"] = "1"
        context = multiprocessing.get_context("spawn")
        self._hours = context.Value("q", 0)
        self._watched, self._lifeline = context.Pipe(duplex=False)
        self._pool = ProcessPoolExecutor(
            workers or _cores(), context, _start_worker, (self._hours, self._watched)
        )

    def submit(self, scenario: Scenario, trace: bool) -> Future[Run]:
        # A worker starts in here and inherits the mask, so Ctrl-C reaches the parent alone.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            return self._pool.submit(_run_in_worker, scenario, trace)
        except BrokenProcessPool:
            raise _worker_died() from None
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def result(self, future: Future[Run]) -> Run:
        try:
            return future.result()
        except BrokenProcessPool:
            raise _worker_died() from None

    def hours_done(self) -> int:
        # Read without the lock, which a killed worker may hold for ever.
        return int(self._hours.get_obj().value)

    def close(self) -> None:
        self._lifeline.close()
        self._pool.shutdown()
        self._watched.close()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _worker_died() -> RunError:
    return RunError("a worker process was killed; if memory ran out, use fewer with --jobs")


_hours: "Synchronized[int]"
"""In a worker: the counter that it shares with its parent."""


def _start_worker(hours: "Synchronized[int]", watched: Connection) -> None:
    global _hours
    _hours = hours
    # The parent has read the file already, and has given its warnings.
    logging.getLogger("controller.backtest.frequency_file").setLevel(logging.ERROR)

    def end_with_parent() -> None:
        watched.poll(None)
        os._exit(0)

    threading.Thread(target=end_with_parent, daemon=True).start()


def _run_in_worker(scenario: Scenario, trace: bool) -> Run:
    from controller.backtest.run import run_backtest  # Pyomo is slow to import, and the parent needs none.

    def count_hour() -> None:
        with _hours.get_lock():
            _hours.value += 1

    return run_backtest(scenario, trace=trace, hour_done=count_hour)
