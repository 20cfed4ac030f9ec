"""Open the store's file in today's format, and turn what it holds into JSON and back."""

import contextlib
import json
import sqlite3
import struct
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from pydantic import TypeAdapter

from controller.atomic import sync_folder
from controller.config.reserves import AFRR, RESERVES, Product
from controller.core.memory import Memory
from controller.daemon.store.migrations import MIGRATIONS
from controller.errors import InputError
from controller.market.deals import Bid, Deal, Position, position_key
from controller.market.settlement import Quarter
from controller.planning.plan import Plan

T = TypeVar("T")

APPLICATION_ID = int.from_bytes(b"tSOC")
BUSY_S = 15
"""A write waits this long for a reader."""
DAMAGE_CODES = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)
"""Any other error is about the disk or a lock, and says nothing against the file."""


class StoreDamaged(Exception):
    """The file is there, and cannot be trusted."""


def connect(file: Path) -> sqlite3.Connection:
    """Open the store in today's format. It is created whole or not at all, so an empty file is damage."""
    if not file.exists():
        _create(file)
    check_header(file)
    database = lenient(sqlite3.connect(file, timeout=BUSY_S, check_same_thread=False))
    try:
        database.execute("PRAGMA synchronous = EXTRA")
        if (verdict := database.execute("PRAGMA integrity_check(1)").fetchone()[0]) != "ok":
            raise StoreDamaged(verdict.splitlines()[-1])
        migrate(database)
    except BaseException:
        database.close()
        raise
    return database


def _create(file: Path) -> None:
    draft = file.with_name(f".{file.name}.new")
    for leftover in (draft, *(path.with_name(f"{path.name}-journal") for path in (draft, file))):
        leftover.unlink(missing_ok=True)
    database = sqlite3.connect(draft)
    try:
        database.execute(f"PRAGMA application_id = {APPLICATION_ID}")
        migrate(database)
    finally:
        database.close()
    draft.rename(file)
    sync_folder(file.parent)


def check_header(file: Path) -> int:
    """Returns the format. It is read without SQLite, which may write to a file that it opens."""
    with file.open("rb") as stream:
        header = stream.read(72).ljust(72, b"\0")
    version, _, application_id = struct.unpack(">III", header[60:])
    if not header.startswith(b"SQLite format 3\0") or application_id != APPLICATION_ID or not version:
        raise StoreDamaged("it does not begin like a store")
    if version > len(MIGRATIONS):
        raise InputError(
            f"{file} has format {version}, and this truesoc knows only up to {len(MIGRATIONS)}; it is left as it "
            "is. Install the newer truesoc again, or restore the backup from before the upgrade"
        )
    return int(version)


def migrate(database: sqlite3.Connection) -> None:
    version = database.execute("PRAGMA user_version").fetchone()[0]
    for number, step in enumerate(MIGRATIONS[version:], version + 1):
        with database:
            database.execute("BEGIN")
            step(database)
            database.execute(f"PRAGMA user_version = {number}")


_adapter = cache(TypeAdapter)


def encode(value: object, *, terse: bool = False) -> str:
    """A dataclass as JSON. A numpy number may hide in any field. `terse` leaves out what is at its default."""
    kind: type = type(value)
    plain = _adapter(kind).dump_python(value, warnings=False, exclude_defaults=terse)
    return json.dumps(plain, default=lambda number: number.tolist(), separators=(",", ":"))


def decode(kind: type[T], text: str) -> T:
    """Raises ValueError."""
    key: type = kind
    value: T = _adapter(key).validate_python(json.loads(text))
    return value


def encode_memory(memory: Memory) -> dict[str, str]:
    """The bank of filters is nine tenths of it and changes only at an end, so it has a row of its own."""
    plain = json.loads(encode(memory))
    bank = {name: plain["estimator"]["belief"].pop(name) for name in ("means", "covariances", "log_weights")}
    return {
        "memory": json.dumps(plain, separators=(",", ":")),
        "filters": json.dumps(bank, separators=(",", ":")),
    }


def decode_memory(state: Mapping[str, str]) -> Memory | None:
    """From the rows of the table `state`. Raises ValueError or KeyError."""
    if "memory" not in state:
        return None
    plain = json.loads(state["memory"])
    if "filters" in state:
        plain["estimator"]["belief"] |= json.loads(state["filters"])
    return decode(Memory, json.dumps(plain))


def readable(rows: Iterable[Any], read: Callable[..., T], damaged: list[Any]) -> Iterator[T]:
    """Each row that can be read. Of any other, the first column is put in `damaged`."""
    for name, *columns in rows:
        try:
            with damage():
                value = read(*columns)
        except StoreDamaged:
            damaged.append(name)
        else:
            yield value


def decode_quarter(text: object, crc: int) -> Quarter:
    return decode(Quarter, verified(text, crc))


def lenient(database: sqlite3.Connection) -> sqlite3.Connection:
    """Text that is not UTF-8 then spoils its row, and not the whole query."""
    database.text_factory = lambda raw: raw.decode(errors="replace")
    return database


def decode_deal(key: str, text: object, crc: int) -> Deal:
    """Raises ValueError or StoreDamaged."""
    checked = verified(text, crc)
    return decode(Position, checked) if str(key).startswith(position_key("")) else decode(Bid, checked)


_PLAN_FIELDS_BY_PRODUCT = {"reserves_mw": "mw", "shortfalls_mw": "shortfall_mw", "prices": "price_eur_mw_h"}


def encode_plan(plan: Plan) -> str:
    """FCR and day-ahead have fields of their own, and the two directions of aFRR are the rows of one."""
    values = vars(plan).copy()
    values["charge_extra"], values["discharge_extra"] = values.pop("extra")
    values["price_eur_mwh"] = plan.prices[Product.DAY_AHEAD]
    for name, suffix in _PLAN_FIELDS_BY_PRODUCT.items():
        series = values.pop(name)
        values[f"fcr_{suffix}"] = series[Product.FCR]
        values[f"afrr_{suffix}"] = [series[product] for product in AFRR if product in series]
    return json.dumps(values, default=lambda array: array.tolist(), separators=(",", ":"))


def decode_plan(text: str) -> Plan | None:
    """The plan is only a cache, so one that no longer fits is dropped."""
    try:
        values: dict[str, Any] = {"complete": True} | {
            name: np.array(value, np.int8 if name == "visits" else float)
            if isinstance(value, list)
            else value
            for name, value in json.loads(text).items()
            if name != "empty_soc"
        }
        zeros = np.zeros_like(values["margin"])
        values["extra"] = np.array([zeros + values.pop(f"{way}_extra", 0) for way in ("charge", "discharge")])
        for name, suffix in _PLAN_FIELDS_BY_PRODUCT.items():
            rows = [values.pop(f"fcr_{suffix}"), *values.pop(f"afrr_{suffix}", ())]
            values[name] = dict(zip(RESERVES, rows, strict=False))
        values["prices"][Product.DAY_AHEAD] = values.pop("price_eur_mwh")
        return Plan(**values)
    except (KeyError, TypeError, ValueError):
        return None


def sealed(text: str) -> tuple[str, int]:
    """SQLite checks its own structure, but would not notice a changed digit."""
    return text, zlib.crc32(text.encode())


def verified(text: object, crc: int) -> str:
    if not isinstance(text, str) or sealed(text)[1] != crc:
        raise StoreDamaged("a record fails its checksum")
    return text


@contextlib.contextmanager
def damage() -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, ValueError) as error:
        raise StoreDamaged(f"a record cannot be read: {str(error).splitlines()[0]}") from None
    except sqlite3.DatabaseError as error:
        # An error with no code is Python's own, about text that is not UTF-8.
        if (getattr(error, "sqlite_errorcode", None) or sqlite3.SQLITE_CORRUPT) & 0xFF in DAMAGE_CODES:
            raise StoreDamaged(str(error)[:200]) from None
        raise
