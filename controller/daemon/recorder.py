"""Keeps each tick in memory, and hands the rows to a thread of their own in batches. The tick never waits for it."""

import asyncio
import logging
from collections import deque
from concurrent.futures import Executor, Future
from pathlib import Path

from controller.config.reserves import Product
from controller.core.core import Core
from controller.record.folder import RecordFolder
from controller.record.format import PRODUCTS, STATES, Decimals, Row
from drivers.contract import Command

log = logging.getLogger(__name__)

BATCH_S = 30
"""A power cut loses this much, and the time that a write takes."""
BACKLOG_ROWS = 7200
"""While the disk fails, the newest rows wait in memory."""
CLOSING_S = 5
_PRODUCTS = tuple(map(Product, PRODUCTS))


class Recorder:
    def __init__(self, core: Core, path: Path, thread: Executor) -> None:
        battery = core.config.battery
        self._core, self._folder = core, RecordFolder(path)
        self._decimals = Decimals.of(battery.power_mw, battery.energy_mwh)
        self._thread = thread
        self._rows: deque[Row] = deque()
        self._writing: tuple[Future[None], list[Row]] | None = None
        self._handed_s = core.now_s
        self.error: str | None = None
        self.lost_rows = 0

    def add(self, in_force: Command | None) -> None:
        """Call once a tick, with the command that the device took."""
        now_s = self._core.now_s
        self._rows.append(row_of(self._core, in_force))
        self._collect()
        while len(self._rows) > BACKLOG_ROWS:
            self._rows.popleft()
            self.lost_rows += 1
        if not 0 <= now_s - self._handed_s < BATCH_S:
            if self._writing:
                self.error = f"the disk has not answered for {BATCH_S} s, so the record waits in memory"
            else:
                self._hand_over()

    async def settle(self) -> None:
        """Wait a little for the write that is under way."""
        if self._writing:
            waiting = asyncio.wrap_future(self._writing[0])
            # `_collect` reports the error, so asyncio need not.
            waiting.add_done_callback(lambda done: done.exception())
            await asyncio.wait([waiting], timeout=CLOSING_S)
            self._collect()

    async def close(self) -> None:
        await self.settle()
        if self._rows and not self._writing:
            self._hand_over()
            await self.settle()
        if self._rows or self._writing:
            log.warning("the last ticks are missing from the record: %s", self.error or "the disk hangs")
        self._thread.shutdown(wait=False)

    def _hand_over(self) -> None:
        rows, keep_days = list(self._rows), self._core.config.store.record_days
        self._rows.clear()
        self._handed_s = self._core.now_s
        self._writing = self._thread.submit(self._folder.append, rows, self._decimals, keep_days), rows

    def _collect(self) -> None:
        if self._writing and self._writing[0].done():
            (future, rows), self._writing = self._writing, None
            try:
                future.result()
                self.error = None
            except OSError as error:
                self.error = f"cannot write the record in {self._folder.path}: {error.strerror or error}"
                self._rows.extendleft(reversed(rows))


def row_of(core: Core, in_force: Command | None) -> Row:
    snapshot, dispatch, sure = core.snapshot, core.dispatcher.last, core.available.worst
    # In shadow mode the device takes no command, whatever the core has decided.
    command = None if core.config.control.shadow else in_force
    charge_mwh, discharge_mwh = (max(energy.amount, 0.0) for energy in sure) if sure else (None, None)
    row: list[float | None] = [
        snapshot.now_s,
        snapshot.frequency_hz,
        snapshot.power_mw,
        dispatch.scheduled_mw if command else None,
        command.power_mw if command else None,
        snapshot.soc,
        discharge_mwh,
        charge_mwh,
        snapshot.charge_limit_mw,
        snapshot.discharge_limit_mw,
        snapshot.cell_max_v,
        snapshot.cell_min_v,
    ]
    for product in _PRODUCTS:
        if sold_mw := core.trading.ledger.position_mw(product, snapshot.now_s):
            standing = core.compliance.standings.get(product)
            row += (
                sold_mw,
                dispatch.held_mw.get(product, 0.0) if command else None,
                dispatch.called_mw.get(product),
                STATES.index(standing.state) if standing else None,
            )
        else:
            row += 0.0, 0.0, 0.0, None
    return row
