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
from controller.prices.online.source import OnlinePrices, describe
from controller.prices.placeholders import Placeholder, without_placeholders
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

    def failed(self, message: str, attempt: bool = True) -> None:
        if message != self.error:
            log.warning("%s; keeping the prices known so far", message)
        self.error = message
        self.failures += attempt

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
        self._placeholders: list[Placeholder] = []
        self._read_if_changed()

    async def refresh(self, start_s: int, end_s: int, now_s: float) -> Published:
        try:
            await asyncio.to_thread(self._read_if_changed)
            if coming := [one for one in self._placeholders if now_s < one.end_s and one.start_s < end_s]:
                self.failed(f"{self._file}: {coming[0]}")
            else:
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
            if not self.source.forecast:
                self._content, self._placeholders = without_placeholders(self._content, self.source.market)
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
        if abs(now_s - self._failed_s) < self._pause_s:
            return self.online.published
        online, today = self.online, datetime.fromtimestamp(now_s, BERLIN).date()
        due = [
            day
            for day in missing
            if abs(now_s - self._asked_s.get(day, -math.inf)) >= self._wait_s(day, today)
        ]
        unanswered = await online.fetch_each(due, online.fetch)
        self._asked_s |= {day: now_s for day in due if day not in unanswered or online.failures[day]}
        self._failed_s, self._pause_s = now_s, max((e.retry_after_s for e in unanswered.values()), default=0)
        if failure := self._failure(unanswered, today):
            self._backoff_s = min(max(2 * self._backoff_s, FIRST_BACKOFF_S), LONGEST_BACKOFF_S)
            self._pause_s = max(self._backoff_s, self._pause_s)
            self.failed(f"{self.source.name}: {failure}")
            return online.published
        self._backoff_s = 0
        if unanswered:
            self.failures += 1
            log.warning("%s: %s; asking again later", self.source.name, describe(unanswered))
        if flaw := self._flaw(missing, today):
            self.failed(f"{self.source.name}: {flaw}", attempt=bool(due))
        else:
            self.succeeded()
        return online.published

    def _failure(self, unanswered: dict[date, FetchError], today: date) -> str | None:
        """Why the server counts as failing. A day of history that fails alone is no reason."""
        online = self.online
        if unanswered and (max(unanswered) >= today or not any(map(len, online.published))):
            return str(unanswered[max(unanswered)])
        # A wrong path gets the same answer as a day not yet published.
        if not (online.placeholders or any(map(len, online.published))):
            return f"no prices for any day; check prices.zone and {online.api.url_key}"
        return None

    def _flaw(self, missing: list[date], today: date) -> str | None:
        """What is wrong with a server that does answer."""
        online = self.online
        if coming := [day for day in online.placeholders if day >= today]:
            return str(online.placeholders[min(coming)])
        if today in missing and not online.has_some_of(today):
            return f"it still has no prices for today, {today}; if it is up, check {online.api.url_key}"
        return None

    def _wait_s(self, day: date, today: date) -> float:
        """Between two requests for one day."""
        # A tenth is taken off, so that a caller with the same period is never a moment too early.
        usual_s, failures = 0.9 * 60 * self.config.prices.refresh_minutes, self.online.failures[day]
        if day >= today:
            return 0 if failures else usual_s  # After a failure, the server's own pause counts.
        if failures:
            return min(usual_s * 2.0 ** min(failures - 1, 20), OLD_GAP_PAUSE_S)
        return usual_s if day in self.online.placeholders else OLD_GAP_PAUSE_S


def _part(source: Source, config: Config) -> _Part:
    if source.file:
        return _File(source, config, source.file)
    return _Synthetic(source, config) if source.name == "synthetic" else _Online(source, config)
