"""A month with a careless trader, against a sum made here: python -m tests.bench.trader [DAYS] [SEED]

The real daemon runs on the emulator over Modbus. The trader answers late, in part and wrongly, corrects up to three
weeks afterwards, makes deals of its own, and sends some messages twice, over HTTP and through the inbox.

The sum uses none of the product's accounting. It rests on what the trader finally meant, the price series, the meter's
counters, and the MW of reserve that was found to be held in each quarter hour.
"""

import asyncio
import json
import logging
import random
import sys
import tempfile
from collections import Counter, defaultdict
from pathlib import Path

import aiohttp

from controller.backtest.plant import build_plant
from controller.core.solver import build_planner
from controller.daemon.assembly import open_daemon
from controller.daemon.solver.process import Solver
from controller.prices.load import load_prices
from controller.times import iso
from sim.emulator import Emulator
from tests.daemon.rig import TOKEN, parse_metrics
from tests.support import at, make_config, truesoc

START_S, QUARTER_S, HOUR_S, DAY_S = at("2024-10-01T00:00+02:00"), 900, 3600, 86400
WEAR_EUR_MWH, MARKUP, SPREAD_EUR_MWH = 36.5, 0.3, 10


class CarelessTrader:
    def __init__(self, rng, end_s):
        self.rng, self.end_s = rng, end_s
        self.meant = {}
        """For each id: market, start, end, MW with its sign, price, and whether it is a bid of the site."""
        self.queue, self.counts = [], Counter()

    def answer(self, bid, now_s):
        rng, size_mw = self.rng, bid["size_mw"]

        def award():
            share = rng.choices([1, 0.5, 0], [8, 1, 1])[0]
            return {"id": bid["id"], "awarded_mw": size_mw * share, "price": self._price()}

        right = award()
        self._mean(bid | right | {"size_mw": right["awarded_mw"]}, ours=True)
        late = rng.random() < 0.15
        self._send("awards", now_s + late * rng.uniform(0, 3 * DAY_S), right, award)

    def trade(self, now_s):
        rng, name = self.rng, f"=T{len(self.meant)}"

        def position():
            start_s = now_s + QUARTER_S * rng.randint(-8, 60)
            market = rng.choice(["fcr", "day_ahead", "intraday", "intraday"])
            return {
                "id": name,
                "market": market,
                "start": iso(start_s),
                "end": iso(start_s + QUARTER_S * rng.randint(1, 6)),
                "side": "sell" if market == "fcr" else rng.choice(["sell", "buy"]),
                "size_mw": rng.choice([0, 0.4, 1, 1.5]),
                "price": self._price(),
            }

        self._mean(right := position(), ours=False)
        self._send("positions", now_s, right, position)

    def due(self, now_s):
        self.queue.sort(key=lambda message: message[0])
        while self.queue and self.queue[0][0] <= now_s:
            yield self.queue.pop(0)[1:]

    def _price(self):
        return self.rng.choice([None, round(self.rng.uniform(-20, 200), 2)])

    def _mean(self, row, ours):
        power_mw = row["size_mw"] * (1 if row["side"] == "sell" else -1)
        self.meant[row["id"]] = row["market"], at(row["start"]), at(row["end"]), power_mw, row["price"], ours

    def _send(self, kind, at_s, right, guess):
        rows = [guess() for _ in range(self.rng.choices([0, 1, 2], [16, 3, 1])[0])] + [right]
        for number, row in enumerate(rows):
            # All is in before the end, with time enough between two versions for the inbox to keep their order.
            at_s = min(at_s, self.end_s - HOUR_S * (len(rows) - number))
            self.queue.append((at_s, kind, row | {"correction": bool(number)}))
            self.counts["corrections" if number else kind] += 1
            at_s += HOUR_S + self.rng.choice([0, DAY_S, 21 * DAY_S]) * self.rng.random()


class SolverInProcess(Solver):
    def __init__(self, config):
        super().__init__(config)
        self._planner = build_planner(config)

    async def start(self):
        pass

    async def plan(self, problem):
        return self._planner.plan(problem, lambda: 60)


def independent_sum(meant, prices, meter, held_mw):
    """`meter` has both counters at the edges of the quarter hours."""

    def published(series, at_s):
        return float(series.prices[series.starts_s.searchsorted(at_s, "right") - 1])

    by_quarter = defaultdict(list)
    for deal in meant.values():
        for at_s in range(deal[1], deal[2], QUARTER_S):
            by_quarter[at_s].append(deal)
    eur = Counter()
    for at_s in sorted(meter)[:-1]:
        spot, owed_mwh, fcr_mw, fcr_eur = published(prices.day_ahead_eur_mwh, at_s), 0, 0, 0
        for market, start_s, end_s, power_mw, price, ours in by_quarter[at_s]:
            if market == "fcr":
                hours = (end_s - start_s) / HOUR_S
                hourly = published(prices.fcr_eur_mw_h, at_s) if price is None else price / hours
                fcr_mw, fcr_eur = fcr_mw + power_mw, fcr_eur + power_mw * hourly / 4
                continue
            if price is None:
                price = spot - (market == "intraday") * SPREAD_EUR_MWH * (1 if power_mw > 0 else -1)
            eur["restoration" if market == "intraday" and ours else market] += power_mw * price / 4
            owed_mwh += power_mw / 4
        eur["fcr"] += fcr_mw and fcr_eur * min(1, held_mw[at_s] / fcr_mw)
        charged, discharged = (
            after - before for before, after in zip(meter[at_s], meter[at_s + QUARTER_S], strict=True)
        )
        imbalance_eur = spot * (discharged - charged - owed_mwh)
        eur["imbalance"] += imbalance_eur - MARKUP * abs(imbalance_eur)
        eur["degradation"] += WEAR_EUR_MWH * discharged
    return dict(eur, net=sum(eur.values()) - 2 * eur["degradation"])


async def run(
    folder,
    days,
    seed,
):
    """Returns the statement, the metrics, the independent sum and what the trader sent."""
    rng, end_s, now_s = random.Random(seed), START_S + int(days * DAY_S), START_S
    keys = {
        "state_dir": folder,
        "margin__policy": "fixed",
        "margin__fixed": 0.05,
        "planner__horizon_hours": 48,
        "market__awards": "external",
        "market__fcr__activation": False,
        "control__fcr": "device",
        "control__tick_seconds": QUARTER_S,
        "device__revert_seconds": 3 * QUARTER_S,
        "device__timeout_seconds": 20,
        "http__listen": "127.0.0.1:0",
    }
    trader, meter, held_mw = CarelessTrader(rng, end_s), {}, Counter()
    prices = await asyncio.to_thread(load_prices, make_config(**keys), START_S, end_s + 2 * DAY_S)
    async with Emulator(build_plant(make_config(**keys), START_S), lambda: now_s, modbus_port=0) as emulator:
        config = make_config(**keys, device__url=emulator.url("modbus"))
        async with (
            open_daemon(config, prices, lambda: now_s, token=TOKEN, solver=SolverInProcess(config)) as daemon,
            aiohttp.ClientSession(daemon.url, headers={"Authorization": f"Bearer {TOKEN}"}) as http,
        ):
            for now_s in range(START_S, end_s + 1, QUARTER_S):
                emulator.sync()
                reading = await daemon.device.driver.read()
                meter[now_s] = reading.charged_mwh, reading.discharged_mwh
                # Plans only at the gates and twice more a day, since the plans are not what is measured.
                daemon.planning.enabled = (
                    now_s % DAY_S // HOUR_S in (5, 6, 9, 10, 16, 23) and now_s % HOUR_S == 0
                )
                await daemon.tick(lock_step=True)
                for standing in daemon.core.compliance.standings.values():
                    held_mw[now_s - QUARTER_S] = standing.paid_share * standing.sold_mw
                async with http.get("api/bids?status=pending") as response:
                    for bid in (await response.json())["bids"]:
                        if bid["id"] not in trader.meant:
                            trader.answer(bid, now_s)
                if rng.random() < 0.08 and START_S + 2 * HOUR_S <= now_s < end_s - 4 * HOUR_S:
                    trader.trade(now_s)
                await _deliver(trader, now_s, http, folder / "inbox")
            async with http.get("metrics") as response:
                metrics = parse_metrics(await response.text())
            period = "--from", iso(START_S), "--to", iso(end_s)
            done = await asyncio.to_thread(
                truesoc, "report", "--set", f"state_dir={folder}", *period, "--json"
            )
    assert done.returncode == 0, done.stderr
    assert metrics["awards_refused_total"] == 0
    return (
        json.loads(done.stdout),
        metrics,
        independent_sum(trader.meant, prices, meter, held_mw),
        trader.counts,
    )


async def _deliver(trader, now_s, http, inbox):
    # Near the end an id's versions may fall due together, and only HTTP keeps those in order.
    by_file = now_s < trader.end_s - 6 * HOUR_S and trader.rng.random() < 0.3
    messages = defaultdict(list)
    for kind, row in trader.due(now_s):
        messages[kind].append(row)
    for kind, rows in messages.items():
        if by_file:
            (inbox / f"{kind}-{now_s}.json").write_text(json.dumps({kind: rows}))
        for _ in range(0 if by_file else trader.rng.choice([1, 1, 2])):
            async with http.post(f"api/{kind}", json={kind: rows}) as response:
                assert response.status == 200, await response.text()


def main(days=31, seed=0):
    logging.disable(logging.WARNING)  # Such a trader raises alarms all month.
    with tempfile.TemporaryDirectory() as folder:
        statement, metrics, expected, counts = asyncio.run(run(Path(folder), days, seed))
    print(f"{days} days:", ", ".join(f"{count} {name}" for name, count in counts.items()))
    print(f"{'EUR':12} {'statement':>14} {'metrics':>14} {'independent':>14}")
    worst_eur = 0
    for line, eur in expected.items():
        name = {"net": "net_revenue_euros", "degradation": "degradation_euros"}.get(
            line, f"revenue_euros{{{line}}}"
        )
        found = statement["revenue"][f"{line}_eur"], metrics[name]
        worst_eur = max(worst_eur, *(abs(one - eur) for one in found))
        print(f"{line:12} {found[0]:14,.2f} {found[1]:14,.2f} {eur:14,.2f}")
    print(
        f"largest difference: {worst_eur:.6f} EUR; unsettled: {statement['revenue']['unsettled_seconds']:.0f} s"
    )
    return worst_eur >= 0.005


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
