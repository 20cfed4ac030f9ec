"""What the daemon is given in place of sockets, threads and a child process. The store and HiGHS are real."""

import errno
import math
from concurrent.futures import Executor, Future

import numpy as np

from controller.core.solver import build_planner
from controller.daemon.solver.process import NoPlan, Outcome, Solver
from controller.planning.plan import PlanError
from drivers import DeviceError

READS = ("close", "find", "quarters", "_list", "_read")


class Disk(Executor):
    """Does at once what the daemon hands to its threads, so that a seed always gives the same order."""

    def __init__(self):
        self.failing = self.writes_land = False
        """A write that fails may have reached the disk all the same."""
        self.writes_left = math.inf
        """Before the process dies."""

    def submit(self, function, /, *args, **kwargs):
        future, writes = Future(), function.__name__ not in READS
        self.writes_left -= writes
        try:
            if writes and (self.writes_left < 0 or (self.failing and not self.writes_land)):
                raise OSError(errno.ENOSPC, "No space left on device")
            result = function(*args, **kwargs)
            if writes and (self.failing or self.writes_left == 0):
                raise OSError(errno.EIO, "Input/output error")
            future.set_result(result)
        except OSError as error:
            future.set_exception(error)
        return future


class Link:
    """The driver, with the capabilities of a real one. It notes what passes."""

    telecontrol = afrr_problem = None

    def __init__(self, device, capabilities):
        self.capabilities, self._device = capabilities, device
        self.alive, self.reading, self.command, self.taken = True, None, None, False

    async def read(self):
        self.reading, self.command, self.taken = None, None, False
        self.reading = self._device.read()
        return self.reading

    async def write(self, command):
        self.command = command
        self._device.write(command)
        self.taken = True

    async def release(self):
        if not self.alive:
            raise DeviceError("the process is dead")
        self._device.inverter.setpoint_mw = 0.0
        self._device.inverter.drive()

    async def close(self):
        pass


class LocalSolver(Solver):
    """With no deadline, which would make a plan depend on the machine's speed."""

    def __init__(self, config, meanwhile):
        super().__init__(config)
        self._planner, self._meanwhile = None, meanwhile

    async def start(self):
        self._planner = self._planner or build_planner(self._config)

    async def plan(self, problem):
        if problem.at_a_gate:
            await self._meanwhile()
        try:
            return self._planner.plan(problem, lambda: 1e6)
        except PlanError as error:
            raise NoPlan(Outcome.NO_SOLUTION, str(error)) from None


class Disturbed:
    """A signal with something added to it for some spans of time."""

    def __init__(self, signal, digits):
        self._signal, self._digits, self.spans = signal, digits, []

    def window(self, start_s, seconds):
        values = self._signal.window(start_s, seconds)
        for from_s, until_s, added in self.spans:
            if from_s < start_s + seconds and start_s < until_s:
                at_s = start_s + np.arange(seconds)
                values = values + added * ((from_s <= at_s) & (at_s < until_s))
        return values.round(self._digits)
