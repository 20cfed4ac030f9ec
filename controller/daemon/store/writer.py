"""Keep the store in step with the core, and let the trader see only what is stored.

- A bid is published after the transaction that holds it and its auction's `done` mark.
- A bid that could not be stored is taken back, and bidding is held until the store works again.
- An award is acknowledged, and acted on, after the transaction that holds it.
- One transaction runs at a time, and each takes the core as it is at that moment.
"""

import asyncio
import logging
import sqlite3
from collections.abc import Sequence

from controller.core.core import Core
from controller.daemon.background import Disk, Job
from controller.daemon.store.database import Changes, Entry, Store, Stored
from controller.daemon.store.folder import StateFolder
from controller.daemon.store.history import History, Sample
from controller.daemon.trader.awards import parse_awards
from controller.daemon.trader.outbox import Outbox, batch_of
from controller.margins.estimator import Recalibration
from controller.market.deals import Bid
from controller.market.review import Award, Refused, review
from controller.times import HOUR_S
from drivers.errors import reason

log = logging.getLogger(__name__)

SAVE_S = 60
RETRY_S = 10
DAMAGED = (
    "the store was damaged or lacked bids; check the bids with the trader, then run `truesoc acknowledge`"
)


class NotStored(Exception):
    """The store failed, so nothing was changed. Trying again later may work."""


class StoreWriter:
    def __init__(
        self, core: Core, folder: StateFolder, disk: Disk, store: Store, stored: Stored, dropped: list[str]
    ) -> None:
        self.store = store
        self.history = History(stored.samples, stored.recalibrations)
        self.saving = Job(self.save)
        self.damaged = folder.damaged
        self.store_error: str | None = None
        self.outbox_error: str | None = None
        self.store_failures = self.awards_refused = 0
        self.shadow_ids = {entry.bid.id for entry in stored.entries if entry.shadow}

        self._core, self._folder, self._disk = core, folder, disk
        self._outbox = Outbox(folder.outbox)
        self._turn = asyncio.Lock()
        self._before_shadow, self._stored_plan = stored.before_shadow, stored.plan
        self._tried_s: float | None = None
        self._dropped = dropped
        self._unstored: dict[str, Entry] = {}
        self._unfiled: dict[str, list[Bid]] = {}
        self._expired: list[str] = []
        self._refused: tuple[float, str] | None = None
        self._queue_files(stored.entries)
        self._hold_bidding()

    @property
    def published(self) -> list[Bid]:
        return [bid for key, bid in self._core.trading.ledger.bids.items() if key not in self._unstored]

    @property
    def refusal(self) -> str | None:
        """Why awards were refused, for an hour or until some are taken."""
        recent = self._refused and abs(self._core.now_s - self._refused[0]) < HOUR_S
        return self._refused[1] if self._refused and recent else None

    def place(self, bids: Sequence[Bid]) -> None:
        """Take what the core has just bid. Call it before anything else can run."""
        calendar, shadow = self._core.trading.auctions.calendar, self._core.config.control.shadow
        self._unstored |= {bid.id: Entry(bid, batch_of(bid, calendar), shadow) for bid in bids}
        if bids:
            self.saving.start()

    def save_if_due(self) -> None:
        period_s = RETRY_S if self.store_error or self.outbox_error else SAVE_S
        if self._tried_s is None or abs(self._core.now_s - self._tried_s) >= period_s:
            self._tried_s = self._core.now_s
            self.saving.start()

    async def save(self) -> bool:
        """Store the core's state, and publish the new bids. Returns whether the store took it."""
        async with self._turn:
            stored = await self._commit()
            await self._write_files()
        return stored

    async def award(self, raw: bytes, sender: str) -> list[Bid]:
        """Take a message from the trader, whole or not at all. Returns the bids that it changed, durably.

        Raises Refused or NotStored.
        """
        try:
            # A caller that goes away must not leave the store ahead of the core.
            return await asyncio.shield(self._award(parse_awards(raw)))
        except Refused as error:
            log.warning("awards from %s are refused: %s", sender, error)
            self.awards_refused += 1
            self._refused = self._core.now_s, f"{sender}: {error}"
            raise

    async def acknowledge_damage(self) -> None:
        """Raises OSError."""
        await self._disk.call(self._folder.clear_damage)
        self.damaged = False
        self._hold_bidding()

    async def close(self) -> None:
        await self.saving.finished()
        if not await self.save():
            log.error("the last state is lost: %s", self.store_error)

    async def _award(self, awards: Sequence[Award]) -> list[Bid]:
        async with self._turn:
            if unseen := [award.bid_id for award in awards if award.bid_id in self._unstored]:
                raise Refused(f"{unseen[0]!r} is not a bid of ours")
            changes = review(awards, self._core.trading.ledger.get, self._core.now_s)
            if not (awarded := [change.after for change in changes if isinstance(change.after, Bid)]):
                return []
            if not await self._commit(awarded):
                raise NotStored(self.store_error)
            self._core.take(changes)
            self._refused = None
        short = sum(bid.status != "awarded" for bid in awarded)
        log.info("awards for %s and on: %d taken, %d of them not in full", awarded[0].id, len(awarded), short)
        self.saving.start()
        return awarded

    async def _commit(self, awarded: Sequence[Bid] = ()) -> bool:
        core, placed, rows = self._core, list(self._unstored.values()), list(self.history.unsaved)
        changes = Changes(
            now_s=core.now_s,
            memory=core.remember(),
            before_shadow=self._before_shadow,
            plan=None if core.planning.plan is self._stored_plan else core.planning.plan,
            dropped=tuple(self._dropped),
            placed=placed,
            awarded=awarded,
            samples=[row for row in rows if isinstance(row, Sample)],
            recalibrations=[row for row in rows if isinstance(row, Recalibration)],
        )
        try:
            self._expired += await self._disk.call(self.store.save, changes)
        except (OSError, sqlite3.Error) as error:
            self.store_failures += 1
            self.store_error = f"cannot write {self._folder.store}: {reason(error)}"
            self._take_back()
        else:
            self.store_error, self._dropped, self._stored_plan = None, [], changes.plan or self._stored_plan
            self.history.saved(rows)
            self._publish(placed)
        self._hold_bidding()
        return self.store_error is None

    def _take_back(self) -> None:
        if self._unstored:
            log.error("%d bid(s) could not be stored, and are taken back unseen", len(self._unstored))
            self._core.trading.auctions.withdraw(entry.bid for entry in self._unstored.values())
            self._core.planning.request("store")
            # A write that failed late may have reached the disk after all.
            self._dropped += self._unstored
            self._unstored = {}

    def _publish(self, entries: Sequence[Entry]) -> None:
        for entry in entries:
            del self._unstored[entry.bid.id]
        self.shadow_ids |= {entry.bid.id for entry in entries if entry.shadow}
        self.shadow_ids &= self._core.trading.ledger.bids.keys()
        self._queue_files(entries)
        for batch in dict.fromkeys(entry.batch for entry in entries):
            count = sum(entry.batch == batch for entry in entries)
            log.info("%s: %d %s(s) published", batch, count, "shadow bid" if entries[0].shadow else "bid")

    def _queue_files(self, entries: Sequence[Entry]) -> None:
        for entry in entries:
            if not (entry.filed or entry.shadow):
                self._unfiled.setdefault(entry.batch, []).append(entry.bid)

    async def _write_files(self) -> None:
        try:
            for batch, bids in list(self._unfiled.items()):
                await self._disk.call(
                    self._outbox.write, batch, bids, self._core.trading.prices.prices.synthetic
                )
                await self._disk.call(self.store.mark_filed, batch)
                del self._unfiled[batch]
            if self._expired:
                await self._disk.call(self._outbox.remove, self._expired)
        except (OSError, sqlite3.Error) as error:
            self.outbox_error = f"cannot write the bid files in {self._folder.outbox}: {reason(error)}"
        else:
            self.outbox_error, self._expired = None, []

    def _hold_bidding(self) -> None:
        self._core.trading.held = DAMAGED if self.damaged else self.store_error
