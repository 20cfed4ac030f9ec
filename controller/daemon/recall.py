"""Work out at the start what the daemon knows, whatever happened to it last time."""

import copy
import logging
import sqlite3
from dataclasses import replace

from controller.config import Config
from controller.core.memory import Memory
from controller.daemon.folder import StateFolder
from controller.daemon.outbox import Outbox
from controller.daemon.store import Changes, Store, Stored
from controller.daemon.store_format import StoreDamaged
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
        if (stored := store.load()).memory is None:
            store.save(_first_changes(config, folder, now_s))
            stored = store.load()
    except BaseException:
        store.close()
        raise
    return store, stored


def _first_changes(config: Config, folder: StateFolder, now_s: float) -> Changes:
    """Bid files beside an empty store mean that a store was lost. Their bids may have been awarded."""
    entries = sorted(Outbox(folder.outbox).read_back(), key=lambda entry: entry.bid.start_s)
    live = [entry for entry in entries if entry.bid.end_s > now_s]
    if live:
        folder.mark_damaged()
        log.warning("%d bid(s) were read back from %s; their awards are not known", len(live), folder.outbox)
    if config.market.awards == "accept":
        live = [replace(entry, bid=replace(entry.bid, awarded_mw=entry.bid.power_mw)) for entry in live]
    auctions = dict.fromkeys(entry.batch for entry in live if entry.bid.product is not Product.INTRADAY)
    # What was learned about the BMS is lost with the store, so the margin starts again from its widest.
    margin = config.margin.cap if folder.damaged else config.margin.initial
    memory = Memory(first_start_s=now_s, adaptive=AdaptiveState(margin), auctions_done=list(auctions))
    return Changes(now_s=now_s, memory=memory, placed=live)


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
