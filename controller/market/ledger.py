"""All deals, and what they add up to in each quarter hour.

The tick and the backtest ask this many times a second, so the sums are made when a deal changes.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

from controller.arrays import Floats
from controller.config.reserves import RESERVES, Product
from controller.market.deals import QUARTER_S, Deal, Position, quarters_of
from controller.market.deals import Bid as Bid
from controller.times import DAY_S

KEEP_DEALS = 2000
"""So many delivered deals stay in memory. A count, and not an age, so that a wrong clock erases no commitment."""
_NONE_OF_ANY = dict.fromkeys(Product, 0.0)


@dataclass(frozen=True, slots=True)
class _Sums:
    by_product: dict[Product, float]
    sold_mw: dict[Product, float]
    row: tuple[float, ...]
    """The energy, each of RESERVES, the energy of the trader's positions, and how many of those there are."""

    @classmethod
    def of(cls, deals: Iterable[Deal]) -> "_Sums":
        power_mw, firm_mw, positions = _NONE_OF_ANY.copy(), 0.0, 0
        for deal in deals:
            product, size_mw = deal.product, deal.position_mw
            power_mw[product] += size_mw
            if size_mw and isinstance(deal, Position):
                firm_mw, positions = firm_mw + (0.0 if product in RESERVES else size_mw), positions + 1
        energy_mw = power_mw[Product.DAY_AHEAD] + power_mw[Product.INTRADAY]
        sold_mw = {product: power_mw[product] for product in RESERVES if power_mw[product]}
        return cls(power_mw, sold_mw, (energy_mw, *map(power_mw.__getitem__, RESERVES), firm_mw, positions))


_NOTHING = _Sums.of(())
_EMPTY_DAY = np.zeros((len(_NOTHING.row), DAY_S // QUARTER_S))


class Ledger:
    def __init__(self, deals: Iterable[Deal] = ()) -> None:
        self.bids: dict[str, Bid] = {}
        self.positions: dict[str, Position] = {}
        """By their `key`."""
        self.pending: dict[str, Bid] = {}
        self.short: dict[str, Bid] = {}
        """Day-ahead bids that were not awarded in full."""
        self.revision = 0
        """Grows with every change."""
        self.positions_revision = 0
        self._deals: dict[int, dict[str, Deal]] = {}
        self._sums: dict[int, _Sums] = {}
        self._days: dict[int, Floats] = {}
        """The same sums as a column for each quarter hour, by the day since 1970."""
        self.record(sorted(deals, key=lambda deal: deal.start_s))

    def get(self, key: str) -> Deal | None:
        return self.bids.get(key) or self.positions.get(key)

    def record(self, deals: Iterable[Deal]) -> None:
        """Add each deal, in place of any that has its key."""
        touched: set[int] = set()
        for deal in deals:
            key = deal.key
            touched.update(self._unlist(key), quarters_of(deal))
            for quarter_s in quarters_of(deal):
                self._deals.setdefault(quarter_s, {})[key] = deal
            if isinstance(deal, Position):
                self.positions[key] = deal
                self.positions_revision += 1
                continue
            self.bids[key] = deal
            if deal.awarded_mw is None:
                self.pending[key] = deal
            elif deal.product is Product.DAY_AHEAD and deal.awarded_mw != deal.power_mw:
                self.short[key] = deal
        self._add_up(touched)

    def remove(self, deals: Iterable[Deal]) -> None:
        touched: set[int] = set()
        for deal in deals:
            touched.update(self._unlist(deal.key))
            self.bids.pop(deal.key, None)
            self.positions.pop(deal.key, None)
        self._add_up(touched)

    def forget_old(self, now_s: float) -> None:
        """The store keeps them, so a late correction still finds them."""
        if len(self.bids) + len(self.positions) > 1.1 * KEEP_DEALS:
            delivered = sorted((deal for deal in self.deals if deal.end_s < now_s), key=lambda d: d.end_s)
            self.remove(delivered[:-KEEP_DEALS])

    @property
    def deals(self) -> list[Deal]:
        return [*self.bids.values(), *self.positions.values()]

    # At one instant

    def deals_at(self, instant_s: float) -> Collection[Deal]:
        return self._deals.get(int(instant_s) // QUARTER_S * QUARTER_S, {}).values()

    def position_mw(self, product: Product, instant_s: float) -> float:
        return self._at(instant_s).by_product[product]

    def energy_mw(self, instant_s: float) -> float:
        """Day-ahead and intraday together. Positive is sold."""
        return self._at(instant_s).row[0]

    def sold_mw(self, instant_s: float) -> Mapping[Product, float]:
        """The reserves of which something is sold."""
        return self._at(instant_s).sold_mw

    # Over a horizon

    def owed(self, start_s: int, step_s: int, steps: int) -> tuple[Floats, dict[Product, Floats]]:
        """The mean energy and the most of each reserve that is owed in each step, in MW."""
        first_day, into_s = divmod(start_s, DAY_S)
        days = range(first_day, (start_s + steps * step_s) // DAY_S + 1)
        rows = np.concatenate([self._days.get(day, _EMPTY_DAY) for day in days], axis=1)
        rows = rows[:-2, into_s // QUARTER_S : (into_s + steps * step_s) // QUARTER_S]
        if step_s > QUARTER_S:
            quarters = rows.reshape(len(rows), steps, step_s // QUARTER_S)
            rows = np.vstack([quarters[0].mean(axis=1), quarters[1:].max(axis=2)])
        return rows[0], dict(zip(RESERVES, rows[1:], strict=True))

    def owed_between(
        self, from_s: float, until_s: float
    ) -> tuple[NDArray[np.int64], Floats, dict[Product, Floats]]:
        """The same for each quarter hour of this span that has a deal, after its start."""
        starts_s, rows = self._between(from_s, until_s)
        owed = rows.any(axis=0)
        return starts_s[owed], rows[0, owed], dict(zip(RESERVES, rows[1:-2, owed], strict=True))

    def positions_between(
        self, from_s: float, until_s: float
    ) -> tuple[NDArray[np.int64], Floats, dict[Product, Floats]]:
        """The same for those with a position, and with only the energy that the trader has sold elsewhere."""
        starts_s, rows = self._between(from_s, until_s)
        firm = rows[-1] > 0
        return starts_s[firm], rows[-2, firm], dict(zip(RESERVES, rows[1:-2, firm], strict=True))

    def _between(self, from_s: float, until_s: float) -> tuple[NDArray[np.int64], Floats]:
        days = sorted(day for day in self._days if from_s - DAY_S < day * DAY_S < until_s)
        starts_s = np.add.outer(DAY_S * np.array(days, np.int64), np.arange(0, DAY_S, QUARTER_S)).ravel()
        rows = np.concatenate([_EMPTY_DAY[:, :0], *(self._days[day] for day in days)], axis=1)
        inside = (from_s - QUARTER_S < starts_s) & (starts_s < until_s)
        return starts_s[inside], rows[:, inside]

    def _at(self, instant_s: float) -> _Sums:
        return self._sums.get(int(instant_s) // QUARTER_S * QUARTER_S, _NOTHING)

    def _unlist(self, key: str) -> range:
        """Take a deal out of the indexes. Returns the quarter hours in which it stood."""
        if (deal := self.get(key)) is None:
            return range(0)
        self.pending.pop(key, None)
        self.short.pop(key, None)
        for quarter_s in quarters_of(deal):
            del self._deals[quarter_s][key]
        return quarters_of(deal)

    def _add_up(self, quarters_s: Collection[int]) -> None:
        self.revision += bool(quarters_s)
        sums_of = cache(lambda *keys: _Sums.of(filter(None, map(self.get, keys))))
        for quarter_s in quarters_s:
            if deals := self._deals[quarter_s]:
                self._sums[quarter_s] = sums_of(*deals)
            else:
                del self._deals[quarter_s]
                self._sums.pop(quarter_s, None)
            day, into_s = divmod(quarter_s, DAY_S)
            columns = self._days[day] if day in self._days else self._days.setdefault(day, _EMPTY_DAY.copy())
            columns[:, into_s // QUARTER_S] = self._at(quarter_s).row
            if not (deals or columns.any()):
                del self._days[day]
