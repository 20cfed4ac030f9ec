"""The running accounts: each quarter hour as it is delivered, and the totals.

The totals change only by the difference that settling a quarter hour makes. So they always equal the sum over
all quarter hours, which is what a statement shows.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby

from controller.config import Config
from controller.config.reserves import Product
from controller.market.deals import QUARTER_S, quarters_of
from controller.market.forecast import PriceView
from controller.market.ledger import Ledger
from controller.market.review import Change
from controller.market.settlement import UNKNOWN, Quarter, Revenue, Service, Terms, settle_step
from controller.times import DAY_S, HOUR_S

KEEP_DAYS = 33
"""In memory, for the month's figures. The store has the rest."""
KEEP_QUARTERS = KEEP_DAYS * DAY_S // QUARTER_S
PUBLISHED = (Product.DAY_AHEAD, Product.FCR)


@dataclass
class Summary:
    """Some quarter hours, added up."""

    revenue: Revenue = field(default_factory=Revenue)
    seconds: float = 0.0
    down_s: float = 0.0
    reserve_s: dict[Product, dict[str, float]] = field(default_factory=dict)
    """For each reserve, the time in each state."""

    def add(self, part: "Quarter | Summary") -> None:
        self.revenue.add(part.revenue)
        self.seconds += part.seconds
        self.down_s += part.down_s
        of_part = (
            part.reserve_s
            if isinstance(part, Summary)
            else {product: service.seconds for product, service in part.services.items()}
        )
        for product, states in of_part.items():
            own = self.reserve_s.setdefault(product, {})
            for state, seconds in states.items():
                own[state] = own.get(state, 0.0) + seconds


class Accounts:
    def __init__(
        self, config: Config, revenue: Revenue | None = None, quarters: Iterable[Quarter] = ()
    ) -> None:
        self._market, self._wear_eur_mwh = config.market, config.battery.wear_eur_mwh
        self._shadow = config.control.shadow
        self._totals = replace(revenue) if revenue else Revenue()
        self.quarters = {quarter.start_s: quarter for quarter in quarters if quarter.shadow == self._shadow}
        self._open: Quarter | None = None
        """The quarter hour under way. Only it can hold facts that are not in the totals yet."""
        self._revision = -1
        self._edits = 0
        self._unsaved: dict[int, int] = {}
        """For each quarter hour that the store lacks, the number of its last edit."""
        self._summaries: dict[tuple[int, int], Summary] = {}

    @property
    def revenue(self) -> Revenue:
        """The totals, with the quarter hour under way as it stands."""
        self._close()
        return replace(self._totals)

    def summary(self, start_s: int, end_s: int) -> Summary:
        """Of a day within the last KEEP_DAYS."""
        self._close()
        if (span := (start_s, end_s)) not in self._summaries:
            self._summaries[span] = summary = Summary()
            for quarter in self._within(start_s, end_s):
                summary.add(quarter)
            if len(self._summaries) > 2 * KEEP_DAYS:
                del self._summaries[min(self._summaries)]
            return summary
        return self._summaries[span]

    # As time passes

    def add(
        self,
        start_s: float,
        end_s: float,
        ledger: Ledger,
        prices: PriceView,
        net_mwh: float | None,
        discharged_mwh: float,
        *,
        called_mwh: Mapping[Product, float] | None = None,
        paid_shares: Mapping[Product, float] | None = None,
        states: Mapping[Product, str] | None = None,
    ) -> None:
        """Book one tick.

        `net_mwh` is the energy fed in, less what the reserves were called for, or None if it is not known.
        `called_mwh` is the part that aFRR called for. A reserve that `paid_shares` leaves out is paid in full.
        """
        for quarter, seconds in self._parts(start_s, end_s, ledger, prices):
            share = seconds / (end_s - start_s)
            # After a step of the clock the same time may come by twice, and its deals must count once.
            new_s = min(seconds, QUARTER_S - quarter.seconds)
            quarter.seconds += new_s
            if net_mwh is None:
                quarter.unmetered_s += new_s
            else:
                self._add_energy(quarter, share * net_mwh, share * discharged_mwh)
            for product, energy_mwh in (called_mwh or {}).items():
                quarter.called_mwh[product] = quarter.called_mwh.get(product, 0.0) + share * energy_mwh
            # Time that was taken for downtime, and now comes by after all, counts as what it turns out to be.
            watched_s = new_s + _take_back_downtime(quarter, seconds - new_s)
            for product, size_mw in ledger.sold_mw(quarter.start_s).items():
                if paid := (paid_shares or {}).get(product, 1.0):
                    service = _service(quarter, product)
                    service.paid_mwh += paid * size_mw * watched_s / HOUR_S
                    service.paid_seconds += watched_s
            for product, state in (states or {}).items():
                _count(quarter, product, state, watched_s)

    def add_downtime(
        self, start_s: float, end_s: float, ledger: Ledger, prices: PriceView
    ) -> list[tuple[Mapping[Product, float], float]]:
        """Book a time in which truesoc did not run. Returns the reserves that were sold in it, with their seconds."""
        unwatched = []
        for quarter, seconds in self._parts(start_s, end_s, ledger, prices):
            new_s = min(seconds, QUARTER_S - quarter.seconds)
            quarter.seconds += new_s
            quarter.down_s += new_s
            quarter.unmetered_s += new_s
            if new_s and (sold_mw := ledger.sold_mw(quarter.start_s)):
                unwatched.append((sold_mw, new_s))
                for product in sold_mw:
                    _count(quarter, product, UNKNOWN, new_s)
        return unwatched

    def add_meter(self, start_s: float, end_s: float, charged_mwh: float, discharged_mwh: float) -> None:
        """Take what the meter counted over a time that was booked without readings.

        A meter does not tell when its energy flowed. So it goes toward what was traded, as far as that reaches,
        and the rest is spread evenly. Beside a reserve, that rest is taken for activation.
        """
        self._close()
        blind = [quarter for quarter in self._within(start_s, end_s) if quarter.unmetered_s]
        spans_s = [min(q.unmetered_s, q.start_s + QUARTER_S - start_s) for q in blind]
        if not (total_s := sum(spans_s)):
            return
        owed_mwh = [q.energy_mw * seconds / HOUR_S for q, seconds in zip(blind, spans_s, strict=True)]
        # Activation flows both ways, and must not pass for deliveries.
        cycled_mwh = min(charged_mwh, discharged_mwh) if any(q.services for q in blind) else 0.0
        sold_mwh, bought_mwh = sum(max(mwh, 0) for mwh in owed_mwh), sum(max(-mwh, 0) for mwh in owed_mwh)
        given_mwh = min(sold_mwh, discharged_mwh - cycled_mwh)
        taken_mwh = min(bought_mwh, charged_mwh - cycled_mwh)
        rest_mwh = discharged_mwh - given_mwh - charged_mwh + taken_mwh
        for quarter, seconds, due_mwh in zip(blind, spans_s, owed_mwh, strict=True):
            share = seconds / total_s
            traded_mwh = due_mwh and due_mwh * (
                given_mwh / sold_mwh if due_mwh > 0 else taken_mwh / bought_mwh
            )
            self._add_energy(
                quarter,
                traded_mwh + (0.0 if quarter.services else share * rest_mwh),
                max(traded_mwh, 0) + share * (discharged_mwh - given_mwh),
            )
            quarter.unmetered_s -= seconds
            self._settle(quarter)

    def add_prices(self, prices: PriceView) -> None:
        """Settle again the quarter hours whose prices were missing."""
        self._close()
        for quarter in self.quarters.values():
            if quarter.revenue.unsettled_seconds and _look_up_prices(quarter, prices):
                self._settle(quarter)

    # Awards, positions and corrections

    def rebook(self, changes: Sequence[Change], stored: Iterable[Quarter] = ()) -> None:
        """`stored` has the quarter hours of these deals as the store had them, for those no longer in memory."""
        for before, after in self.rebooked(changes, stored):
            if self.quarters.get(before.start_s) is before:
                before.deals = after.deals
                self._book(before, after.revenue)
            else:
                self._totals.add(after.revenue, less=before.revenue)

    def touched_s(self, changes: Sequence[Change], until_s: float) -> set[int]:
        """The starts of the quarter hours up to this instant whose money these changes may move."""
        deals = (
            deal for change in self._begun(changes, until_s) for deal in (change.before, change.after) if deal
        )
        steps = (self._step_of(at_s) for deal in deals for at_s in quarters_of(deal))
        return {start_s for step in steps for start_s in step if start_s <= until_s}

    def _begun(self, changes: Sequence[Change], at_s: float) -> list[Change]:
        end_s = at_s + self._market.step_s
        return [one for one in changes if min(one.after.start_s, (one.before or one.after).start_s) < end_s]

    def rebooked(self, changes: Sequence[Change], stored: Iterable[Quarter]) -> list[tuple[Quarter, Quarter]]:
        """Each quarter hour that the changes touch, as it is and as it would be. Changes nothing."""
        self._close()
        known = {(quarter.shadow, quarter.start_s): quarter for quarter in stored}
        last_s = max([*self.quarters, *(start_s for _, start_s in known)], default=0)
        changes = self._begun(changes, last_s)
        edits: dict[int, dict[str, Terms | None]] = {}
        for change in changes:
            for deal, terms in ((change.before, None), (change.after, Terms.of(change.after))):
                for start_s in quarters_of(deal) if deal else ():
                    edits.setdefault(start_s, {})[change.after.key] = terms
        known |= {
            (self._shadow, at_s): self.quarters[at_s]
            for at_s in self.touched_s(changes, last_s) & self.quarters.keys()
        }
        pairs = []
        for _, keys in groupby(sorted(known), lambda key: (key[0], key[1] // self._market.step_s)):
            step = [known[key] for key in keys]
            amended = (_amended(quarter, edits.get(quarter.start_s, {})) for quarter in step)
            for before, (after, revenue) in zip(step, settle_step(amended, self._market), strict=True):
                after.revenue = revenue
                if after != before:
                    pairs.append((before, after))
        return pairs

    # For the store

    def unsaved(self) -> tuple[int, list[Quarter]]:
        """A mark to hand to `saved`, and copies of the quarter hours that have changed."""
        self._close()
        return self._edits, [self.quarters[start_s].copy() for start_s in self._unsaved]

    def saved(self, mark: int) -> None:
        self._unsaved = {start_s: edit for start_s, edit in self._unsaved.items() if edit > mark}

    def _parts(
        self, start_s: float, end_s: float, ledger: Ledger, prices: PriceView
    ) -> Iterator[tuple[Quarter, float]]:
        while start_s < end_s:
            quarter_s = int(start_s // QUARTER_S) * QUARTER_S
            quarter = self._open
            if quarter is None or quarter.start_s != quarter_s or ledger.revision != self._revision:
                quarter = self._turn_to(quarter_s, ledger, prices)
            until_s = min(end_s, quarter_s + QUARTER_S)
            yield quarter, until_s - start_s
            start_s = until_s

    def _turn_to(self, start_s: int, ledger: Ledger, prices: PriceView) -> Quarter:
        if self._open and self._open.start_s != start_s:
            self._close()
        if (quarter := self.quarters.get(start_s)) is None:
            quarter = self.quarters[start_s] = Quarter(start_s, self._shadow)
            if len(self.quarters) > KEEP_QUARTERS:
                del self.quarters[oldest_s := next(iter(self.quarters))]
                self._unsaved.pop(oldest_s, None)
        quarter.deals = {deal.key: Terms.of(deal) for deal in ledger.deals_at(start_s)}
        _look_up_prices(quarter, prices)
        self._open, self._revision = quarter, ledger.revision
        return quarter

    def _close(self) -> None:
        if self._open:
            self._settle(self._open)
            self._open = None

    def _settle(self, quarter: Quarter) -> None:
        step = (self.quarters[at_s] for at_s in self._step_of(quarter.start_s) if at_s in self.quarters)
        for other, revenue in settle_step(step, self._market):
            if other.start_s >= quarter.start_s:
                self._book(other, revenue)

    def _step_of(self, quarter_s: int) -> range:
        start_s = quarter_s // self._market.step_s * self._market.step_s
        return range(start_s, start_s + self._market.step_s, QUARTER_S)

    def _book(self, quarter: Quarter, revenue: Revenue) -> None:
        self._totals.add(revenue, less=quarter.revenue)
        quarter.revenue = revenue
        self._edits = self._unsaved[quarter.start_s] = self._edits + 1
        for span in [span for span in self._summaries if span[0] <= quarter.start_s < span[1]]:
            del self._summaries[span]

    def _within(self, start_s: float, end_s: float) -> list[Quarter]:
        starts_s = range(int(start_s // QUARTER_S) * QUARTER_S, math.ceil(end_s), QUARTER_S)
        return [self.quarters[quarter_s] for quarter_s in starts_s if quarter_s in self.quarters]

    def _add_energy(self, quarter: Quarter, net_mwh: float, discharged_mwh: float) -> None:
        quarter.net_mwh += net_mwh
        quarter.discharged_mwh += discharged_mwh
        quarter.wear_eur += self._wear_eur_mwh * discharged_mwh


def _amended(quarter: Quarter, edits: Mapping[str, Terms | None]) -> Quarter:
    """None takes a deal out."""
    return replace(quarter, deals={key: terms for key, terms in {**quarter.deals, **edits}.items() if terms})


def _service(quarter: Quarter, product: Product) -> Service:
    return quarter.services.get(product) or quarter.services.setdefault(product, Service())


def _count(quarter: Quarter, product: Product, state: str, seconds: float) -> None:
    in_state = _service(quarter, product).seconds
    in_state[state] = in_state.get(state, 0.0) + seconds


def _take_back_downtime(quarter: Quarter, most_s: float) -> float:
    if seconds := min(most_s, quarter.down_s):
        quarter.down_s -= seconds
        for product, service in quarter.services.items():
            _count(quarter, product, UNKNOWN, -min(seconds, service.seconds.get(UNKNOWN, 0.0)))
    return seconds


def _look_up_prices(quarter: Quarter, prices: PriceView) -> bool:
    """Returns whether one was added."""
    known = len(quarter.prices)
    for product in PUBLISHED:
        if product not in quarter.prices and (price := prices.cleared(product, quarter.start_s)) is not None:
            quarter.prices[product] = price
    return len(quarter.prices) > known
