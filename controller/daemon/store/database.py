"""The SQLite store. Every call blocks, so once the daemon ticks only its disk thread makes them."""

import contextlib
import sqlite3
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

from controller.core.memory import Memory
from controller.daemon.store.format import StoreDamaged, connect, decode, decode_plan, encode, encode_plan
from controller.daemon.store.history import KEPT_HOURS, SAMPLE_S, Sample
from controller.margins.estimator import Recalibration
from controller.market.ledger import KEEP_DEALS, Bid
from controller.planning.problem import Plan
from controller.times import DAY_S, HOUR_S

T = TypeVar("T")

NEWEST_BIDS = 500
"""These stay whatever their age, so that a wrong clock cannot erase commitments."""
KEEP_RECALIBRATIONS = 2000
DAMAGE_CODES = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)
"""Any other error is about the disk or a lock, and says nothing against the file."""


@dataclass(frozen=True)
class Entry:
    bid: Bid
    batch: str
    """The bids of one auction share a file of this name. An intraday order has its own."""
    shadow: bool = False
    filed: bool = False


@dataclass(kw_only=True)
class Stored:
    memory: Memory | None = None
    before_shadow: Memory | None = None
    """The memory as it was when shadow mode began. None unless the last run was in shadow mode."""
    plan: Plan | None = None
    entries: list[Entry] = field(default_factory=list)
    samples: list[Sample] = field(default_factory=list)
    recalibrations: list[Recalibration] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class Changes:
    """One transaction."""

    now_s: float
    memory: Memory
    before_shadow: Memory | None = None
    plan: Plan | None = None
    """None leaves the stored one."""
    dropped: Sequence[str] = ()
    placed: Sequence[Entry] = ()
    awarded: Sequence[Bid] = ()
    samples: Sequence[Sample] = ()
    recalibrations: Sequence[Recalibration] = ()


class Store:
    def __init__(self, file: Path, retention_days: int) -> None:
        """Raises StoreDamaged, or InputError for a newer format."""
        self._file, self._retention_s = file, retention_days * DAY_S
        with _damage():
            self._database = connect(file)
        self.size_bytes = file.stat().st_size

    def load(self) -> Stored:
        """Raises StoreDamaged."""
        with _damage():
            rows = self._database.execute("SELECT name, json, crc FROM state")
            state = {name: _verified(text, crc) for name, text, crc in rows}
            bids = self._database.execute(
                "SELECT json, crc, batch, shadow, filed FROM bids ORDER BY rowid DESC LIMIT ?", (KEEP_DEALS,)
            ).fetchall()
            if "memory" not in state and (state or bids):
                raise StoreDamaged("the memory is missing")
            return Stored(
                memory=decode(Memory, state["memory"]) if "memory" in state else None,
                before_shadow=decode(Memory, state["before_shadow"]) if "before_shadow" in state else None,
                plan=decode_plan(state["plan"]) if "plan" in state else None,
                entries=[
                    Entry(decode(Bid, _verified(text, crc)), batch, bool(shadow), bool(filed))
                    for text, crc, batch, shadow, filed in reversed(bids)
                ],
                samples=self._newest(Sample, "history", KEPT_HOURS * HOUR_S // SAMPLE_S),
                recalibrations=self._newest(Recalibration, "recalibrations", 100),
            )

    def live_batches(self) -> set[str]:
        with _damage():
            return {batch for (batch,) in self._database.execute("SELECT batch FROM bids WHERE NOT shadow")}

    def save(self, changes: Changes) -> list[str]:
        """All or nothing, and durable on return. Returns the batches that have aged out."""
        with self._database:
            self._save_state(changes)
            self._save_bids(changes)
            self._append("history", changes.samples, self._retention_s // SAMPLE_S)
            self._append("recalibrations", changes.recalibrations, KEEP_RECALIBRATIONS)
            expired = self._expire_bids(changes.now_s) if changes.placed else []
        with contextlib.suppress(OSError):  # The transaction stands, whatever its size.
            self.size_bytes = self._file.stat().st_size
        return expired

    def mark_filed(self, batch: str) -> None:
        with self._database:
            self._database.execute("UPDATE bids SET filed = 1 WHERE batch = ?", (batch,))

    def close(self) -> None:
        self._database.close()

    def _save_state(self, changes: Changes) -> None:
        state = {"memory": encode(changes.memory)}
        if changes.plan:
            state["plan"] = encode_plan(changes.plan)
        if changes.before_shadow:
            state["before_shadow"] = encode(changes.before_shadow)
        else:
            self._database.execute("DELETE FROM state WHERE name = 'before_shadow'")
        self._database.executemany(
            "REPLACE INTO state VALUES (?, ?, ?)", [(name, *_sealed(text)) for name, text in state.items()]
        )

    def _save_bids(self, changes: Changes) -> None:
        self._database.executemany("DELETE FROM bids WHERE id = ?", [(key,) for key in changes.dropped])
        self._database.executemany(
            "REPLACE INTO bids VALUES (?, ?, ?, ?, ?, ?, ?)",
            [
                (new.bid.id, new.batch, new.bid.end_s, new.shadow, new.filed, *_sealed(encode(new.bid)))
                for new in changes.placed
            ],
        )
        self._database.executemany(
            "UPDATE bids SET json = ?, crc = ? WHERE id = ?",
            [(*_sealed(encode(bid)), bid.id) for bid in changes.awarded],
        )

    def _expire_bids(self, now_s: float) -> list[str]:
        expired = self._database.execute(
            "SELECT batch FROM bids GROUP BY batch HAVING max(end_s) < ? "
            "AND max(rowid) <= (SELECT rowid FROM bids ORDER BY rowid DESC LIMIT 1 OFFSET ?)",
            (now_s - self._retention_s, NEWEST_BIDS),
        ).fetchall()
        self._database.executemany("DELETE FROM bids WHERE batch = ?", expired)
        return [batch for (batch,) in expired]

    def _append(self, table: str, rows: Sequence[Sample | Recalibration], keep: int) -> None:
        if rows:
            values = [(row.at_s, encode(row)) for row in rows]
            self._database.executemany(f"REPLACE INTO {table} VALUES (?, ?)", values)
            self._database.execute(
                f"DELETE FROM {table} WHERE rowid <= (SELECT max(rowid) FROM {table}) - ?", (keep,)
            )

    def _newest(self, kind: type[T], table: str, count: int) -> list[T]:
        rows = self._database.execute(f"SELECT json FROM {table} ORDER BY rowid DESC LIMIT ?", (count,))
        return [decode(kind, text) for (text,) in reversed(rows.fetchall())]


def _sealed(text: str) -> tuple[str, int]:
    """SQLite checks its own structure, but would not notice a changed digit."""
    return text, zlib.crc32(text.encode())


def _verified(text: object, crc: int) -> str:
    if not isinstance(text, str) or _sealed(text)[1] != crc:
        raise StoreDamaged("a record fails its checksum")
    return text


@contextlib.contextmanager
def _damage() -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        raise StoreDamaged(f"a record cannot be read: {str(error).splitlines()[0]}") from None
    except sqlite3.DatabaseError as error:
        # An error with no code is Python's own, about text that is not UTF-8.
        if (getattr(error, "sqlite_errorcode", None) or sqlite3.SQLITE_CORRUPT) & 0xFF in DAMAGE_CODES:
            raise StoreDamaged(str(error)[:200]) from None
        raise
