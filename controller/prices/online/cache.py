"""Whole delivery days of online prices on disk. It only saves requests, so no fault in it is fatal."""

import hashlib
import logging
from collections.abc import Iterable, Mapping
from datetime import date
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, FiniteFloat

from controller.atomic import write_atomically
from controller.market.series import PriceSeries
from controller.prices.days import BERLIN, local_s

log = logging.getLogger(__name__)

MAX_ENTRIES = 5000
MAX_ENTRY_BYTES = 1 << 16


class _Entry(BaseModel):
    version: Literal[1] = 1
    intervals: list[tuple[int, int, FiniteFloat]]
    """Start, end and price as published."""


def is_whole_day(series: PriceSeries, day: date) -> bool:
    """Whether the intervals run from midnight to midnight with no gap and no overlap."""
    starts_s, ends_s = series.starts_s.tolist(), series.ends_s.tolist()
    edges_meet = [*starts_s, local_s(day, 24, BERLIN)] == [local_s(day, 0, BERLIN), *ends_s]
    return edges_meet and bool((series.ends_s > series.starts_s).all())


class DayCache:
    def __init__(self, state_dir: Path, source: str, zone: str, url: str) -> None:
        self._folder = state_dir / "price-cache"
        # Prices from a mirror or a test server must never pass for those of another.
        self._prefix = f"{source}-{hashlib.sha256(f'{zone} {url}'.encode()).hexdigest()[:12]}"
        self._write_failed = False

    def load(self, days: Iterable[date]) -> dict[date, PriceSeries]:
        return {day: series for day in days if (series := self._load(day)) is not None}

    def store(self, days: Mapping[date, PriceSeries]) -> None:
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            for day, series in days.items():
                rows = zip(
                    series.starts_s.tolist(), series.ends_s.tolist(), series.prices.tolist(), strict=True
                )
                write_atomically(self._path(day), _Entry(intervals=list(rows)).model_dump_json())
            self._prune()
            self._write_failed = False
        except OSError as error:
            if not self._write_failed:
                log.warning("cannot write the price cache in %s: %s", self._folder, error.strerror)
            self._write_failed = True

    def _path(self, day: date) -> Path:
        return self._folder / f"{self._prefix}-{day}.json"

    def _load(self, day: date) -> PriceSeries | None:
        try:
            with self._path(day).open("rb") as stream:
                entry = _Entry.model_validate_json(stream.read(MAX_ENTRY_BYTES))
            series = PriceSeries.of(*zip(*entry.intervals, strict=True))
            if is_whole_day(series, day):
                return series
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (OSError, ValueError, OverflowError):
            pass
        log.warning("%s is damaged or of another version; its prices are fetched again", self._path(day))
        return None

    def _prune(self) -> None:
        files = list(self._folder.iterdir())
        if len(files) > MAX_ENTRIES:
            for file in sorted(files, key=lambda file: file.stat().st_mtime_ns)[:-MAX_ENTRIES]:
                file.unlink(missing_ok=True)
