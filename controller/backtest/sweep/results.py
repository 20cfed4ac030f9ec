"""The finished runs of sweeps, kept so that an interrupted one can go on.

JSON lines: a header with the format's version, then {"key": fingerprint, "run": {...}} for each run.
The file is only appended to, and a line counts once its newline is there.
"""

import fcntl
import json
import logging
import os
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from controller.backtest.result import Run
from controller.errors import InputError, RunError

log = logging.getLogger(__name__)

FORMAT, VERSION = "truesoc-sweep", 1
HEADER = json.dumps({"format": FORMAT, "version": VERSION}).encode() + b"\n"
_RUN = TypeAdapter(Run)


class Results:
    def __init__(self, file: Path) -> None:
        self.file = file
        self._runs: dict[str, Any] = {}
        try:
            self._stream = file.open("a+b", buffering=0)
        except OSError as error:
            raise InputError(f"--results {file}: {error.strerror}; name a file that you can write") from None
        try:
            self._lock()
            self._load()
        except BaseException:
            self.close()
            raise

    def get(self, key: str) -> Run | None:
        if key not in self._runs:
            return None
        try:
            return _RUN.validate_python(self._runs[key])
        except ValidationError:
            log.warning("%s: a stored run is damaged, and is run again", self.file)
            return None

    def add(self, key: str, run: Run) -> None:
        self._runs[key] = run.as_json()
        self._append(json.dumps({"key": key, "run": self._runs[key]}).encode() + b"\n")

    def close(self) -> None:
        self._stream.close()

    def _lock(self) -> None:
        try:
            fcntl.flock(self._stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"another sweep is using {self.file}; give this one its own --results") from None

    def _load(self) -> None:
        self._stream.seek(0)
        content = self._stream.readall()
        if content != HEADER and HEADER.startswith(content):
            self._stream.truncate(0)
            self._append(HEADER)
            return
        header, *lines = content.split(b"\n")
        self._check_header(header)
        if not content.endswith(b"\n"):
            # End the torn line, and it is one more damaged line; or a whole one that lacked only this.
            self._append(b"\n")
        damaged = 0
        for line in filter(bytes.strip, lines):
            record = _parse(line)
            if isinstance(record.get("key"), str) and "run" in record:
                self._runs[record["key"]] = record["run"]
            else:
                damaged += 1
        if damaged:
            log.warning("%s: skipped %d incomplete line(s)", self.file, damaged)

    def _check_header(self, line: bytes) -> None:
        header = _parse(line)
        if header.get("format") != FORMAT:
            raise InputError(f"{self.file} is not a sweep's results file; name another with --results")
        if header.get("version") != VERSION:
            raise InputError(
                f"{self.file} has format version {header.get('version')}, and this truesoc reads {VERSION}; "
                "name another file with --results"
            )

    def _append(self, line: bytes) -> None:
        try:
            while line:
                line = line[self._stream.write(line) :]
            os.fsync(self._stream.fileno())
        except OSError as error:
            raise RunError(f"cannot write {self.file}: {error.strerror}") from None


def _parse(line: bytes) -> dict[str, Any]:
    """Empty unless the line is a JSON object."""
    try:
        value = json.loads(line)
    except (ValueError, RecursionError):
        return {}
    return value if isinstance(value, dict) else {}
