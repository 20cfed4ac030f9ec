"""Read a store without changing it, whether or not its daemon is running."""

import contextlib
import sqlite3
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from controller.config import Config
from controller.core.memory import Memory
from controller.daemon.store.folder import StateFolder
from controller.daemon.store.format import (
    StoreDamaged,
    check_header,
    damage,
    decode,
    decode_deal,
    migrate,
    verified,
)
from controller.daemon.store.journal import Episode
from controller.errors import InputError, RunError
from controller.market.deals import Deal, is_shadow
from controller.market.settlement import Quarter, Revenue
from drivers.errors import reason

T = TypeVar("T")

BUSY_S = 30


@dataclass(frozen=True)
class Carried:
    """The totals of a store of format 1, which had no quarter hours. A stored format."""

    start_s: float
    end_s: float
    revenue: Revenue


@contextlib.contextmanager
def copy_of(file: Path) -> Iterator[sqlite3.Connection]:
    """The store as it is at one moment, in memory. The daemon has to wait only while it is copied.

    Raises InputError or RunError, for errors in the block too.
    """
    try:
        with contextlib.closing(sqlite3.connect(":memory:")) as copy, damage():
            check_header(file)
            # After a power cut SQLite has to roll the last transaction back, and may need to write for that.
            with contextlib.closing(
                sqlite3.connect(f"{file.resolve().as_uri()}?mode=rw", timeout=BUSY_S, uri=True)
            ) as store:
                store.execute("BEGIN")
                store.execute("SELECT count(*) FROM state")
                store.backup(copy)
            if (verdict := copy.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
                raise StoreDamaged(verdict.splitlines()[-1])
            yield copy
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(
            f"there is no store at {file}; check the path, or give the site's config with -c"
        ) from None
    except StoreDamaged as error:
        raise InputError(f"{file} is damaged, or is no store of truesoc: {error}") from None
    except PermissionError:
        raise InputError(f"no permission for {file}; run this as the daemon's user, or as root") from None
    except (OSError, sqlite3.Error) as error:
        raise RunError(f"cannot read {file}: {reason(error)}") from None


class Reader:
    """Each span of time runs from `start_s` up to, and without, `end_s`."""

    def __init__(self, copy: sqlite3.Connection) -> None:
        migrate(copy)
        self._run = copy.execute

    def state(self, kind: type[T], name: str) -> T | None:
        row = self._run("SELECT json, crc FROM state WHERE name = ?", (name,)).fetchone()
        return decode(kind, verified(*row)) if row else None

    @property
    def memory(self) -> Memory | None:
        return self.state(Memory, "memory")

    def deals(self, start_s: float, end_s: float) -> list[Deal]:
        """Those that are delivered in the span, or were last changed in it or later."""
        rows = self._run(
            "SELECT key, json, crc FROM deals WHERE (end_s > ?1 AND start_s < ?2) OR changed_s >= ?1 "
            "ORDER BY start_s, key",
            (start_s, end_s),
        )
        return [decode_deal(*row) for row in rows]

    def quarters(self, start_s: float, end_s: float) -> Iterator[Quarter]:
        query = "SELECT json, crc FROM quarters WHERE start_s >= ? AND start_s < ? ORDER BY start_s"
        return (decode(Quarter, verified(*row)) for row in self._run(query, (start_s, end_s)))

    def spans(self, start_s: float, end_s: float) -> list[Episode]:
        query = "SELECT json FROM spans WHERE (end_s > ?1 OR start_s >= ?1) AND start_s < ?2 ORDER BY start_s"
        return [decode(Episode, text) for (text,) in self._run(query, (start_s, end_s))]

    def rows(self, kind: type[T], table: str, start_s: float, end_s: float) -> list[T]:
        query = f"SELECT json FROM {table} WHERE at_s >= ? AND at_s < ? ORDER BY at_s"
        return [decode(kind, text) for (text,) in self._run(query, (start_s, end_s))]


def deals_due(config: Config, start_s: float, end_s: float) -> list[Deal]:
    """What the site owes in this span. Raises InputError or RunError."""
    if not (file := StateFolder(config.state_dir).store).exists():
        return []
    with copy_of(file) as copy:
        deals = Reader(copy).deals(start_s, end_s)
    return [
        d for d in deals if d.position_mw and d.end_s > start_s and d.start_s < end_s and not is_shadow(d)
    ]
