"""The solver's process. It answers each pickled problem on stdin with a plan, or a reason, on stdout."""

import ctypes
import os
import pickle
import signal
import sys
import time
from typing import Any, BinaryIO

PR_SET_PDEATHSIG = 1
LENGTH_BYTES = 4


def frame(message: object) -> bytes:
    body = pickle.dumps(message)
    return len(body).to_bytes(LENGTH_BYTES) + body


def _receive(stream: BinaryIO) -> Any:
    """None once the daemon has gone."""
    length = int.from_bytes(stream.read(LENGTH_BYTES))
    body = stream.read(length)
    return pickle.loads(body) if body and len(body) == length else None


def main() -> None:
    if sys.platform == "linux":
        # The end of stdin would not stop a solve that hangs.
        ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL)
    # Whatever a library prints must not get between the answers.
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    if (config := _receive(sys.stdin.buffer)) is None:
        return

    from controller.core.solver import build_planner
    from controller.planning.plan import Plan, PlanError
    from controller.planning.problem import Problem

    planner = build_planner(config)

    def solve(problem: Problem, seconds: float) -> Plan | str:
        deadline = time.monotonic() + seconds
        try:
            return planner.plan(problem, lambda: deadline - time.monotonic())
        except PlanError as error:
            return str(error)

    def send(answer: object) -> None:
        answers.write(frame(answer))
        answers.flush()

    send("ready")
    while request := _receive(sys.stdin.buffer):
        send(solve(*request))


if __name__ == "__main__":
    main()
