"""Put a daemon together, and take it apart in the order that is safe."""

import logging
from collections.abc import AsyncIterator, Callable
from concurrent.futures import Executor
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager

from controller.config import Config
from controller.core.core import Core
from controller.daemon.background import Disk, own_thread
from controller.daemon.clock import CheckedClock, Clock
from controller.daemon.device import Device
from controller.daemon.operator.server import serve_control
from controller.daemon.recorder import Recorder
from controller.daemon.solver.planning import Replanning
from controller.daemon.solver.process import Solver
from controller.daemon.store.folder import StateFolder
from controller.daemon.store.recovery import open_store, switch_shadow
from controller.daemon.store.writer import StoreWriter
from controller.daemon.tick import Daemon
from controller.daemon.trader.bulletins import Bulletins
from controller.daemon.trader.inbox import Inbox
from controller.daemon.trader.intake import Intake
from controller.daemon.trader.outbox import Outbox
from controller.daemon.web.routes import serve_http
from controller.market.series import Prices

log = logging.getLogger(__name__)


@asynccontextmanager
async def open_daemon(
    config: Config,
    prices: Prices,
    clock: Clock,
    *,
    steady: Clock | None = None,
    token: str | None = None,
    solver: Solver | None = None,
) -> AsyncIterator[Daemon]:
    """The device is not spoken to before the first tick. Raises InputError or RunError.

    `steady` is a clock that cannot be set. A virtual `clock` needs none.
    """
    device, folder = Device(config), StateFolder(config.state_dir)

    @asynccontextmanager
    async def servers(daemon: Daemon) -> AsyncIterator[None]:
        async with serve_http(daemon, token) as daemon.url, serve_control(daemon, folder):
            yield

    async with assemble(
        device, prices, clock, steady or clock, solver or Solver(device.config), servers
    ) as daemon:
        yield daemon


@asynccontextmanager
async def assemble(
    device: Device,
    prices: Prices,
    wall: Clock,
    steady: Clock,
    solver: Solver,
    servers: Callable[[Daemon], AbstractAsyncContextManager[object]],
    thread: Callable[[str], Executor] = own_thread,
) -> AsyncIterator[Daemon]:
    """All that reaches outside the process is handed in, so that a simulation can stand in for it."""
    config = device.config
    folder = StateFolder(config.state_dir)
    # The way out runs from the bottom up: first the battery, then the jobs, then the store.
    async with AsyncExitStack() as stack:
        stack.enter_context(folder.locked())
        store, stored = open_store(config, folder, wall())
        clock = CheckedClock(wall, steady, stored.latest_s)
        disk = Disk(thread("disk"))
        stack.callback(disk.close, last=store.close)

        switch_shadow(stored, config.control.shadow, clock())
        core = Core(
            config,
            prices,
            clock(),
            memory=stored.memory,
            bids=stored.deals,
            quarters=stored.quarters,
            plan=stored.plan,
        )
        writer = StoreWriter(core, folder, disk, store, stored)
        del stored  # The core lets go of what grows old, and this would not.
        planning, intake = Replanning(core, solver, writer), Intake(core, writer)
        inbox = Inbox(folder.inbox, disk, intake, config.store.retention_days)
        bulletins = Bulletins(core, disk, Outbox(folder.outbox))
        recorder = Recorder(core, folder.record, thread("record"))
        daemon = Daemon(core, clock, device, writer, planning, intake, inbox, bulletins, recorder)

        stack.push_async_callback(writer.close)
        await stack.enter_async_context(servers(daemon))
        stack.push_async_callback(inbox.job.cancel)
        stack.push_async_callback(bulletins.job.cancel)
        stack.push_async_callback(solver.close)
        stack.push_async_callback(planning.job.cancel)
        stack.push_async_callback(recorder.close)
        stack.push_async_callback(device.close)
        for warning in (*config.warnings, *device.warnings):
            log.warning("%s", warning)
        yield daemon
