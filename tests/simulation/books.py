"""At the end of a run: the statement has all that the trader knows of, once, and its money equals a sum of our own."""

from collections import Counter

from controller.config.reserves import RESERVES
from controller.daemon.store.reader import Reader, copy_of
from controller.market.forecast import PriceView
from controller.statement.compile import compile_statement
from controller.statement.period import Period
from tests.simulation.promises import Broken
from tests.simulation.trader import instant

QUARTER_S, DAY_S = 900, 86400
CENT = 0.01


def check(world, revenue):
    period = Period(world.first_s - DAY_S, int(world.now_s) // QUARTER_S * QUARTER_S + 30 * DAY_S)
    with copy_of(world.config.state_dir / "truesoc.db") as copy:
        statement = compile_statement(world.config, Reader(copy), period)
    _deals(world.trader, statement)
    if abs(statement["revenue"]["net_eur"] - revenue.net_eur) > CENT:
        raise Broken(
            "books",
            f"the statement has {statement['revenue']['net_eur']:.2f} EUR, the totals {revenue.net_eur:.2f}",
        )
    _money(world, statement)
    for product in RESERVES:
        row = statement["reserves"].get(product)
        if row and row["committed_seconds"] > statement["booked_seconds"] + 1:
            raise Broken("books", f"more time of {product} is counted than has passed")


def _deals(trader, statement):
    bids, positions = ({row["id"]: row for row in statement[name]} for name in ("bids", "positions"))
    if bids.keys() != trader.bids.keys() or positions.keys() != trader.positions.keys():
        odd = sorted((bids.keys() ^ trader.bids.keys()) | (positions.keys() ^ trader.positions.keys()))
        raise Broken("books", f"the trader and the statement disagree on whether there is {odd[0]}")
    for name, bid in trader.bids.items():
        award = trader.awards.get(name, [{}])[-1]
        if bids[name]["size_mw"] != bid["size_mw"] or (
            award and bids[name]["awarded_mw"] != award["awarded_mw"]
        ):
            raise Broken("books", f"{name} is not as it was published and awarded")
    for name, sent in trader.positions.items():
        told = [(entry["size_mw"], entry["price"]) for entry in sent]
        told = [terms for terms, before in zip(told, [None, *told], strict=False) if terms != before]
        if [(version["size_mw"], version["price"]) for version in positions[name]["versions"]] != told:
            raise Broken("books", f"{name} does not have the versions that were acknowledged")


def _money(world, statement):
    """Reserve is checked with the pay that it forfeited, since `Pay` has judged that tick by tick."""
    prices, due = PriceView(world.config, world.prices), Counter()
    spread = world.config.market.intraday.spread_eur_mwh
    first_s, last_s, slack_eur = world.live_from_s, world.last_tick_s, CENT
    # A clock that steps back to before the first start makes the accounts begin earlier.
    early_s = first_s + min([0, *(event.details.get("seconds", 0) for event in world.script.events)]) * 2
    for deal in (*statement["bids"], *statement["positions"]):
        ours, market, start_s, end_s = (
            "gate" in deal,
            deal["market"],
            instant(deal["start"]),
            instant(deal["end"]),
        )
        power_mw = (1 if deal["side"] == "sell" else -1) * (
            (deal["awarded_mw"] or 0) if ours else deal["size_mw"]
        )
        for quarter_s in range(start_s, end_s, QUARTER_S):
            hours = max(min(quarter_s + QUARTER_S, last_s) - max(quarter_s, first_s), 0) / 3600
            if not early_s - QUARTER_S < quarter_s < last_s:
                continue
            if not ours:
                price = deal["price"] * (3600 / (end_s - start_s) if market == "fcr" else 1)
            elif market == "intraday":
                price = prices.cleared("day_ahead", quarter_s) - (spread if power_mw > 0 else -spread)
            else:
                price = deal["limit_price"] if "afrr" in market else prices.cleared(market, quarter_s)
            line = (
                "reserve"
                if market in RESERVES
                else "restoration"
                if ours and market == "intraday"
                else market
            )
            due[line] += price * power_mw * hours
            slack_eur += abs(price * power_mw) * (0.25 - hours) * (early_s < first_s > quarter_s)
    lines = statement["revenue"]
    stated = {name: lines[f"{name}_eur"] for name in ("day_ahead", "intraday", "restoration")}
    stated["reserve"] = lines["forfeited_eur"] + sum(lines[f"{product}_eur"] for product in RESERVES)
    for line, stated_eur in stated.items():
        if abs(stated_eur - due[line]) > slack_eur:
            raise Broken(
                "books",
                f"the statement has {stated_eur:.2f} EUR for {line}, and the deals make {due[line]:.2f}",
            )
