"""The executor on this machine's cores.

Each worker has a pipe of its own, so either end notices when the other is gone. The standard library's pools
share their queues: they cannot stop a run under way, and may hang when a worker is killed.
"""

import contextlib
import logging
import multiprocessing
import os
import signal
import traceback
from concurrent.futures import Future, ThreadPoolExecutor
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection
from queue import SimpleQueue

from controller.backtest.result import Run
from controller.backtest.scenario import Scenario
from controller.errors import RunError

HOUR_DONE = "hour"


class ProcessPool:
    def __init__(self, size: int | None = None) -> None:
        # Whatever the user has set: idle BLAS threads would spin on the other workers' cores.
        os.environ["OPENBLAS_NUM_THREADS"] = "1"
        self._size = size or _cores()
        self._workers: list[_Worker] = []
        self._idle: SimpleQueue[_Worker] = SimpleQueue()
        self._threads = ThreadPoolExecutor(self._size)

    def submit(self, scenario: Scenario, trace: bool) -> Future[Run]:
        if len(self._workers) < self._size:
            self._start_worker()
        return self._threads.submit(self._run, scenario, trace)

    def result(self, future: Future[Run]) -> Run:
        return future.result()

    def hours_done(self) -> int:
        return sum(worker.hours for worker in self._workers)

    def close(self) -> None:
        for worker in self._workers:
            worker.process.kill()
        self._threads.shutdown(cancel_futures=True)
        for worker in self._workers:
            worker.process.join()
            worker.pipe.close()

    def _start_worker(self) -> None:
        # The worker inherits the mask, so Ctrl-C reaches the parent alone. The tracker's start would undo it.
        resource_tracker.ensure_running()
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            self._workers.append(_Worker())
            self._idle.put(self._workers[-1])
        except OSError as error:
            raise RunError(f"cannot start a worker: {error.strerror}; use fewer with --jobs") from None
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def _run(self, scenario: Scenario, trace: bool) -> Run:
        worker = self._idle.get()
        try:
            return worker.run(scenario, trace)
        finally:
            self._idle.put(worker)


class _Worker:
    """The parent's end of one process."""

    def __init__(self) -> None:
        context = multiprocessing.get_context("spawn")
        self.hours = 0
        self.pipe, far_end = context.Pipe()
        self.process = context.Process(target=_serve, args=(far_end,), daemon=True)
        with far_end:
            self.process.start()

    def run(self, scenario: Scenario, trace: bool) -> Run:
        try:
            self.pipe.send((scenario, trace))
            while (answer := self.pipe.recv()) == HOUR_DONE:
                self.hours += 1
        except (EOFError, OSError):
            raise RunError("a worker process has died; if memory ran out, use fewer with --jobs") from None
        if isinstance(answer, Run):
            return answer
        raise answer


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _serve(pipe: Connection) -> None:
    """The worker. If its parent is killed, it ends with the hour that it is simulating."""
    # Pyomo makes a lock on import. Under "spawn" that has a name, which a killed worker would leak.
    multiprocessing.set_start_method("fork", force=True)
    from controller.backtest.run import run_backtest

    # The parent has read the files already, and has given its warnings.
    for reader in ("frequency_file", "afrr_file"):
        logging.getLogger(f"controller.backtest.{reader}").setLevel(logging.ERROR)
    with contextlib.suppress(EOFError, OSError):
        while True:
            scenario, trace = pipe.recv()
            try:
                pipe.send(run_backtest(scenario, trace=trace, hour_done=lambda: pipe.send(HOUR_DONE)))
            except Exception as error:  # noqa: BLE001 - the parent raises it.
                error.add_note(traceback.format_exc())
                pipe.send(error)
