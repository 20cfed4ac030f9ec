"""Carry all that can be trusted from a damaged store into a new one, so that damage costs only what it hit."""

import contextlib
import logging
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from controller.daemon.store.format import (
    StoreDamaged,
    check_header,
    connect,
    damage,
    decode_deal,
    lenient,
    verified,
)
from controller.daemon.store.migrations import MIGRATIONS
from controller.errors import InputError

log = logging.getLogger(__name__)

VITAL = "state", "deals"
"""Without one of these rows the site may owe what it does not know of. The others only tell of the past."""
TABLES = *VITAL, "quarters", "spans", "history", "recalibrations", "capacities"
MOST_SKIPS = 64
"""Past an unreadable page the rows are looked for again, each time twice as far on."""


def salvage(damaged: Path, file: Path) -> bool:
    """Returns whether the memory and every deal came through."""
    with contextlib.closing(connect(file)) as new:
        try:
            if check_header(damaged) != len(MIGRATIONS):
                return False
            with (
                contextlib.closing(sqlite3.connect(f"{damaged.resolve().as_uri()}?mode=ro", uri=True)) as old,
                new,
            ):
                whole = {table: _copy(lenient(old), new, table) for table in TABLES}
        except (StoreDamaged, InputError):
            return False
    if lacking := [table for table in TABLES if not whole[table]]:
        log.error("the new store has all that could be read, and may lack some of: %s", ", ".join(lacking))
    return all(whole[table] for table in VITAL)


def _copy(old: sqlite3.Connection, new: sqlite3.Connection, table: str) -> bool:
    copied = 0
    for row in _rows(old, table):
        with contextlib.suppress(StoreDamaged, sqlite3.IntegrityError), damage():
            _verify(table, row)
            new.execute(f"INSERT INTO {table} VALUES ({', '.join('?' * len(row))})", row)
            copied += 1
    # SQLite counts in an index, which also knows of rows that the table has lost without a trace.
    with contextlib.suppress(StoreDamaged), damage():
        return bool(copied == old.execute(f"SELECT count(*) FROM {table}").fetchone()[0])
    return False


def _rows(old: sqlite3.Connection, table: str) -> Iterator[list[Any]]:
    query, after, skip = f"SELECT rowid, * FROM {table} WHERE rowid > ? ORDER BY rowid", 0, 1
    for _ in range(MOST_SKIPS):
        with contextlib.suppress(StoreDamaged), damage():
            for rowid, *row in old.execute(query, (after,)):
                after, skip = rowid, 1
                yield row
            return
        after, skip = after + skip, min(2 * skip, 1 << 32)


def _verify(table: str, row: list[Any]) -> None:
    """A damaged quarter hour is copied as it is, so that a statement can name it."""
    if table == "state":
        verified(*row[1:])
    elif table == "deals":
        deal = decode_deal(row[0], *row[-2:])
        if (deal.key, deal.start_s, deal.end_s) != (row[0], *row[2:4]):
            raise StoreDamaged("a deal differs from its columns")
