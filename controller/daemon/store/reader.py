"""Read a store without changing it, whether or not its daemon is running."""

import contextlib
import os
import shutil
import sqlite3
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any, TypeVar

from controller.config import Config
from controller.core.memory import Memory
from controller.daemon.store.folder import StateFolder
from controller.daemon.store.format import (
    StoreDamaged,
    check_header,
    damage,
    decode,
    decode_deal,
    decode_memory,
    decode_quarter,
    lenient,
    migrate,
    readable,
    verified,
)
from controller.daemon.store.journal import Episode
from controller.errors import InputError, RunError
from controller.market.deals import Deal, is_shadow
from controller.market.settlement import Quarter, Revenue
from controller.times import iso
from drivers.errors import reason

T = TypeVar("T")

BUSY_S = 30
CHUNK_BYTES = 1 << 18
_ON_DISK = "/var/tmp" if os.access("/var/tmp", os.W_OK) else None
"""/tmp is often in memory."""


@dataclass(frozen=True)
class Carried:
    """The totals of a store of format 1, which had no quarter hours. A stored format."""

    start_s: float
    end_s: float
    revenue: Revenue


@contextlib.contextmanager
def copy_of(file: Path) -> Iterator[sqlite3.Connection]:
    """The store as it is at one moment, in a temporary file. Raises InputError or RunError, for the block too."""
    try:
        with (
            tempfile.NamedTemporaryFile(dir=os.environ.get("TMPDIR") or _ON_DISK) as draft,
            contextlib.closing(lenient(sqlite3.connect(draft.name))) as copy,
            damage(),
        ):
            check_header(file)
            _copy(file, draft)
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


def _copy(file: Path, draft: IO[bytes]) -> None:
    """The slow reading and writing is done with no lock. The daemon waits only while what changed is patched."""
    # After a power cut SQLite has to roll the last transaction back, and may need to write for that.
    store = sqlite3.connect(f"{file.resolve().as_uri()}?mode=rw", timeout=BUSY_S, uri=True)
    # Closing any descriptor of a file ends the locks on it, so the stream outlives the transaction.
    with file.open("rb", buffering=0) as stream, contextlib.closing(store):

        def change_counter() -> bytes:
            store.execute("BEGIN")
            store.execute("SELECT count(*) FROM state").fetchall()
            return os.pread(stream.fileno(), 4, 24)

        before = change_counter()
        store.rollback()
        shutil.copyfileobj(stream, draft, CHUNK_BYTES)
        draft.flush()
        if change_counter() != before:
            size_bytes = os.fstat(stream.fileno()).st_size
            for offset in range(0, size_bytes, CHUNK_BYTES):
                chunk = os.pread(stream.fileno(), CHUNK_BYTES, offset)
                if chunk != os.pread(draft.fileno(), CHUNK_BYTES, offset):
                    os.pwrite(draft.fileno(), chunk, offset)
            os.ftruncate(draft.fileno(), size_bytes)


class Reader:
    """Each span of time runs from `start_s` up to, and without, `end_s`."""

    def __init__(self, copy: sqlite3.Connection) -> None:
        migrate(copy)
        self._run = copy.execute
        self.damaged: dict[str, list[Any]] = defaultdict(list)
        """For each table, the start or the key of each row that was left out."""

    def state(self, kind: type[T], name: str) -> T | None:
        row = self._run("SELECT json, crc FROM state WHERE name = ?", (name,)).fetchone()
        return decode(kind, verified(*row)) if row else None

    @property
    def memory(self) -> Memory | None:
        rows = self._run("SELECT name, json, crc FROM state WHERE name IN ('memory', 'filters')")
        return decode_memory({name: verified(text, crc) for name, text, crc in rows})

    def deals(self, start_s: float, end_s: float) -> Iterator[Deal]:
        """Those that are delivered in the span, or were last changed in it or later."""
        rows = self._run(
            "SELECT key, key, json, crc FROM deals WHERE (end_s > ?1 AND start_s < ?2) OR changed_s >= ?1 "
            "ORDER BY start_s, key",
            (start_s, end_s),
        )
        return readable(rows, decode_deal, self.damaged["deals"])

    def quarters(self, start_s: float, end_s: float) -> Iterator[Quarter]:
        query = "SELECT start_s, json, crc FROM quarters WHERE start_s >= ? AND start_s < ? ORDER BY start_s"
        return readable(self._run(query, (start_s, end_s)), decode_quarter, self.damaged["quarters"])

    def spans(self, start_s: float, end_s: float) -> list[Episode]:
        query = "SELECT start_s, json FROM spans WHERE (end_s > ?1 OR start_s >= ?1) AND start_s < ?2 ORDER BY start_s"
        return list(
            readable(self._run(query, (start_s, end_s)), partial(decode, Episode), self.damaged["spans"])
        )

    def rows(self, kind: type[T], table: str, start_s: float, end_s: float) -> list[T]:
        query = f"SELECT at_s, json FROM {table} WHERE at_s >= ? AND at_s < ? ORDER BY at_s"
        return list(readable(self._run(query, (start_s, end_s)), partial(decode, kind), self.damaged[table]))

    def verify(self) -> None:
        """Find every row that fails its checksum."""
        for table, name in (("state", "name"), ("deals", "key"), ("quarters", "start_s")):
            sum(
                1
                for _ in readable(
                    self._run(f"SELECT {name}, json, crc FROM {table}"), verified, self.damaged[table]
                )
            )

    @property
    def lacks(self) -> Iterator[str]:
        """A sentence for each table in which damage has been met so far."""
        for table, rows in self.damaged.items():
            if rows:
                names = [
                    iso(row) if isinstance(row, int | float) and 0 < row < 1e10 else repr(row)
                    for row in rows[:5]
                ]
                more = f", and {len(rows) - len(names)} more" * (len(rows) > len(names))
                yield f"The store's {table} are damaged at {', '.join(names)}{more}."


def deals_due(config: Config, start_s: float, end_s: float) -> list[Deal]:
    """What the site owes in this span. Raises InputError or RunError."""
    if not (file := StateFolder(config.state_dir).store).exists():
        return []
    with copy_of(file) as copy:
        deals = list((reader := Reader(copy)).deals(start_s, end_s))
        for lack in reader.lacks:
            raise StoreDamaged(lack)
    return [
        d for d in deals if d.position_mw and d.end_s > start_s and d.start_s < end_s and not is_shadow(d)
    ]
