"""The record's folder: one file for each UTC day, which only ever grows at its end."""

import os
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path

from controller.atomic import sync_folder
from controller.record.format import Decimals, Row, encode
from controller.times import DAY_S, iso


class RecordFolder:
    def __init__(self, path: Path) -> None:
        self.path = path

    def files(self) -> list[Path]:
        """Oldest first."""
        return sorted(self.path.glob("????-??-??.rec"))

    def files_between(self, start_s: float, end_s: float) -> list[Path]:
        first, last = self._file(start_s), self._file(end_s)
        return [file for file in self.files() if first <= file <= last]

    def append(self, rows: Sequence[Row], decimals: Decimals, keep_days: int) -> None:
        """Returns once the rows would survive a power cut. Raises OSError."""
        self.path.mkdir(exist_ok=True)
        for day, of_day in groupby(rows, lambda row: (row[0] or 0.0) // DAY_S):
            file = self._file(day * DAY_S)
            if new := not file.exists():
                self._prune(keep_days)
            with file.open("ab") as stream:
                stream.write(encode(list(of_day), decimals))
                stream.flush()
                os.fsync(stream.fileno())
            if new:
                sync_folder(self.path)
                sync_folder(self.path.parent)

    def _prune(self, keep_days: int) -> None:
        """By count and not by age, so that a wrong clock cannot erase the record."""
        for file in self.files()[:-keep_days]:
            file.unlink()

    def _file(self, instant_s: float) -> Path:
        return self.path / f"{iso(instant_s)[:10]}.rec"
