"""The store's formats, each as the step that leads to it from the one before.

A step runs in one transaction, and works on plain JSON: the classes of today do not describe an older format.
A step that has been released never changes. To change the format, append one.
"""

import json
import sqlite3
import zlib
from collections.abc import Callable
from typing import Any

Json = dict[str, Any]


def _to_format_1(database: sqlite3.Connection) -> None:
    _run(
        database,
        """
        CREATE TABLE state (name TEXT PRIMARY KEY, json TEXT NOT NULL, crc INTEGER NOT NULL);
        CREATE TABLE bids (
            id TEXT NOT NULL UNIQUE, batch TEXT NOT NULL, end_s INTEGER NOT NULL,
            shadow INTEGER NOT NULL, filed INTEGER NOT NULL, json TEXT NOT NULL, crc INTEGER NOT NULL
        );
        CREATE TABLE history (at_s REAL NOT NULL UNIQUE, json TEXT NOT NULL);
        CREATE TABLE recalibrations (at_s REAL NOT NULL UNIQUE, json TEXT NOT NULL)
        """,
    )


def _to_format_2(database: sqlite3.Connection) -> None:
    rows = database.execute("SELECT name, json, crc FROM state WHERE name IN ('memory', 'before_shadow')")
    memories = {name: _unsealed(text, crc) for name, text, crc in rows}
    for name, memory in memories.items():
        # Format 1 commanded the device whenever it was not in shadow mode.
        memory["took_control"] = "before_shadow" not in memories
        _add_the_second_end(memory.get("estimator", {}))
        database.execute("REPLACE INTO state VALUES (?, ?, ?)", (name, *_sealed(memory)))
    # Format 1 had totals and no quarter hours, so a statement can show its time only as one sum.
    if live := memories.get("before_shadow") or memories.get("memory"):
        until_s = database.execute("SELECT max(at_s) FROM history").fetchone()[0] or live["first_start_s"]
        carried = {"start_s": live["first_start_s"], "end_s": until_s, "revenue": live.get("revenue", {})}
        database.execute("REPLACE INTO state VALUES ('carried', ?, ?)", _sealed(carried))
    _run(
        database,
        """
        CREATE TABLE deals (
            key TEXT NOT NULL UNIQUE, batch TEXT NOT NULL, start_s INTEGER NOT NULL, end_s INTEGER NOT NULL,
            changed_s REAL, shadow INTEGER NOT NULL, filed INTEGER NOT NULL, json TEXT NOT NULL, crc INTEGER NOT NULL
        );
        CREATE INDEX deals_by_end ON deals (end_s);
        CREATE INDEX deals_by_batch ON deals (batch);
        CREATE TABLE quarters (
            start_s INTEGER NOT NULL, shadow INTEGER NOT NULL, json TEXT NOT NULL, crc INTEGER NOT NULL,
            UNIQUE (start_s, shadow)
        );
        CREATE TABLE spans (
            start_s REAL NOT NULL, kind TEXT NOT NULL, name TEXT NOT NULL, end_s REAL NOT NULL, json TEXT NOT NULL,
            UNIQUE (start_s, kind, name)
        );
        CREATE TABLE capacities (at_s REAL NOT NULL UNIQUE, json TEXT NOT NULL)
        """,
    )
    bids = database.execute("SELECT id, batch, shadow, filed, json, crc FROM bids ORDER BY rowid").fetchall()
    for key, batch, shadow, filed, text, crc in bids:
        bid = _unsealed(text, crc) | {"shadow": bool(shadow)}
        database.execute(
            "INSERT INTO deals VALUES (?, ?, ?, ?, NULL, ?, ?, ?, ?)",
            (key, batch, bid["start_s"], bid["end_s"], shadow, 2 if shadow else filed, *_sealed(bid)),
        )
    database.execute("DROP TABLE bids")
    # For queries that have to work on either format.
    database.execute(
        "CREATE VIEW bids AS SELECT key AS id, batch, end_s, shadow, json FROM deals WHERE batch != ''"
    )


def _add_the_second_end(estimator: Json) -> None:
    """Format 1 tracked the error and its two rates in 36 filters, and took the capacity as exact.

    Format 2 has a second, unlikely copy of each filter, and four more states. What was learned of the drift stays.
    """
    belief = estimator.get("belief", {})
    if belief.get("means"):
        belief["assumed"] = "paper"
        belief["means"] = 2 * [[*mean, 0.0, 1.0, 0.0, 0.0] for mean in belief["means"]]
        belief["covariances"] = 2 * [
            [[*row, 0.0, 0.0, 0.0, 0.0] for row in rows] + 4 * [7 * [0.0]] for rows in belief["covariances"]
        ]
        belief["log_weights"] += [weight - 6 for weight in belief["log_weights"]]
    if excursion := estimator.pop("excursion", None):
        jump = excursion.get("jump", 0.0)
        belief.setdefault("exposure", {}).update(shift=-jump, variance=(jump / 2) ** 2)
    # The old fit was sure of a scale that it had never been allowed to learn.
    estimator.get("baseline", {}).pop("covariance", None)
    estimator["visits"] = {
        "tried": estimator.pop("visits_tried", 0.0),
        "missed": estimator.pop("visits_missed", 0.0),
        "failed": estimator.pop("failed_visits", 0),
    }


def _to_format_3(database: sqlite3.Connection) -> None:
    """The count of cycles gets its own start, the power that lasts moves to the verdicts, and `held` is `claim`."""
    rows = database.execute("SELECT name, json, crc FROM state WHERE name IN ('memory', 'before_shadow')")
    for name, text, crc in rows.fetchall():
        memory = _unsealed(text, crc)
        if memory.get("booked_s") is not None:
            # The end of shadow mode moved the first start, and kept the cycles from before it.
            memory["counted_since_s"] = min(
                [memory["first_start_s"], *map(int, memory.get("discharged_mwh", {}))]
            )
        if excursion := memory.get("estimator", {}).get("excursion"):
            excursion["claim"] = excursion.pop("held", None)
        if seen := memory.get("last_seen"):
            memory["verdicts"] = {"device": {"powers": 2 * [{"lasting_mw": seen.pop("available_mw")}]}}
        database.execute("REPLACE INTO state VALUES (?, ?, ?)", (name, *_sealed(memory)))


def _unsealed(text: str, crc: int) -> Json:
    """A migration must not put a good checksum on a bad record."""
    if not isinstance(text, str) or zlib.crc32(text.encode()) != crc:
        raise ValueError("it fails its checksum")
    record: Json = json.loads(text)
    return record


def _sealed(record: Json) -> tuple[str, int]:
    text = json.dumps(record, separators=(",", ":"))
    return text, zlib.crc32(text.encode())


def _run(database: sqlite3.Connection, script: str) -> None:
    """`executescript` would commit first."""
    for statement in script.split(";"):
        database.execute(statement)


MIGRATIONS: list[Callable[[sqlite3.Connection], None]] = [_to_format_1, _to_format_2, _to_format_3]
