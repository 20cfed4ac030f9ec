"""Work out at the start what the daemon knows, whatever happened to it last time."""

import logging
from dataclasses import replace

from controller.config import Config
from controller.core.memory import Memory
from controller.daemon.store.database import STORE_ERRORS, Changes, Entry, Store, Stored
from controller.daemon.store.folder import StateFolder
from controller.daemon.store.format import StoreDamaged
from controller.daemon.store.mirror import Mirror
from controller.daemon.store.salvage import salvage
from controller.daemon.trader.outbox import Outbox, batch_of
from controller.errors import RunError
from controller.margins.paper import AdaptiveState
from controller.market.calendar import Calendar, Product
from controller.market.deals import Bid, is_shadow

log = logging.getLogger(__name__)


def open_store(config: Config, folder: StateFolder, now_s: float) -> tuple[Store, Stored]:
    """Call with the folder locked. A damaged store is kept aside, and a new one gets all that is sound in it."""
    try:
        Outbox(folder.outbox).remove_drafts()
        try:
            return _load(config, folder, now_s)
        except StoreDamaged as damage:
            marked, aside = folder.damaged, folder.set_store_aside(now_s)
            log.error("the store is damaged (%s); it is kept as %s", damage, aside)
            if salvage(aside, folder.store) and not marked:
                folder.clear_damage()
            try:
                return _load(config, folder, now_s, salvaged=True)
            except StoreDamaged as error:
                log.error("what was left of it is of no use (%s), so the new store is empty", error)
                folder.mark_damaged()
                folder.store.unlink()
                return _load(config, folder, now_s)
    except STORE_ERRORS as error:
        raise RunError(
            f"cannot open {folder.store}: {error}; check the disk's free space and the folder's permissions"
        ) from None


def _load(config: Config, folder: StateFolder, now_s: float, salvaged: bool = False) -> tuple[Store, Stored]:
    store = Store(folder.store, config.store.retention_days, config.store.statement_days)
    try:
        stored, mirror = store.load(now_s, salvaged=salvaged), Mirror.read(folder.mirror)
        # Bid files that the store knows nothing of mean that it was lost, or that it is an old backup.
        filed = list(Outbox(folder.outbox).read_back(without=() if salvaged else store.live_batches()))
        known = store.find(entry.bid.key for entry in filed) if salvaged else {}
        lost = [entry for entry in filed if entry.bid.key not in known]
        if behind := _why_behind(stored, mirror, [entry for entry in lost if entry.bid.end_s > now_s]):
            folder.mark_damaged()
            log.error("the store may lack what happened last: %s", behind)
        if behind or lost or salvaged or stored.memory is None:
            store.save(_mended(config, stored, mirror, lost, folder.damaged, now_s))
            stored = store.load(now_s)
    except BaseException:
        store.close()
        raise
    return store, stored


def _why_behind(stored: Stored, mirror: Mirror | None, lost: list[Entry]) -> str | None:
    memory = stored.memory
    if lost:
        return f"{len(lost)} bid(s) were missing from it, and are read back from the outbox"
    if mirror and mirror.serial > (memory.serial if memory else 0):
        return "instructions or messages from the trader have been taken since it was written"
    if stored.is_backup:
        return "it is a restored backup"
    if memory and memory.mirrored and mirror is None:
        return "orders.json is missing or cannot be read, so nothing shows that the store is the latest"
    return None


def _mended(
    config: Config, stored: Stored, mirror: Mirror | None, lost: list[Entry], damaged: bool, now_s: float
) -> Changes:
    """A memory where there is none, the last instructions, and the lost bids, which may have been awarded."""
    # What was learned about the BMS went with a damaged store, so the margin starts again from its widest.
    margin = config.margin.cap if damaged else config.margin.initial
    memory = stored.memory or Memory(first_start_s=now_s, adaptive=AdaptiveState(margin))
    if mirror and mirror.serial >= memory.serial:
        mirror.put_into(memory)
    if damaged:
        memory.restored_s, memory.mirrored = now_s, False
    lost.sort(key=lambda entry: entry.bid.start_s)
    calendar = Calendar(config.market)
    # A memory that is new does not know for which auctions the bids that are left were made.
    bids = [*(() if stored.memory else stored.deals), *(entry.bid for entry in lost)]
    auctioned = (bid for bid in bids if isinstance(bid, Bid) and bid.product is not Product.INTRADAY)
    auctions = list(dict.fromkeys(batch_of(bid, calendar) for bid in auctioned if not bid.shadow))
    memory.auctions_done += auctions
    if stored.before_shadow:
        stored.before_shadow.auctions_done += auctions
    return Changes(now_s=now_s, memory=memory, before_shadow=stored.before_shadow, placed=lost)


def switch_shadow(stored: Stored, shadow: bool, now_s: float) -> None:
    """Enter or leave shadow mode.

    Nobody traded on a shadow run, so going live keeps only what it learned and what the operator said. If truesoc
    was live before, the time in between is booked as downtime.
    """
    assert stored.memory
    before = stored.before_shadow
    if shadow:
        stored.before_shadow = before or stored.memory.copy()
    if shadow or before is None:
        return
    # The meter will tell the cycles of the time in between.
    counted = before if before.meter else stored.memory
    shadow_bids = sum(map(is_shadow, stored.deals))
    stored.deals = [deal for deal in stored.deals if not is_shadow(deal)]
    stored.memory = replace(
        stored.memory,
        first_start_s=now_s,
        auctions_done=before.auctions_done,
        cuts=before.cuts,
        revenue=before.revenue,
        booked_s=before.booked_s,
        meter=before.meter,
        discharged_mwh=counted.discharged_mwh,
        counted_since_s=counted.counted_since_s,
        jump_s=before.jump_s,
        compliance=before.compliance,
        took_control=False,
    )
    stored.plan = stored.before_shadow = None
    log.info("shadow mode has ended; its %d bid(s) and its revenue are dropped", shadow_bids)
