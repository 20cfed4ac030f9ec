"""The SQLite store. Every call blocks, so once the daemon ticks only its disk thread makes them."""

import contextlib
import logging
import sqlite3
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from controller.config.service import STATEMENT_DAYS
from controller.core.memory import Memory
from controller.daemon.store.format import (
    StoreDamaged,
    connect,
    damage,
    decode,
    decode_deal,
    decode_memory,
    decode_plan,
    decode_quarter,
    encode,
    encode_memory,
    encode_plan,
    readable,
    sealed,
    verified,
)
from controller.daemon.store.history import KEPT_HOURS, SAMPLE_S, CapacityRow, Sample
from controller.daemon.store.journal import Episode
from controller.margins.estimation.excursion import Recalibration
from controller.market.accounts import KEEP_QUARTERS
from controller.market.deals import QUARTER_S, Bid, Deal, is_shadow
from controller.market.ledger import KEEP_DEALS
from controller.market.settlement import Quarter
from controller.planning.plan import Plan
from controller.times import DAY_S, HOUR_S

log = logging.getLogger(__name__)

T = TypeVar("T")

NEWEST_BIDS = 500
"""Their files stay whatever their age, so that a wrong clock cannot erase commitments."""
RECALIBRATIONS_A_DAY = 24
SPANS_A_DAY = 200
UNFILED, FILED, NO_FILE = 0, 1, 2


@dataclass(frozen=True)
class Entry:
    bid: Bid
    batch: str
    """The bids of one auction share a file of this name. An intraday order has its own."""
    filed: bool = False


@dataclass(kw_only=True)
class Stored:
    memory: Memory | None = None
    before_shadow: Memory | None = None
    """The memory as it was when shadow mode began. None unless the last run was in shadow mode."""
    is_backup: bool = False
    """`truesoc backup` made this file, and no daemon has run on it yet."""
    plan: Plan | None = None
    deals: list[Deal] = field(default_factory=list)
    """All that are still to be delivered, and the latest of the others."""
    unfiled: list[Entry] = field(default_factory=list)
    quarters: list[Quarter] = field(default_factory=list)
    samples: list[Sample] = field(default_factory=list)
    recalibrations: list[Recalibration] = field(default_factory=list)

    @property
    def latest_s(self) -> float | None:
        """When the daemon last ran."""
        memory = self.memory
        return (memory and max(memory.booked_s or 0.0, memory.estimator.last_s or 0.0)) or None


@dataclass(frozen=True, kw_only=True)
class Changes:
    """One transaction, carried out in the order of these fields."""

    now_s: float
    memory: Memory
    before_shadow: Memory | None = None
    """None also drops whatever a shadow run has left."""
    plan: Plan | None = None
    """None leaves the stored one."""
    dropped: Sequence[str] = ()
    placed: Sequence[Entry] = ()
    amended: Sequence[Deal] = ()
    """Bids with a new award, and positions."""
    quarters: Sequence[Quarter] = ()
    samples: Sequence[Sample] = ()
    recalibrations: Sequence[Recalibration] = ()
    capacities: Sequence[CapacityRow] = ()
    spans: Sequence[Episode] = ()


class Store:
    def __init__(self, file: Path, retention_days: int, statement_days: int = STATEMENT_DAYS) -> None:
        """Raises StoreDamaged, or InputError for a newer format."""
        self._file, self._retention_s = file, retention_days * DAY_S
        # One day more, so that the oldest day is still whole.
        self._statement_days = max(statement_days, retention_days) + 1
        with damage():
            self._database = connect(file)
        self.size_bytes = file.stat().st_size

    def load(self, now_s: float = 0, *, salvaged: bool = False) -> Stored:
        """Raises StoreDamaged. A row that only tells of the past is left out if it is damaged."""
        with damage():
            run = self._database.execute
            state = {
                name: verified(text, crc) for name, text, crc in run("SELECT name, json, crc FROM state")
            }
            coming = run("SELECT count(*) FROM deals WHERE end_s > ?", (now_s,)).fetchone()[0]
            rows = run(
                "SELECT key, json, crc, batch, filed FROM deals ORDER BY end_s DESC, rowid DESC LIMIT ?",
                (coming + KEEP_DEALS,),
            ).fetchall()[::-1]
            if "memory" not in state and (state or rows) and not salvaged:
                raise StoreDamaged("the memory is missing")
            deals = [decode_deal(*row[:3]) for row in rows]
            quarters = run(
                "SELECT start_s, json, crc FROM quarters ORDER BY rowid DESC LIMIT ?", (KEEP_QUARTERS,)
            )
            return Stored(
                memory=decode_memory(state),
                before_shadow=decode(Memory, state["before_shadow"]) if "before_shadow" in state else None,
                is_backup="backup" in state,
                plan=decode_plan(state["plan"]) if "plan" in state else None,
                deals=deals,
                unfiled=[
                    Entry(deal, batch)
                    for deal, (*_, batch, filed) in zip(deals, rows, strict=True)
                    if isinstance(deal, Bid) and filed == UNFILED
                ],
                quarters=_sound("quarters", reversed(quarters.fetchall()), decode_quarter),
                samples=self._newest(Sample, "history", KEPT_HOURS * HOUR_S // SAMPLE_S),
                recalibrations=self._newest(Recalibration, "recalibrations", 100),
            )

    def find(self, keys: Iterable[str]) -> dict[str, Deal]:
        """Raises StoreDamaged."""
        with damage():
            query = "SELECT key, json, crc FROM deals WHERE key = ?"
            return {
                row[0]: decode_deal(*row) for key in keys for row in self._database.execute(query, (key,))
            }

    def quarters(self, starts_s: Collection[int]) -> list[Quarter]:
        """Raises StoreDamaged."""
        with damage():
            query = "SELECT start_s, json, crc FROM quarters WHERE start_s = ?"
            rows = [row for start_s in starts_s for row in self._database.execute(query, (start_s,))]
            return _sound("quarters", rows, decode_quarter)

    def live_batches(self) -> set[str]:
        with damage():
            return {batch for (batch,) in self._database.execute("SELECT batch FROM deals WHERE NOT shadow")}

    def save(self, changes: Changes) -> list[str]:
        """All or nothing, and durable on return. Returns the batches whose files have aged out."""
        with self._database:
            self._save_state(changes)
            self._save_deals(changes)
            self._save_quarters(changes)
            self._save_events(changes)
            expired = self._expire_files(changes.now_s) if changes.placed else []
        with contextlib.suppress(OSError):  # The transaction stands, whatever its size.
            self.size_bytes = self._file.stat().st_size
        return expired

    def mark_filed(self, batch: str) -> None:
        with self._database:
            self._database.execute("UPDATE deals SET filed = ? WHERE batch = ?", (FILED, batch))

    def close(self) -> None:
        self._database.close()

    def _save_state(self, changes: Changes) -> None:
        run, state = self._database.execute, encode_memory(changes.memory)
        if changes.plan:
            state["plan"] = encode_plan(changes.plan)
        if changes.before_shadow:
            state["before_shadow"] = encode(changes.before_shadow)
        elif run("DELETE FROM state WHERE name = 'before_shadow'").rowcount:
            run("DELETE FROM deals WHERE shadow")
            run("DELETE FROM quarters WHERE shadow")
        run("DELETE FROM state WHERE name = 'backup'")
        self._database.executemany(
            "INSERT INTO state VALUES (?, ?, ?) ON CONFLICT (name) "
            "DO UPDATE SET json = excluded.json, crc = excluded.crc WHERE json != excluded.json",
            [(name, *sealed(text)) for name, text in state.items()],
        )

    def _save_deals(self, changes: Changes) -> None:
        def columns(deal: Deal) -> tuple[object, ...]:
            changed_s = deal.versions[-1].received_s if deal.versions else None
            return deal.start_s, deal.end_s, changed_s, *sealed(encode(deal, terse=True)), deal.key

        run = self._database.executemany
        insert = (
            "REPLACE INTO deals (batch, shadow, filed, start_s, end_s, changed_s, json, crc, key) "
            "VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)"
        )
        run("DELETE FROM deals WHERE key = ?", [(key,) for key in changes.dropped])
        for new in changes.placed:
            filed = NO_FILE if is_shadow(new.bid) else new.filed
            self._database.execute(insert, (new.batch, is_shadow(new.bid), filed, *columns(new.bid)))
        run(insert, [("", False, NO_FILE, *columns(d)) for d in changes.amended if not isinstance(d, Bid)])
        run(
            "UPDATE deals SET start_s = ?, end_s = ?, changed_s = ?, json = ?, crc = ? WHERE key = ?",
            [columns(deal) for deal in changes.amended if isinstance(deal, Bid)],
        )

    def _save_quarters(self, changes: Changes) -> None:
        """Old ones leave by count, and take their deals along. So a wrong clock erases neither."""
        self._database.executemany(
            "INSERT INTO quarters VALUES (?, ?, ?, ?) "
            "ON CONFLICT (start_s, shadow) DO UPDATE SET json = excluded.json, crc = excluded.crc",
            [(q.start_s, q.shadow, *sealed(encode(q, terse=True))) for q in changes.quarters],
        )
        old = "FROM quarters WHERE rowid <= (SELECT max(rowid) FROM quarters) - ?"
        keep = (self._statement_days * DAY_S // QUARTER_S,)
        if (until_s := self._database.execute(f"SELECT max(+start_s) {old}", keep).fetchone()[0]) is not None:
            self._database.execute(f"DELETE {old}", keep)
            until_s = min(until_s, changes.now_s - self._statement_days * DAY_S)
            self._database.execute("DELETE FROM deals WHERE end_s <= ? AND filed = ?", (until_s, NO_FILE))

    def _save_events(self, changes: Changes) -> None:
        days = self._statement_days
        for rows, table, keep in (
            (changes.samples, "history", self._retention_s // SAMPLE_S),
            (changes.recalibrations, "recalibrations", days * RECALIBRATIONS_A_DAY),
            (changes.capacities, "capacities", days * 24),
        ):
            if values := [(row.at_s, encode(row)) for row in rows]:
                self._database.executemany(f"REPLACE INTO {table} VALUES (?, ?)", values)
                self._trim(table, keep)
        self._database.executemany(
            "INSERT INTO spans VALUES (?, ?, ?, ?, ?) "
            "ON CONFLICT (start_s, kind, name) DO UPDATE SET end_s = excluded.end_s, json = excluded.json",
            [(span.start_s, span.kind, span.name, span.end_s, encode(span)) for span in changes.spans],
        )
        self._trim("spans", days * SPANS_A_DAY)

    def _trim(self, table: str, keep: int) -> None:
        self._database.execute(
            f"DELETE FROM {table} WHERE rowid <= (SELECT max(rowid) FROM {table}) - ?", (keep,)
        )

    def _expire_files(self, now_s: float) -> list[str]:
        expired = self._database.execute(
            "SELECT batch FROM deals WHERE filed = :filed GROUP BY batch HAVING max(end_s) < :until AND max(rowid) <= "
            "(SELECT rowid FROM deals WHERE filed = :filed ORDER BY rowid DESC LIMIT 1 OFFSET :newest)",
            {"filed": FILED, "until": now_s - self._retention_s, "newest": NEWEST_BIDS},
        ).fetchall()
        self._database.executemany(f"UPDATE deals SET filed = {NO_FILE} WHERE batch = ?", expired)
        return [batch for (batch,) in expired]

    def _newest(self, kind: type[T], table: str, count: int) -> list[T]:
        rows = self._database.execute(f"SELECT at_s, json FROM {table} ORDER BY rowid DESC LIMIT ?", (count,))
        return _sound(table, reversed(rows.fetchall()), partial(decode, kind))


def _sound(table: str, rows: Iterable[Any], read: Callable[..., T]) -> list[T]:
    damaged: list[Any] = []
    values = list(readable(rows, read, damaged))
    if damaged:
        log.warning("%d row(s) of the store's %s are damaged, and are left out", len(damaged), table)
    return values


STORE_ERRORS = (OSError, sqlite3.Error, StoreDamaged)
