"""The planner in a child process, where a hang, a crash or its memory cannot reach the tick."""

import asyncio
import contextlib
import logging
import pickle
import sys
from asyncio.subprocess import PIPE, Process
from enum import StrEnum

from controller.config import Config
from controller.daemon.solver.child import LENGTH_BYTES, frame
from controller.planning.plan import Plan
from controller.planning.problem import Problem

log = logging.getLogger(__name__)

START_S = 180
"""For loading Pyomo and building the model, on the slowest of gateways."""


class Outcome(StrEnum):
    OK = "ok"
    INCOMPLETE = "incomplete"
    NO_SOLUTION = "no_solution"
    REJECTED = "rejected"
    TIMEOUT = "timeout"
    CRASHED = "crashed"


class NoPlan(Exception):
    def __init__(self, outcome: Outcome, cause: str) -> None:
        super().__init__(cause)
        self.outcome = outcome


class Solver:
    """The child stays between plans, as it holds the compiled model and the last basis."""

    def __init__(self, config: Config) -> None:
        self.deadline_s = config.planner.deadline_seconds
        self.grace_s = 10.0
        self.starts = 0
        self._config = config
        self._child: Process | None = None

    @property
    def pid(self) -> int | None:
        return self._child.pid if self._child and self._child.returncode is None else None

    async def start(self) -> None:
        """Make sure that there is a child, ready to solve. Raises NoPlan."""
        if self.pid:
            return
        if self._child:
            log.warning("the solver ended by itself, with status %s", self._child.returncode)
            await self.close()
        self.starts += 1
        try:
            # -P keeps the working directory out of the import path; its own group keeps Ctrl-C away.
            command = sys.executable, "-P", "-m", "controller.daemon.solver.child"
            self._child = await asyncio.create_subprocess_exec(
                *command, stdin=PIPE, stdout=PIPE, process_group=0
            )
        except OSError as error:
            raise NoPlan(Outcome.CRASHED, f"the solver cannot be started: {error.strerror}") from None
        await self._ask(self._config, START_S)

    async def plan(self, problem: Problem) -> Plan:
        """Call after `start`. Raises NoPlan."""
        answer = await self._ask((problem, self.deadline_s), self.deadline_s + self.grace_s)
        if not isinstance(answer, Plan):
            raise NoPlan(Outcome.NO_SOLUTION, str(answer))
        return answer

    async def close(self) -> None:
        child, self._child = self._child, None
        if child:
            with contextlib.suppress(ProcessLookupError):
                child.kill()
            await child.communicate()

    async def _ask(self, question: object, seconds: float) -> object:
        child = self._child
        assert child and child.stdin and child.stdout
        try:
            async with asyncio.timeout(seconds):
                child.stdin.write(frame(question))
                await child.stdin.drain()
                length = int.from_bytes(await child.stdout.readexactly(LENGTH_BYTES))
                return pickle.loads(await child.stdout.readexactly(length))
        except TimeoutError:
            await self.close()
            raise NoPlan(Outcome.TIMEOUT, f"the solver hung for {seconds:g} s and was killed") from None
        except (OSError, EOFError):
            # It is on its way out, and its own status says more than that of a kill.
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(child.wait(), 2)
            await self.close()
            raise NoPlan(Outcome.CRASHED, f"the solver crashed, with status {child.returncode}") from None
