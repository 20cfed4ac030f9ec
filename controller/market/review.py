"""Decide what a message from the trader changes. Nothing is changed here, and one bad entry refuses them all.

- An entry that repeats any earlier version of its id changes nothing, so a message can be sent again freely.
- An entry that contradicts the version in force has to be marked as a correction.
- A correction adds a version. None is ever removed.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

from controller.market.deals import Bid, Deal, Position, Version, position_key

TOLERANCE_MW = 1e-6
MOST_VERSIONS = 100
MEND = 'to replace it, send it with "correction": true'


class Refused(Exception):
    """A message that cannot be true. The text says why."""


@dataclass(frozen=True)
class Award:
    bid_id: str
    awarded_mw: float
    """A size, for a purchase too. Zero rejects the bid."""
    price: float | None = None
    correction: bool = False

    @property
    def key(self) -> str:
        return self.bid_id


Notice = Award | Position
"""One entry of a message. A position arrives with the one version that it states."""


@dataclass(frozen=True)
class Change:
    before: Deal | None
    after: Deal

    def moved_s(self, now_s: float) -> list[tuple[int, int]]:
        """The spans in which it changes what a plan was made on. A full award, a price or a past delivery has none."""
        before, after = (
            (deal.start_s, deal.end_s, deal.product, deal.position_mw)
            if deal and deal.end_s > now_s
            else None
            for deal in (self.before, self.after)
        )
        return [terms[:2] for terms in (before, after) if terms and before != after]


def review(
    notices: Iterable[Notice], find: Callable[[str], Deal | None], now_s: float = 0, sender: str = ""
) -> list[Change]:
    """`find` gives the deal of a key. Raises Refused."""
    drafts: dict[str, Deal] = {}
    for notice in notices:
        known = drafts.get(notice.key) or find(notice.key)
        if isinstance(notice, Award):
            if not isinstance(known, Bid):
                hint = "; it is a position, so send it as one" if find(position_key(notice.bid_id)) else ""
                raise Refused(f"{notice.bid_id!r} is not a bid of ours{hint}")
            deal: Deal = awarded(known, notice, now_s, sender)
        else:
            if known is None and isinstance(bid := find(notice.id), Bid) and not bid.shadow:
                raise Refused(f"{notice.id!r} is a bid of ours, so send its award and not a position")
            deal = _restated(known, notice, replace(notice.versions[0], received_s=now_s, sender=sender))
        if len(deal.versions) > MOST_VERSIONS:
            raise Refused(f"{deal.id!r} is over the limit of {MOST_VERSIONS} versions")
        drafts[notice.key] = deal
    changes = (Change(find(key), deal) for key, deal in drafts.items())
    return [change for change in changes if _terms(change.before) != _terms(change.after)]


def awarded(bid: Bid, award: Award, now_s: float, sender: str) -> Bid:
    """The bid with this award. Raises Refused."""
    new = _version(bid, _signed_mw(bid, award), award.price)
    # A bid from an older store may have an award and no versions.
    versions = bid.versions or (() if bid.awarded_mw is None else (_version(bid, bid.awarded_mw, bid.price),))
    if versions and not award.correction:
        if any(_repeats(new, old) for old in versions):
            return bid
        last = versions[-1]
        if abs(new.power_mw - last.power_mw) > TOLERANCE_MW:
            raise Refused(f"{bid.id}: conflicts with the earlier award of {abs(last.power_mw):g} MW; {MEND}")
        if last.price is not None:
            raise Refused(f"{bid.id}: conflicts with the earlier price of {last.price:g}; {MEND}")
    if versions and new.terms == versions[-1].terms:
        return bid
    new = replace(new, correction=award.correction and bool(versions), received_s=now_s, sender=sender)
    return replace(bid, awarded_mw=new.power_mw, price=new.price, versions=(*versions, new))


def _signed_mw(bid: Bid, award: Award) -> float:
    size_mw = abs(bid.power_mw)
    if not math.isfinite(award.awarded_mw) or not math.isfinite(award.price or 0):
        raise Refused(f"{bid.id}: the award is not a finite number")
    if award.awarded_mw < 0:
        raise Refused(f"{bid.id}: awarded_mw is a size and cannot be negative, even for a purchase")
    if award.awarded_mw > size_mw + TOLERANCE_MW:
        raise Refused(f"{bid.id}: {award.awarded_mw:g} MW is more than the {size_mw:g} MW bid")
    in_full = award.awarded_mw > size_mw - TOLERANCE_MW
    return bid.power_mw if in_full else math.copysign(award.awarded_mw, bid.power_mw) + 0.0


def _restated(known: Deal | None, position: Position, new: Version) -> Deal:
    if known is None:
        return Position(position.id, (new,))
    last = known.versions[-1]
    if new.terms == last.terms or (not new.correction and any(_repeats(new, old) for old in known.versions)):
        return known
    adds_a_price = _repeats(last, new)
    if not (new.correction or adds_a_price):
        raise Refused(f"{position.id!r} conflicts with the earlier position of that id; {MEND}")
    return Position(position.id, (*known.versions, new))


def _repeats(new: Version, old: Version) -> bool:
    """Whether `new` says nothing that `old` has not said."""
    same_delivery = (new.product, new.start_s, new.end_s) == (old.product, old.start_s, old.end_s)
    return (
        same_delivery and abs(new.power_mw - old.power_mw) <= TOLERANCE_MW and new.price in (None, old.price)
    )


def _version(bid: Bid, power_mw: float, price: float | None) -> Version:
    return Version(product=bid.product, start_s=bid.start_s, end_s=bid.end_s, power_mw=power_mw, price=price)


def _terms(deal: Deal | None) -> object:
    if isinstance(deal, Bid):
        return deal.awarded_mw, deal.price
    return deal and deal.versions[-1].terms
