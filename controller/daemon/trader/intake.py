"""Take a message from the trader, whole or not at all, and say at once what is wrong with it."""

import asyncio
import logging
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from zoneinfo import ZoneInfo

from controller.config.reserves import AFRR
from controller.core.core import Core
from controller.daemon.store.writer import StoreWriter
from controller.daemon.trader.messages import AWARDS, POSITIONS, parse_message
from controller.market.deals import QUARTER_S, Bid, Deal, position_key, quarters_of
from controller.market.review import Award, Change, Notice, Refused, review
from controller.market.settlement import Quarter
from controller.tables.records import Layout
from controller.times import HOUR_S

log = logging.getLogger(__name__)

MOST_OPEN_POSITIONS = 10_000
MOST_WARNINGS = 20


@dataclass(frozen=True)
class Receipt:
    changed: list[Deal]
    warnings: list[str]


class Intake:
    def __init__(self, core: Core, writer: StoreWriter) -> None:
        self._core, self._writer = core, writer
        self._zone = ZoneInfo(core.config.market.timezone)
        self._refused: tuple[float, str] | None = None
        self.refusals = 0

    @property
    def refusal(self) -> str | None:
        """Why a message was refused, for an hour or until one is taken."""
        recent = self._refused and abs(self._core.now_s - self._refused[0]) < HOUR_S
        return self._refused[1] if self._refused and recent else None

    async def take(self, raw: bytes, sender: str, layouts: Sequence[Layout] = (AWARDS, POSITIONS)) -> Receipt:
        """What it changed is on disk on return. Raises Refused or NotStored."""
        try:
            notices = await asyncio.to_thread(parse_message, raw, layouts, self._zone, self._core.now_s)
            # A caller that goes away must not leave the store ahead of the core.
            receipt = await asyncio.shield(self._take(notices, sender))
        except Refused as error:
            log.warning("a message from %s is refused: %s", sender, error)
            self.refusals += 1
            self._refused = self._core.now_s, f"{sender}: {error}"
            raise
        for warning in receipt.warnings:
            log.warning("a message from %s is taken, but %s", sender, warning)
        return receipt

    async def _take(self, notices: list[Notice], sender: str) -> Receipt:
        core, writer = self._core, self._writer
        async with writer.turn:
            find = await self._finder(notices)
            lost = [
                n for n in notices if isinstance(n, Award) and not find(n.key) and self._is_lost(n.bid_id)
            ]
            lost_ids = {award.bid_id for award in lost}
            known_notices = [notice for notice in notices if notice.key not in lost_ids]
            changes = await asyncio.to_thread(review, known_notices, find, core.now_s, sender)
            self._check_room(changes)
            known = {str(trouble) for trouble in core.troubles}
            quarters = await writer.take(changes) if changes else []
        if changes:
            self._refused = None
            log.info("from %s: %d taken, the first %r", sender, len(changes), changes[0].after.id)
        named = {notice.key for notice in notices}
        warnings = [
            str(trouble)
            for trouble in core.troubles
            if str(trouble) not in known or any(deal.key in named for deal in trouble.deals)
        ]
        warnings += self._unbooked(changes, quarters)
        warnings += self._afrr_doubts([change.after for change in changes])
        if lost:
            warnings.append(
                f"{len(lost)} award(s), the first {lost[0].bid_id!r}, are for past bids that the restored store "
                "lacks, and are left out; to have them booked, send them as positions"
            )
        return Receipt([change.after for change in changes], warnings[:MOST_WARNINGS])

    async def _finder(self, notices: list[Notice]) -> Callable[[str], Deal | None]:
        """Looks in the ledger, and in the store for what that has forgotten. The trader has seen no unstored bid."""
        ledger, writer = self._core.trading.ledger, self._writer
        ids = {notice.bid_id if isinstance(notice, Award) else notice.id for notice in notices}
        keys = [key for name in ids for key in (name, position_key(name))]
        at_hand = {key: deal for key in keys if (deal := ledger.get(key))}
        stored = {**await writer.find([key for key in keys if key not in at_hand]), **at_hand}
        return lambda key: None if key in writer.unstored else ledger.get(key) or stored.get(key)

    def _is_lost(self, bid_id: str) -> bool:
        """Whether this may be a bid of ours that began before the store was restored."""
        restored_s, match = self._core.memory.restored_s, re.fullmatch(r"[a-z_]+-(\d{8}T\d{4}Z)", bid_id)
        try:
            return bool(restored_s and match and datetime.fromisoformat(match[1]).timestamp() < restored_s)
        except ValueError:
            return False

    def _check_room(self, changes: Sequence[Change]) -> None:
        new = [change.after for change in changes if change.before is None]
        positions = [*self._core.trading.ledger.positions.values(), *new] if new else []
        if sum(position.end_s > self._core.now_s for position in positions) > MOST_OPEN_POSITIONS:
            raise Refused(f"that is over the limit of {MOST_OPEN_POSITIONS} positions that are still to come")

    def _afrr_doubts(self, deals: Sequence[Deal]) -> Iterator[str]:
        core = self._core
        sold = [deal for deal in deals if deal.product in AFRR and deal.position_mw]
        coming = [deal for deal in sold if deal.end_s > core.now_s]
        if coming and core.sensing.validator.afrr_setpoint.overdue:
            yield f"{_named(coming)} cannot be delivered until the site gets an aFRR setpoint, and it has none now"
        repriced = [
            deal for deal in sold if isinstance(deal, Bid) and deal.price not in (None, deal.limit_price)
        ]
        if repriced:
            yield (
                f"{_named(repriced)} is booked at {repriced[0].price:g} EUR/MW/h. aFRR pays as bid, and the bid "
                f"was {repriced[0].limit_price:g}; if that still holds, send a correction with no price"
            )

    def _unbooked(self, changes: Sequence[Change], stored: Sequence[Quarter]) -> Iterator[str]:
        booked_s = {quarter.start_s for quarter in stored} | self._core.trading.accounts.quarters.keys()
        past_s = self._core.now_s - QUARTER_S
        early = [
            change.after
            for change in changes
            if any(start_s < past_s and start_s not in booked_s for start_s in quarters_of(change.after))
        ]
        if early:
            yield f"{_named(early)} reaches back to a time with no accounts, and that part is not booked"


def _named(deals: Sequence[Deal]) -> str:
    return repr(deals[0].id) + (f" (and {len(deals) - 1} more)" if len(deals) > 1 else "")
