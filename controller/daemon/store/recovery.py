"""Work out at the start what the daemon knows, whatever happened to it last time."""

import copy
import logging
import sqlite3
from dataclasses import replace

from controller.config import Config
from controller.core.memory import Memory
from controller.daemon.store.database import Changes, Entry, Store, Stored
from controller.daemon.store.folder import StateFolder
from controller.daemon.store.format import StoreDamaged
from controller.daemon.trader.outbox import Outbox
from controller.errors import RunError
from controller.margins.adaptive import AdaptiveState
from controller.market.calendar import Product

log = logging.getLogger(__name__)


def open_store(config: Config, folder: StateFolder, now_s: float) -> tuple[Store, Stored]:
    """Call with the folder locked. A damaged store is kept aside, and a new one takes its place."""
    try:
        Outbox(folder.outbox).remove_drafts()
        try:
            return _load(config, folder, now_s)
        except StoreDamaged as damage:
            log.error("the store is damaged (%s); it is kept as %s", damage, folder.set_store_aside(now_s))
            return _load(config, folder, now_s)
    except (OSError, sqlite3.Error, StoreDamaged) as error:
        raise RunError(
            f"cannot open {folder.store}: {error}; check the disk's free space and the folder's permissions"
        ) from None


def _load(config: Config, folder: StateFolder, now_s: float) -> tuple[Store, Stored]:
    store = Store(folder.store, config.store.retention_days)
    try:
        stored = store.load()
        # Bid files that the store knows nothing of mean that it was lost, or that it is an old backup.
        unknown = Outbox(folder.outbox).read_back(without=store.live_batches())
        lost = sorted((entry for entry in unknown if entry.bid.end_s > now_s), key=lambda e: e.bid.start_s)
        if lost:
            folder.mark_damaged()
            log.error("%d bid(s) were missing from the store, and are read back from the outbox", len(lost))
        if lost or stored.memory is None:
            store.save(_mended(config, stored, lost, folder.damaged, now_s))
            stored = store.load()
    except BaseException:
        store.close()
        raise
    return store, stored


def _mended(config: Config, stored: Stored, lost: list[Entry], damaged: bool, now_s: float) -> Changes:
    """A memory where there is none, and the lost bids, which may have been awarded."""
    # What was learned about the BMS went with a damaged store, so the margin starts again from its widest.
    margin = config.margin.cap if damaged else config.margin.initial
    memory = stored.memory or Memory(first_start_s=now_s, adaptive=AdaptiveState(margin))
    auctions = list(dict.fromkeys(entry.batch for entry in lost if entry.bid.product is not Product.INTRADAY))
    memory.auctions_done += auctions
    if stored.before_shadow:
        stored.before_shadow.auctions_done += auctions
    if config.market.awards == "accept":
        lost = [replace(entry, bid=replace(entry.bid, awarded_mw=entry.bid.power_mw)) for entry in lost]
    return Changes(now_s=now_s, memory=memory, before_shadow=stored.before_shadow, placed=lost)


def switch_shadow(stored: Stored, shadow: bool, now_s: float) -> list[str]:
    """Enter or leave shadow mode. Returns the ids of the bids that this drops.

    Nobody traded on a shadow run, so going live keeps only what it learned and what the operator said.
    """
    assert stored.memory
    before = stored.before_shadow
    if shadow:
        stored.before_shadow = before or copy.deepcopy(stored.memory)
    if shadow or before is None:
        return []
    dropped = [entry.bid.id for entry in stored.entries if entry.shadow]
    stored.entries = [entry for entry in stored.entries if not entry.shadow]
    stored.memory = replace(
        stored.memory,
        first_start_s=now_s,
        auctions_done=before.auctions_done,
        revenue=before.revenue,
        compliance=before.compliance,
    )
    stored.plan = stored.before_shadow = None
    log.info("shadow mode has ended; its %d bid(s) and its revenue are dropped", len(dropped))
    return dropped
