"""Give what an audit has learned to a daemon that has not bid yet."""

import copy
import sqlite3
from contextlib import closing

from controller.audit.result import Audit
from controller.config import Config
from controller.daemon.store.database import Changes
from controller.daemon.store.folder import StateFolder
from controller.daemon.store.recovery import open_store
from controller.errors import InputError, RunError
from controller.margins.estimation.baseline import BaselineState


def check_is_new(config: Config) -> None:
    """Only reads, so that a store which is refused stays as it is, byte for byte."""
    folder = StateFolder(config.state_dir)
    mend = "it is left as it is. Hand over to a new state_dir"
    try:
        bids = any(folder.outbox.glob("[!.]*"))
        if folder.store.exists():
            with closing(sqlite3.connect(f"{folder.store.resolve().as_uri()}?mode=ro", uri=True)) as database:
                bids |= database.execute("SELECT 1 FROM bids LIMIT 1").fetchone() is not None
    except (OSError, sqlite3.Error) as error:
        raise InputError(f"cannot tell if {folder.store} has bids ({error}), so {mend}") from None
    if bids or folder.damaged:
        raise InputError(
            f"the daemon in {folder.path} {'has bids' if bids else 'has lost its store'}, so {mend}"
        )


def hand_over(audit: Audit, config: Config, now_s: float) -> None:
    """The daemon takes the time since the log's end for a gap, and widens its margin for that by itself."""
    learned = copy.deepcopy(audit.replay.memory.estimator)
    learned.excursion = None
    if audit.log.is_dc:  # The daemon's meter sees the converter's losses too, so it has to fit them afresh.
        learned.baseline, learned.capacity.settled_scale = BaselineState(), None
    folder = StateFolder(config.state_dir)
    with folder.locked():
        check_is_new(config)
        store, stored = open_store(config, folder, now_s)
        with closing(store):
            assert stored.memory
            stored.memory.estimator = learned
            changes = Changes(
                now_s=now_s,
                memory=stored.memory,
                before_shadow=stored.before_shadow,
                recalibrations=[correction.found for correction in audit.corrections],
            )
            try:
                store.save(changes)
            except (OSError, sqlite3.Error) as error:
                raise RunError(f"cannot write {folder.store}: {error}") from None
