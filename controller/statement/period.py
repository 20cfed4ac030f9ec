"""The time that a statement covers."""

from dataclasses import dataclass
from datetime import date, timedelta
from typing import Self

from controller.config.market import MarketConfig
from controller.errors import InputError
from controller.market.calendar import Calendar
from controller.market.deals import QUARTER_S


@dataclass(frozen=True)
class Period:
    start_s: int
    end_s: int

    @classmethod
    def of(cls, market: MarketConfig, start: str | None, end: str | None, now_s: float) -> Self:
        """A date in `end` is included whole, and a time is the first instant that is left out. Raises InputError."""
        calendar = Calendar(market)
        today = calendar.day_of(now_s)
        if end is None:
            end_s = calendar.instant_s(today + timedelta(1) if start else today.replace(day=1))
        else:
            end_s = calendar.parse(end)
            if _is_a_date(end):
                end_s = calendar.instant_s(calendar.day_of(end_s) + timedelta(1))
        start_s = (
            calendar.parse(start) if start else calendar.instant_s(calendar.day_of(end_s - 1).replace(day=1))
        )
        if start_s >= end_s:
            raise InputError(f"--from {start} is after {f'--to {end}' if end else 'today'}")
        if start_s % QUARTER_S or end_s % QUARTER_S:
            raise InputError("the accounts are kept by the quarter hour, so --from and --to must be on one")
        return cls(start_s, end_s)

    def overlap_s(self, start_s: float, end_s: float) -> float:
        return max(min(end_s, self.end_s) - max(start_s, self.start_s), 0)

    def __contains__(self, instant_s: float) -> bool:
        return self.start_s <= instant_s < self.end_s


def _is_a_date(text: str) -> bool:
    try:
        date.fromisoformat(text)
    except ValueError:
        return False
    return True
