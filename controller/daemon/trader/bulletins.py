"""What the trader reads besides our bids: the energy bids that aFRR obliges, and what is safe to sell.

Unlike a bid, both change with every deal. So their files are replaced, and lie in folders of their own.
"""

import asyncio
import json
from datetime import date, timedelta
from typing import Any

from controller.availability.direction import SIDES
from controller.config.reserves import AFRR, Product
from controller.core.core import Core
from controller.core.trading.headroom import Headroom
from controller.daemon.background import Disk, Job
from controller.daemon.trader.outbox import FORMAT, Outbox, as_csv
from controller.market.deals import QUARTER_S, Bid, bid_id
from controller.market.pricing import energy_bid_eur_mwh
from controller.times import iso
from drivers.errors import reason

Json = dict[str, Any]

REFRESH_S = 300
DIGITS = 6
ENERGY_COLUMNS = ("id", "market", "start", "end", "side", "size_mw", "limit_price", "price_unit", "gate")


def energy_bids(core: Core, day: date) -> list[Json]:
    """One for each quarter hour of today or tomorrow, and each direction, in which aFRR is awarded."""
    trading, step_s, rows = core.trading, core.site.step_s, []
    calendar = trading.auctions.calendar
    for start_s in range(calendar.instant_s(day), calendar.instant_s(day + timedelta(1)), QUARTER_S):
        deals = trading.ledger.deals_at(start_s)
        firm = [d for d in deals if not (isinstance(d, Bid) and (d.shadow or d.awarded_mw is None))]
        for product in AFRR:
            if size_mw := sum(deal.position_mw for deal in firm if deal.product is product):
                spot = trading.prices.expected(Product.DAY_AHEAD, core.now_s, start_s // step_s * step_s, 1)
                values = (
                    bid_id(f"{product}_energy", start_s),
                    f"{product}_energy",
                    iso(start_s),
                    iso(start_s + QUARTER_S),
                    "sell" if product is Product.AFRR_UP else "buy",
                    round(size_mw, DIGITS),
                    energy_bid_eur_mwh(core.config, product, float(spot[0])),
                    "EUR/MWh",
                    iso(start_s - 60 * core.config.market.afrr.energy_gate_minutes),
                )
                rows.append(dict(zip(ENERGY_COLUMNS, values, strict=True)))
    return rows


def both_days(core: Core) -> tuple[date, date]:
    today = core.trading.auctions.calendar.day_of(core.now_s)
    return today, today + timedelta(1)


class Bulletins:
    def __init__(self, core: Core, disk: Disk, outbox: Outbox) -> None:
        self.job = Job(self._write)
        self.error: str | None = None
        self._core, self._disk, self._outbox = core, disk, outbox
        self._written: object = None
        self._headroom: tuple[object, Json] = None, {}
        self._one_at_a_time = asyncio.Lock()

    def write_if_due(self) -> None:
        if not self._core.config.control.shadow and not self.job.running and self._moment != self._written:
            self.job.start()

    async def headroom(self) -> Json:
        """What is safe to sell until the end of tomorrow. While the SOC is unknown, nothing is."""
        core = self._core
        async with self._one_at_a_time:
            if (moment := self._moment) != self._headroom[0]:
                answer: Json = {"time": iso(core.now_s), "known": False, "blocks": [], "quarters": []}
                if headroom := core.headroom:
                    answer |= await asyncio.to_thread(self._listed, headroom)
                self._headroom = moment, answer
        return self._headroom[1] | {"next_visit": self._next_visit()}

    @property
    def _moment(self) -> object:
        """Changes whenever a bulletin may have."""
        core, plan = self._core, self._core.planning.plan
        state = core.memory.serial, core.snapshot.soc is None, core.trading.bidding.battery_mw // 0.1
        return core.now_s // REFRESH_S, core.trading.ledger.revision, id(plan), state

    def _listed(self, headroom: Headroom) -> Json:
        course, calendar = headroom.course, self._core.trading.auctions.calendar
        until_s, step_s = calendar.instant_s(calendar.day_of(course.now_s) + timedelta(2)), course.site.step_s
        sell_mw, buy_mw = headroom.energy_mw()
        first_s = (int(course.now_s) // QUARTER_S + 1) * QUARTER_S
        starts_s = range(first_s, min(until_s, course.start_s + course.steps * step_s), QUARTER_S)
        return {
            "known": True,
            "blocks": [
                {
                    "market": block.product.value,
                    "start": iso(block.start_s),
                    "end": iso(block.end_s),
                    "sold_mw": round(block.sold_mw, DIGITS),
                    "safe_mw": round(block.safe_mw, DIGITS),
                }
                for block in headroom.blocks(calendar, until_s)
            ],
            "quarters": [
                {
                    "start": iso(start_s),
                    "end": iso(start_s + QUARTER_S),
                    "traded_mw": round(float(course.traded_mw[step := course.step_at(start_s)]), DIGITS),
                    "safe_sell_mw": round(float(sell_mw[step]), DIGITS),
                    "safe_buy_mw": round(float(buy_mw[step]), DIGITS),
                }
                for start_s in starts_s
            ],
        }

    def _next_visit(self) -> Json | None:
        """With the time around it that the battery needs to get there and back."""
        core, rule = self._core, self._core.learning.policy.rule
        if (visit := core.next_visit) is None:
            return None
        at_s, way_s = visit[0], (core.site.travel_steps + 1) * core.site.step_s
        return {
            "time": iso(at_s),
            "side": SIDES[visit[1]],
            "keep_free_from": iso(at_s - rule.dwell_steps * core.site.step_s - way_s),
            "keep_free_until": iso(at_s + way_s),
        }

    async def _write(self) -> None:
        core, moment = self._core, self._moment
        try:
            label = {"synthetic_prices": core.trading.prices.prices.synthetic}
            for day in both_days(core):
                rows = [row | label for row in energy_bids(core, day)]
                texts = {
                    "json": _as_json({"energy_bids": rows}),
                    "csv": as_csv([*ENERGY_COLUMNS, *label], rows),
                }
                await self._disk.call(self._outbox.replace, "afrr_energy", str(day), texts, create=bool(rows))
            oldest = both_days(core)[0] - timedelta(core.config.store.retention_days)
            await self._disk.call(self._outbox.remove_before, "afrr_energy", str(oldest))
            if not core.config.market.bidding:
                texts = {"json": _as_json(await self.headroom())}
                await self._disk.call(self._outbox.replace, "headroom", "latest", texts, create=True)
            self.error = None
        except OSError as error:
            self.error = f"cannot write the trader's files in the outbox: {reason(error)}"
        self._written = moment


def _as_json(content: Json) -> str:
    return json.dumps({"format": FORMAT} | content, indent=1) + "\n"
