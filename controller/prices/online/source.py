"""An online source with its cache: asks only for days that are missing and can exist."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Awaitable, Callable
from datetime import date, datetime, timedelta
from functools import partial

import numpy as np

from controller.config import Config
from controller.errors import InputError, RunError
from controller.market.series import PriceSeries
from controller.prices.days import BERLIN, days_between, local_s
from controller.prices.markets import Market, Published, between, updated
from controller.prices.online.apis import APIS
from controller.prices.online.cache import DayCache, is_whole_day
from controller.prices.online.http import FetchError, RefusedError, ThrottledError
from controller.prices.placeholders import Placeholder, without_placeholders

log = logging.getLogger(__name__)

RETRY_PAUSES_S = (1.0, 2.0, 4.0)
LONGEST_PAUSE_S = 120
"""A command gives up rather than obey a longer Retry-After."""
FAILURES_IN_A_ROW = 3
"""After so many, it is the server that fails and not one day, so it is left alone."""


class OnlinePrices:
    def __init__(self, name: str, config: Config, market: Market) -> None:
        self.api = APIS[name, market](config)
        rules = config.market
        gates = {
            Market.DAY_AHEAD: rules.day_ahead.gate,
            Market.FCR: rules.fcr.gate,
            Market.AFRR: rules.afrr.gate,
        }
        self._gate = gates[market]
        names = [f"{name}-afrr-{column}" for column in market.columns] if market is Market.AFRR else [name]
        self._caches = [DayCache(config.state_dir, name, self.api.zone, self.api.publisher) for name in names]
        self._days: dict[date, Published] = {}
        self.failures: Counter[date] = Counter()
        """For each day, the requests that have failed since the last answer."""
        self.placeholders: dict[date, Placeholder] = {}
        """The days for which the last answer had one."""

    @property
    def published(self) -> Published:
        """All that is held."""
        days = [self.api.market.nothing, *(self._days[day] for day in sorted(self._days))]
        return tuple(map(_joined, zip(*days, strict=True)))

    async def missing(self, start_s: float, end_s: float, now_s: float) -> list[date]:
        """Move to a span, and list its days that are past their gate but neither held nor cached."""
        days = days_between(start_s, end_s, BERLIN)
        self._days = {day: self._days[day] for day in days if day in self._days}
        self.failures = Counter({day: self.failures[day] for day in days if day in self.failures})
        self.placeholders = {day: self.placeholders[day] for day in days if day in self.placeholders}
        due = [day for day in days if self._gate_s(day) <= now_s]
        self._days |= await asyncio.to_thread(self._load, [day for day in due if day not in self._days])
        return [day for day in due if not self._is_whole(day)]

    def has_some_of(self, day: date) -> bool:
        return any(map(len, self._days.get(day, ())))

    async def fetch_each(
        self, days: list[date], fetch: Callable[[list[date]], Awaitable[None]]
    ) -> dict[date, FetchError]:
        """Returns the days that got no answer. Those that have failed before go last, so they hold up no other."""
        unanswered: dict[date, FetchError] = {}
        batches, in_a_row = sorted(self._batches(days), key=lambda batch: self.failures[batch[0]]), 0
        for number, batch in enumerate(batches):
            try:
                await fetch(batch)
                in_a_row = 0
            except FetchError as error:
                self.failures.update(batch)
                unanswered |= dict.fromkeys(batch, error)
                in_a_row += 1
                if in_a_row >= FAILURES_IN_A_ROW or isinstance(error, RefusedError | ThrottledError):
                    return unanswered | {day: error for rest in batches[number:] for day in rest}
        return unanswered

    def _batches(self, days: list[date]) -> list[list[date]]:
        """The days in groups that one request covers. The newest matter most, so they come first."""
        batches: list[list[date]] = []
        for day in sorted(days, reverse=True):
            if not batches or (batches[-1][0] - day).days >= self.api.days_per_request:
                batches.append([])
            batches[-1].append(day)
        return batches

    async def fetch(self, batch: list[date]) -> None:
        published, flat = without_placeholders(await self.api.fetch(min(batch), max(batch)), self.api.market)
        for day in batch:
            start_s, end_s = local_s(day, 0, BERLIN), local_s(day, 24, BERLIN)
            del self.failures[day]
            self.placeholders.pop(day, None)
            if own := [one for one in flat if one.start_s < end_s and start_s < one.end_s]:
                self.placeholders[day] = own[0]
            part = between(published, start_s, end_s)
            self._days[day] = updated(self._days.get(day, self.api.market.nothing), part)
        if whole := [day for day in batch if self._is_whole(day)]:
            for index, cache in enumerate(self._caches):
                await asyncio.to_thread(cache.store, {day: self._days[day][index] for day in whole})

    def _load(self, days: list[date]) -> dict[date, Published]:
        cached = [cache.load(days) for cache in self._caches]
        return {
            day: without_placeholders(tuple(series[day] for series in cached), self.api.market)[0]
            for day in days
            if all(day in series for series in cached)
        }

    def _is_whole(self, day: date) -> bool:
        return day in self._days and all(is_whole_day(series, day) for series in self._days[day])

    def _gate_s(self, day: date) -> float:
        return datetime.combine(day - timedelta(days=1), self._gate, BERLIN).timestamp()


def _joined(parts: tuple[PriceSeries, ...]) -> PriceSeries:
    columns = zip(*((part.starts_s, part.ends_s, part.prices) for part in parts), strict=True)
    return PriceSeries.of(*map(np.concatenate, columns))


def describe(unanswered: dict[date, FetchError]) -> str:
    day, others = max(unanswered), len(unanswered) - 1
    return f"no prices for {day}{f' and {others} more' * bool(others)}: {unanswered[day]}"


def download(online: OnlinePrices, start_s: float, end_s: float, history_until_s: float = 0) -> Published:
    """For a command, which can wait: what exists of a span, as published. It can do without a day of history."""

    async def run() -> dict[date, FetchError]:
        try:
            missing = await online.missing(start_s, end_s, time.time())
            return await online.fetch_each(missing, partial(_fetch_patiently, online))
        finally:
            await online.api.http.close()

    name = online.api.name
    if unanswered := asyncio.run(run()):
        last = max(unanswered)
        if local_s(last, 24, BERLIN) <= history_until_s and any(map(len, online.published)):
            log.warning("%s: %s; going on without", name, describe(unanswered))
        elif isinstance(error := unanswered[last], RefusedError):
            raise InputError(f"{name}: {error}")
        else:
            mend = "; try again later, the days fetched so far are cached" if error.passing else ""
            raise RunError(f"{name}: {describe(unanswered)}{mend}")
    for placeholder in dict.fromkeys(online.placeholders.values()):
        log.warning("%s: %s; left out", name, placeholder)
    return between(online.published, start_s, end_s)


async def _fetch_patiently(online: OnlinePrices, batch: list[date]) -> None:
    for pause_s in RETRY_PAUSES_S:
        try:
            return await online.fetch(batch)
        except FetchError as error:
            if not error.passing or error.retry_after_s > LONGEST_PAUSE_S:
                raise
            wait_s = max(pause_s, error.retry_after_s)
            log.warning("%s: %s; trying again in %.0f s", online.api.name, error, wait_s)
        await asyncio.sleep(wait_s)
    return await online.fetch(batch)
