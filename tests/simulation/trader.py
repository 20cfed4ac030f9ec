"""A trader who reads the outbox, sends awards and positions, and keeps a book of all that was acknowledged."""

import json
import random
from datetime import datetime

from controller.daemon.store.writer import NotStored
from controller.market.review import Refused
from controller.times import iso
from tests.simulation.promises import Broken

QUARTER_S, HOUR_S = 900, 3600


def instant(text):
    return int(datetime.fromisoformat(text).timestamp())


class Trader:
    def __init__(self, world):
        self._world, self._rng = world, random.Random(f"trader {world.script.seed}")
        self._external = world.config.market.awards == "external"
        self.careless = self.fills_nothing = False
        self.bids, self.awards, self.positions = {}, {}, {}
        """By their id. The last two have every version that was acknowledged."""
        self._files, self._unsent, self._sent, self._reckless = set(), [], [], []
        self._unanswered, self._count = [], 0

    def sell_what_fits(self, hours):
        """Modest reserves, so that a run has some from its first minute."""
        config, rng, start_s = self._world.config, self._rng, self._quarter_s
        battery, most_mw = config.battery, min(config.grid.import_mw or 10, config.grid.export_mw or 10)
        spare_soc = 0.0 if self._world.script.siege else 0.5
        each_way_mwh = battery.energy_mwh * (battery.soc_max - battery.soc_min - spare_soc) / 2
        bold = "bad start" in self._world.script.troubles
        if (
            config.market.afrr.enabled
            and (afrr_mw := min(each_way_mwh / 1.5, most_mw / (3 if self._world.script.siege else 4)) + bold)
            >= 1
        ):
            for market in ("afrr_up", "afrr_down"):
                self._position(market, int(afrr_mw), start_s, hours, 12.0)
            each_way_mwh, most_mw = each_way_mwh - 1.5 * int(afrr_mw), most_mw - 2 * int(afrr_mw)
        if (fcr_mw := int(min(max(each_way_mwh, 0) / 0.4 + 4 * bold, 0.8 * most_mw))) >= 1:
            self._position("fcr", fcr_mw, start_s, hours, 40.0)
        if self._world.script.troubles and rng.random() < 0.7:
            power_mw = rng.choice([-1, 1]) * min(rng.choice([2, 5]), max(most_mw - fcr_mw, 1))
            self._reckless.append(self._position("intraday", power_mw, start_s, 0.5, 80.0))

    async def chat(self):
        """About a day that no plan is bidding for."""
        if self._world.script.chatty:
            self._position(
                "intraday", 0.1, self._quarter_s + 80 * HOUR_S + self._count * QUARTER_S, 0.25, 70.0
            )
            await self._send()

    def bids_after(self, since_s):
        return [
            bid for bid in self.bids.values() if bid["gate"] > iso(since_s) and bid["market"] != "intraday"
        ]

    def make_amends(self):
        self.careless = self.fills_nothing = False
        for position in self._reckless:
            if instant(position["end"]) > self._world.now_s:
                self._unsent.append({"positions": [position | {"size_mw": 0, "correction": True}]})

    async def work(self):
        """Call once a tick while the daemon runs. What was not acknowledged is sent again."""
        self.read_outbox()
        due = [bid for bid in self._unanswered if self._world.now_s >= instant(bid["results"]) - 600]
        if due and not (self.careless and self._rng.random() < 0.9):
            self._unanswered = [bid for bid in self._unanswered if bid not in due]
            self._unsent.append({"awards": [self._award(bid) for bid in due]})
        if self.careless and self._rng.random() < 0.03:
            await self._blunder()
        await self._send()

    def read_outbox(self):
        folder = self._world.config.state_dir / "outbox"
        for file in sorted({file for file in folder.iterdir() if file.suffix == ".json"} - self._files):
            self._files.add(file)
            for bid in json.loads(file.read_text())["bids"]:
                if bid["id"] in self.bids:
                    raise Broken("books", f"{bid['id']} was published twice")
                self.bids[bid["id"]] = bid
                self._unanswered += [bid] * self._external

    @property
    def _quarter_s(self):
        return int(self._world.now_s) // QUARTER_S * QUARTER_S

    def _award(self, bid):
        share = self._rng.choice([1, 1, 0.5, 0]) if self.careless else 1
        share *= not (self.fills_nothing and bid["market"] == "intraday")
        return {"id": bid["id"], "awarded_mw": share * bid["size_mw"]}

    def _position(self, market, power_mw, start_s, hours, price):
        self._count += 1
        position = {"id": f"T{self._count}", "market": market, "start": iso(start_s)}
        position |= {"end": iso(start_s + hours * HOUR_S), "side": "sell" if power_mw > 0 else "buy"}
        position |= {"size_mw": abs(power_mw), "price": price}
        self._unsent.append({"positions": [position]})
        return position

    async def _blunder(self):
        rng, blunder = (
            self._rng,
            self._rng.choice(["position", "position", "again", "correction", "nonsense"]),
        )
        if blunder == "position":
            market = rng.choice(["fcr", "afrr_up", "afrr_down", "intraday", "intraday", "day_ahead"])
            power_mw = rng.randint(1, 9) * (
                rng.choice([-1, 1]) if "fr" not in market and market != "fcr" else 1
            )
            start_s = self._quarter_s + rng.randint(-2, 4) * QUARTER_S
            self._reckless.append(self._position(market, power_mw, start_s, rng.choice([0.25, 1]), 50.0))
        elif blunder == "again" and self._sent:
            if (await self._take(rng.choice(self._sent))) not in (None, []):
                raise Broken("books", "a message that was sent again changed a deal")
        elif blunder == "correction" and self._reckless:
            changed = {"size_mw": rng.randint(0, 9), "price": float(rng.randint(10, 90)), "correction": True}
            self._unsent.append({"positions": [rng.choice(self._reckless) | changed]})
        elif blunder == "nonsense":
            purchase = self._position(
                rng.choice(["fcr", "afrr_up", "afrr_down"]), -1, self._quarter_s, 1, 9.0
            )
            self._unsent.pop()
            try:
                await self._take(
                    rng.choice([{"positions": [purchase]}, {"awards": [{"id": "x", "awarded_mw": 1}]}])
                )
            except Refused:
                return
            if not self._world.disk.failing:
                raise Broken("books", "a message that cannot be true was not refused")

    async def _send(self):
        while self._unsent and await self._take(message := self._unsent[0]) is not None:
            self._unsent.pop(0)
            for name, book in (("awards", self.awards), ("positions", self.positions)):
                for entry in message.get(name, ()):
                    book.setdefault(entry["id"], []).append(entry)
            if not any(entry.get("correction") for entries in message.values() for entry in entries):
                self._sent.append(message)

    async def _take(self, message):
        """The deals that it changed, or None if it was not acknowledged."""
        try:
            return (await self._world.daemon.intake.take(json.dumps(message).encode(), "the trader")).changed
        except NotStored:
            return None
