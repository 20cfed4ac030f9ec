"""Prices for the daemon. After start-up nothing here raises, and a failure never takes prices away."""

import asyncio
import logging
import math
import stat
from abc import ABC, abstractmethod
from datetime import date, datetime
from pathlib import Path

from controller.config import Config
from controller.errors import InputError
from controller.market.series import Prices
from controller.prices.days import BERLIN
from controller.prices.markets import Published, between, updated
from controller.prices.online.http import FetchError
from controller.prices.online.source import OnlinePrices
from controller.prices.sources import Source, assemble, choose_sources
from controller.tables.content import naming
from controller.times import HOUR_S

log = logging.getLogger(__name__)

FIRST_BACKOFF_S = 60
LONGEST_BACKOFF_S = 1800
OLD_GAP_PAUSE_S = 6 * HOUR_S
"""A past day that the source lacks is unlikely to turn up soon."""


class PriceFeed:
    def __init__(self, config: Config) -> None:
        """Reads the files and the token, and raises InputError. Asks nothing online."""
        self._parts = [_part(source, config) for source in choose_sources(config)]
        self._lock = asyncio.Lock()
        if any(part.source.name == "synthetic" for part in self._parts):
            log.warning("prices are synthetic: they are made up, and no basis for real bids")

    @property
    def error(self) -> str | None:
        """What is wrong now, if anything. A price that is not published yet is no error."""
        return "; ".join(part.error for part in self._parts if part.error) or None

    @property
    def failures(self) -> int:
        """Failed attempts since the start."""
        return sum(part.failures for part in self._parts)

    async def refresh(self, now_s: float) -> Prices:
        """What is known of each source's history and outlook. May wait for the network."""
        async with self._lock:
            found = await asyncio.gather(
                *(part.refresh(*part.source.span(now_s, now_s), now_s) for part in self._parts)
            )
        return assemble({part.source: series for part, series in zip(self._parts, found, strict=True)})

    async def close(self) -> None:
        for part in self._parts:
            if isinstance(part, _Online):
                await part.online.api.http.close()


class _Part(ABC):
    def __init__(self, source: Source, config: Config) -> None:
        self.source = source
        self.config = config
        self.error: str | None = None
        self.failures = 0

    @abstractmethod
    async def refresh(self, start_s: int, end_s: int, now_s: float) -> Published: ...

    def failed(self, message: str) -> None:
        if message != self.error:
            log.warning("%s; keeping the prices known so far", message)
        self.error = message
        self.failures += 1

    def succeeded(self) -> None:
        if self.error:
            log.info("prices from %s are back", self.source.file or self.source.name)
        self.error = None


class _Synthetic(_Part):
    async def refresh(self, start_s: int, end_s: int, now_s: float) -> Published:
        return await asyncio.to_thread(self.source.generate, self.config, start_s, end_s)


class _File(_Part):
    def __init__(self, source: Source, config: Config, file: Path) -> None:
        super().__init__(source, config)
        self._file = file
        self._version: tuple[int, ...] | None = None
        self._content = self._known = source.market.nothing
        self._read_if_changed()

    async def refresh(self, start_s: int, end_s: int, now_s: float) -> Published:
        try:
            await asyncio.to_thread(self._read_if_changed)
            self.succeeded()
        except InputError as error:
            self.failed(str(error))
        # A published price stays true when the next file holds only tomorrow. A forecast is replaced.
        earlier = self.source.market.nothing if self.source.forecast else self._known
        self._known = between(updated(earlier, between(self._content, start_s, end_s)), start_s, end_s)
        return self._known

    def _read_if_changed(self) -> None:
        with naming(self._file):
            status = self._file.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{self._file} is not a regular file, so the daemon cannot watch it")
        version = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
        if version != self._version:
            self._content = self.source.read(self.config)
            self._version = version


class _Online(_Part):
    def __init__(self, source: Source, config: Config) -> None:
        super().__init__(source, config)
        self.online = OnlinePrices(source.name, config, source.market)
        self._asked_s: dict[date, float] = {}
        self._failed_s = -math.inf
        self._backoff_s = 0.0
        self._pause_s = 0.0

    async def refresh(self, start_s: int, end_s: int, now_s: float) -> Published:
        missing = await self.online.missing(start_s, end_s, now_s)
        self._asked_s = {day: self._asked_s[day] for day in missing if day in self._asked_s}
        # Distances, not deadlines, so that a clock set back does not silence the source.
        if abs(now_s - self._failed_s) >= self._pause_s:
            try:
                for batch in self.online.batches([day for day in missing if self._is_due(day, now_s)]):
                    await self.online.fetch(batch)
                    self._asked_s |= dict.fromkeys(batch, now_s)
                # A wrong path gets the same answer as a day not yet published.
                if not any(map(len, self.online.published)):
                    raise FetchError(
                        f"no prices for any day; check prices.zone and {self.online.api.url_key}"
                    )
                self._backoff_s = 0
                self.succeeded()
            except FetchError as error:
                self._backoff_s = min(max(2 * self._backoff_s, FIRST_BACKOFF_S), LONGEST_BACKOFF_S)
                self._failed_s, self._pause_s = now_s, max(self._backoff_s, error.retry_after_s)
                self.failed(f"{self.source.name}: {error}")
        return self.online.published

    def _is_due(self, day: date, now_s: float) -> bool:
        is_past = day < datetime.fromtimestamp(now_s, BERLIN).date()
        # A tenth is taken off, so that a caller with the same period is never a moment too early.
        pause_s = OLD_GAP_PAUSE_S if is_past else 0.9 * 60 * self.config.prices.refresh_minutes
        return abs(now_s - self._asked_s.get(day, -math.inf)) >= pause_s


def _part(source: Source, config: Config) -> _Part:
    if source.file:
        return _File(source, config, source.file)
    return _Synthetic(source, config) if source.name == "synthetic" else _Online(source, config)
