"""The executor on a Dask cluster."""

import logging
import threading
import time
from concurrent.futures import Future
from dataclasses import replace
from pathlib import Path

from controller.backtest.plugin import Plugin
from controller.backtest.result import Run
from controller.backtest.scenario import Scenario
from controller.backtest.sweep.fingerprint import code_digest, file_digest, recordings
from controller.config import with_overrides
from controller.errors import InputError, RunError

CONNECT_S = 10.0
NO_WORKER_S = 120.0
"""Long enough for a cluster that starts its workers on demand."""

_one_at_a_time = threading.Lock()
"""A Dask worker may have several threads, and Pyomo is not thread-safe."""


class Cluster:
    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError(
                "--cluster needs Dask: install truesoc with its extra, as in pip install '.[cluster]'"
            ) from None
        # Every failure comes back as an exception; Dask's log would tell it again, with tracebacks.
        logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
        self._address = address
        try:
            self._client = Client(address, timeout=CONNECT_S, set_as_default=False)
        except (ValueError, TypeError) as error:
            raise InputError(f"--cluster {address}: {error}; write it as tcp://HOST:8786") from None
        except OSError:
            raise RunError(
                f"no Dask scheduler answers at {address}; start one with `dask scheduler`, or drop --cluster"
            ) from None
        self._executor = self._client.get_executor(pure=False)
        self._hours: dict[Future[Run], int] = {}
        self._worker_seen_s = time.monotonic()

    def submit(self, scenario: Scenario, trace: bool) -> Future[Run]:
        files = recordings(scenario)
        scenario = replace(scenario, config=with_overrides(scenario.config, files))
        needed = [(file, file_digest(file)) for file in files.values()]
        needed += scenario.model.neighbours if isinstance(scenario.model, Plugin) else ()
        future: Future[Run] = self._executor.submit(_run_on_cluster, scenario, trace, code_digest(), needed)
        self._hours[future] = scenario.hours
        return future

    def result(self, future: Future[Run]) -> Run:
        try:
            return future.result()
        except (InputError, RunError):
            raise
        except Exception as error:
            raise RunError(
                f"the cluster at {self._address} lost a run ({error!r}); check that it is up, "
                "and that its scheduler and workers have truesoc installed"
            ) from error

    def hours_done(self) -> int:
        """A cluster tells of whole runs only."""
        if self._client.status == "running" and self._has_workers():
            self._worker_seen_s = time.monotonic()
        elif time.monotonic() - self._worker_seen_s > NO_WORKER_S:
            raise RunError(
                f"the cluster at {self._address} has had no worker for {NO_WORKER_S:g} s; "
                f"start some with `dask worker {self._address} --nworkers auto --nthreads 1`"
            )
        return sum(hours for future, hours in self._hours.items() if future.done())

    def _has_workers(self) -> bool:
        try:
            return bool(self._client.nthreads(callback_timeout=CONNECT_S))
        except OSError:
            return False

    def close(self) -> None:
        self._executor.shutdown(wait=False)
        self._client.close(timeout=CONNECT_S)


def _run_on_cluster(scenario: Scenario, trace: bool, code: str, needed: list[tuple[Path, str]]) -> Run:
    from controller.backtest.run import run_backtest

    # The result is stored under the sender's code and files, so the worker must have the same.
    if code != code_digest():
        raise RunError("a worker of the cluster has another version of truesoc; install this one there")
    for file, digest in needed:
        if not (file.is_file() and file_digest(file) == digest):
            raise RunError(f"a worker of the cluster lacks {file}, or has another; copy it to that path")
    with _one_at_a_time:
        return run_backtest(scenario, trace=trace)
