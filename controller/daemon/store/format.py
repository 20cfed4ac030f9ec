"""Open the store's file in today's format, and turn what it holds into JSON and back."""

import json
import sqlite3
import struct
from dataclasses import fields
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from pydantic import TypeAdapter

from controller.daemon.store.folder import sync_folder
from controller.daemon.store.migrations import MIGRATIONS
from controller.errors import InputError
from controller.planning.problem import Plan

T = TypeVar("T")

APPLICATION_ID = int.from_bytes(b"tSOC")


class StoreDamaged(Exception):
    """The file is there, and cannot be trusted."""


def connect(file: Path) -> sqlite3.Connection:
    """Open the store in today's format. It is created whole or not at all, so an empty file is damage."""
    if not file.exists():
        _create(file)
    _check_header(file)
    database = sqlite3.connect(file, check_same_thread=False)
    try:
        database.execute("PRAGMA synchronous = EXTRA")
        if (verdict := database.execute("PRAGMA integrity_check(1)").fetchone()[0]) != "ok":
            raise StoreDamaged(verdict.splitlines()[-1])
        _migrate(database)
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
        _migrate(database)
    finally:
        database.close()
    draft.rename(file)
    sync_folder(file.parent)


def _check_header(file: Path) -> None:
    """Read without SQLite, which may write to a file that it opens."""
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


def _migrate(database: sqlite3.Connection) -> None:
    version = database.execute("PRAGMA user_version").fetchone()[0]
    for number, step in enumerate(MIGRATIONS[version:], version + 1):
        with database:
            database.execute("BEGIN")
            step(database)
            database.execute(f"PRAGMA user_version = {number}")


_adapter = cache(TypeAdapter)


def encode(value: object) -> str:
    """A dataclass as JSON. A numpy number may hide in any field."""
    kind: type = type(value)
    plain = _adapter(kind).dump_python(value, warnings=False)
    return json.dumps(plain, default=lambda number: number.tolist(), separators=(",", ":"))


def decode(kind: type[T], text: str) -> T:
    """Raises ValueError."""
    key: type = kind
    value: T = _adapter(key).validate_python(json.loads(text))
    return value


def encode_plan(plan: Plan) -> str:
    values = {item.name: getattr(plan, item.name) for item in fields(plan)}
    return json.dumps(values, default=lambda array: array.tolist(), separators=(",", ":"))


def decode_plan(text: str) -> Plan | None:
    """The plan is only a cache, so one that no longer fits is dropped."""
    try:
        values: dict[str, Any] = {
            name: np.array(value, np.int8 if name == "visits" else float)
            if isinstance(value, list)
            else value
            for name, value in json.loads(text).items()
        }
        return Plan(**values)
    except (TypeError, ValueError):
        return None
