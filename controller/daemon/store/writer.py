"""Keep the store in step with the core, and let the trader see only what is stored.

- A bid is published after the transaction that holds it and its auction's `done` mark.
- A bid that could not be stored is taken back, and bidding is held until the store works again.
- A message from the trader is acknowledged, and acted on, after the transaction that holds it and its rebooking.
- One transaction runs at a time, and each takes the core as it is at that moment.
"""

import asyncio
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from controller.core.core import Core
from controller.daemon.background import Disk, Job
from controller.daemon.store.database import STORE_ERRORS, Changes, Entry, Store, Stored
from controller.daemon.store.folder import StateFolder
from controller.daemon.store.history import CapacityRow, History, Sample
from controller.daemon.store.journal import Episode, Journal
from controller.daemon.store.mirror import Mirror
from controller.daemon.trader.outbox import Outbox, batch_of
from controller.margins.estimation.excursion import Recalibration
from controller.market.deals import Bid, Deal
from controller.market.review import Change
from controller.market.settlement import Quarter
from drivers.errors import reason

log = logging.getLogger(__name__)

SAVE_S = 60
RETRY_S = 10
DAMAGED = (
    "the store was damaged or is a restored backup; check bids, awards and positions with the trader, "
    "check the declared outages, and then run `truesoc acknowledge`"
)


class NotStored(Exception):
    """The store failed, so nothing was changed. Trying again later may work."""


@dataclass
class _Undo:
    """A write that failed late may have reached the disk after all. The next one puts this back."""

    dropped: list[str] = field(default_factory=list)
    deals: list[Deal] = field(default_factory=list)
    quarters: list[Quarter] = field(default_factory=list)


class StoreWriter:
    def __init__(self, core: Core, folder: StateFolder, disk: Disk, store: Store, stored: Stored) -> None:
        self.store = store
        self.history = History(stored.samples, stored.recalibrations)
        self.journal = Journal()
        self.saving = Job(self.save)
        self.turn = asyncio.Lock()
        self.damaged = folder.damaged
        self.store_error: str | None = None
        self.outbox_error: str | None = None
        self.store_failures = 0
        self.unstored: dict[str, Entry] = {}

        self._core, self._folder, self._disk = core, folder, disk
        self._outbox = Outbox(folder.outbox)
        self._before_shadow, self._stored_plan = stored.before_shadow, stored.plan
        self._tried_s: float | None = None
        self._verdicts: object = None
        self._undo = _Undo()
        self._unfiled: dict[str, list[Bid]] = {}
        self._expired: list[str] = []
        self._mirror: Mirror | None = None
        self._written_mirror: Mirror | None = None
        self._queue_files(stored.unfiled)
        self._hold_bidding()
        if (booked_s := core.memory.booked_s) is not None and booked_s < core.now_s:
            self.journal.add(Episode("down", "down", booked_s, core.now_s, seconds=core.now_s - booked_s))

    @property
    def published(self) -> list[Bid]:
        return [bid for key, bid in self._core.trading.ledger.bids.items() if key not in self.unstored]

    def place(self, bids: Sequence[Bid]) -> None:
        """Take what the core has just bid. Call it before anything else can run."""
        calendar = self._core.trading.auctions.calendar
        self.unstored |= {bid.id: Entry(bid, batch_of(bid, calendar)) for bid in bids}
        if bids:
            self.saving.start()

    def save_if_due(self) -> None:
        period_s = RETRY_S if self.store_error or self.outbox_error else SAVE_S
        verdicts = self._core.memory.verdicts.gist
        if (
            self._tried_s is None
            or abs(self._core.now_s - self._tried_s) >= period_s
            or verdicts != self._verdicts
        ):
            self._tried_s, self._verdicts = self._core.now_s, verdicts
            self.saving.start()

    async def save(self) -> bool:
        """Store the core's state, and publish the new bids. Returns whether the store took it."""
        async with self.turn:
            stored = await self._commit()
            await self._write_files()
            if stored and self._written_mirror and not self._core.memory.mirrored:
                self._core.memory.mirrored = True
                stored = await self._commit()
        return stored

    async def find(self, keys: Sequence[str]) -> Mapping[str, Deal]:
        """Deals that the ledger has forgotten. Call with `turn` held. Raises NotStored."""
        if self.store_error and not await self._commit():
            raise NotStored(self.store_error)
        try:
            return await self._disk.call(self.store.find, keys) if keys else {}
        except STORE_ERRORS as error:
            raise NotStored(f"cannot read {self._folder.store}: {reason(error)}") from None

    async def take(self, changes: Sequence[Change]) -> list[Quarter]:
        """Store what a message changes, and then act on it. Call with `turn` held. Raises NotStored.

        Returns the quarter hours of these deals that the store has.
        """
        begun_s = self._core.trading.accounts.touched_s(changes, self._core.now_s)
        try:
            quarters = await self._disk.call(self.store.quarters, begun_s) if begun_s else []
        except STORE_ERRORS as error:
            raise NotStored(f"cannot read {self._folder.store}: {reason(error)}") from None
        self._core.memory.serial += 1
        if not await self._commit(changes, quarters):
            raise NotStored(self.store_error)
        self._core.take(changes, quarters)
        self.saving.start()
        return quarters

    async def acknowledge_damage(self) -> None:
        """Raises OSError."""
        await self._disk.call(self._folder.clear_damage)
        self.damaged = False
        self._hold_bidding()

    async def close(self) -> None:
        await self.saving.finished()
        if not await self.save():
            log.error("the last state is lost: %s", self.store_error)

    async def _commit(self, changes: Sequence[Change] = (), stored: Sequence[Quarter] = ()) -> bool:
        core, trading, undo = self._core, self._core.trading, self._undo
        placed, decided, rows = (
            list(self.unstored.values()),
            list(trading.decided),
            list(self.history.unsaved),
        )
        memory, before_shadow = core.remember(), self._before_shadow.copy() if self._before_shadow else None
        mark, quarters = trading.accounts.unsaved()
        rebooked = [(old.copy(), new.copy()) for old, new in trading.accounts.rebooked(changes, stored)]
        for before, after in rebooked:
            memory.revenue.add(after.revenue, less=before.revenue)
            if before_shadow and not after.shadow:
                before_shadow.revenue.add(after.revenue, less=before.revenue)
        transaction = Changes(
            now_s=core.now_s,
            memory=memory,
            before_shadow=before_shadow,
            plan=None if core.planning.plan is self._stored_plan else core.planning.plan,
            dropped=tuple(undo.dropped),
            placed=placed,
            amended=[*undo.deals, *decided, *(change.after for change in changes)],
            quarters=[*undo.quarters, *quarters, *(after for _, after in rebooked)],
            samples=[row for row in rows if isinstance(row, Sample)],
            recalibrations=[row for row in rows if isinstance(row, Recalibration)],
            capacities=[row for row in rows if isinstance(row, CapacityRow)],
            spans=self.journal.unsaved(),
        )
        try:
            self._expired += await self._disk.call(self.store.save, transaction)
        except STORE_ERRORS as error:
            self.store_failures += 1
            self.store_error = f"cannot write {self._folder.store}: {reason(error)}"
            undo.dropped += [change.after.key for change in changes if change.before is None]
            undo.deals += [change.before for change in changes if change.before]
            undo.quarters += [before for before, _ in rebooked]
            self._take_back()
        else:
            self.store_error, self._undo, self._mirror = None, _Undo(), Mirror.of(memory)
            self._before_shadow, self._stored_plan = before_shadow, transaction.plan or self._stored_plan
            trading.accounts.saved(mark)
            for _ in decided:
                trading.decided.popleft()
            self.history.saved(rows)
            self.journal.saved(transaction.spans)
            self._publish(placed)
        self._hold_bidding()
        return self.store_error is None

    def _take_back(self) -> None:
        if self.unstored:
            log.error("%d bid(s) could not be stored, and are taken back unseen", len(self.unstored))
            self._core.trading.auctions.withdraw(entry.bid for entry in self.unstored.values())
            self._core.planning.request("store")
            self._undo.dropped += self.unstored
            self.unstored = {}

    def _publish(self, entries: Sequence[Entry]) -> None:
        for entry in entries:
            del self.unstored[entry.bid.id]
        self._queue_files(entries)
        for batch in dict.fromkeys(entry.batch for entry in entries):
            count = sum(entry.batch == batch for entry in entries)
            log.info("%s: %d %s(s) published", batch, count, "shadow bid" if entries[0].bid.shadow else "bid")

    def _queue_files(self, entries: Sequence[Entry]) -> None:
        for entry in entries:
            if not entry.bid.shadow:
                self._unfiled.setdefault(entry.batch, []).append(entry.bid)

    async def _write_files(self) -> None:
        try:
            if (mirror := self._mirror) and mirror != self._written_mirror:
                await self._disk.call(mirror.write, self._folder.mirror)
                self._written_mirror = mirror
            for batch, bids in list(self._unfiled.items()):
                await self._disk.call(
                    self._outbox.write, batch, bids, self._core.trading.prices.prices.synthetic
                )
                await self._disk.call(self.store.mark_filed, batch)
                del self._unfiled[batch]
            if self._expired:
                await self._disk.call(self._outbox.remove, self._expired)
        except STORE_ERRORS as error:
            self.outbox_error = f"cannot write the files in {self._folder.path}: {reason(error)}"
        else:
            self.outbox_error, self._expired = None, []

    def _hold_bidding(self) -> None:
        self._core.trading.suspended = DAMAGED if self.damaged else self.store_error
