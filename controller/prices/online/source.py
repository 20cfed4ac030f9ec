"""An online source with its cache: asks only for days that are missing and can exist."""

import asyncio
import logging
import time
from datetime import date, datetime, timedelta

import numpy as np

from controller.config import Config
from controller.errors import InputError, RunError
from controller.market.series import PriceSeries
from controller.prices.online.apis import APIS
from controller.prices.online.cache import DayCache, is_whole_day
from controller.prices.online.http import FetchError, RefusedError
from controller.tables.days import BERLIN, days_between, local_s

log = logging.getLogger(__name__)

RETRY_PAUSES_S = (1.0, 2.0, 4.0)
LONGEST_PAUSE_S = 120
"""A command gives up rather than obey a longer Retry-After."""


class OnlinePrices:
    def __init__(self, name: str, config: Config) -> None:
        self.api = APIS[name](config)
        self._gate = (config.market.fcr if self.api.fcr else config.market.day_ahead).gate
        self._cache = DayCache(config.state_dir, name, self.api.zone, self.api.http.url)
        self._days: dict[date, PriceSeries] = {}

    @property
    def series(self) -> PriceSeries:
        """All that is held, as published."""
        parts = [PriceSeries.of(), *(self._days[day] for day in sorted(self._days))]
        columns = zip(*((part.starts_s, part.ends_s, part.prices) for part in parts), strict=True)
        return PriceSeries.of(*map(np.concatenate, columns))

    async def missing(self, start_s: float, end_s: float, now_s: float) -> list[date]:
        """Move to a span, and list its days that are past their gate but neither held nor cached."""
        days = days_between(start_s, end_s, BERLIN)
        self._days = {day: self._days[day] for day in days if day in self._days}
        due = [day for day in days if self._gate_s(day) <= now_s]
        self._days |= await asyncio.to_thread(self._cache.load, [day for day in due if day not in self._days])
        return [day for day in due if not is_whole_day(self._days.get(day, PriceSeries.of()), day)]

    def batches(self, days: list[date]) -> list[list[date]]:
        """The days in groups that one request covers. The newest matter most, so they come first."""
        batches: list[list[date]] = []
        for day in sorted(days, reverse=True):
            if not batches or (batches[-1][0] - day).days >= self.api.days_per_request:
                batches.append([])
            batches[-1].append(day)
        return batches

    async def fetch(self, batch: list[date]) -> None:
        series = await self.api.fetch(min(batch), max(batch))
        whole = {}
        for day in batch:
            part = series.between(local_s(day, 0, BERLIN), local_s(day, 24, BERLIN))
            self._days[day] = self._days.get(day, PriceSeries.of()).updated(part)
            if is_whole_day(self._days[day], day):
                whole[day] = self._days[day]
        if whole:
            await asyncio.to_thread(self._cache.store, whole)

    def _gate_s(self, day: date) -> float:
        return datetime.combine(day - timedelta(days=1), self._gate, BERLIN).timestamp()


def download(online: OnlinePrices, start_s: float, end_s: float) -> PriceSeries:
    """For a command, which can wait: what exists of a span, as published."""

    async def run() -> None:
        try:
            for batch in online.batches(await online.missing(start_s, end_s, time.time())):
                await _fetch_patiently(online, batch)
        finally:
            await online.api.http.close()

    try:
        asyncio.run(run())
    except RefusedError as error:
        raise InputError(f"{online.api.name}: {error}") from None
    except FetchError as error:
        mend = "; try again later, the days fetched so far are cached" if error.passing else ""
        raise RunError(f"{online.api.name}: {error}{mend}") from None
    return online.series.between(start_s, end_s)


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
