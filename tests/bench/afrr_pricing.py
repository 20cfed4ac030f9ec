"""The aFRR pricing rule alone, on real results: python -m tests.bench.afrr_pricing

One MW is offered in every block and direction, at no opportunity cost, from what was published when the bid was due.
It wins if its price is at or below the marginal price. Each period starts with no history.
"""

from itertools import pairwise

import numpy as np

from controller.config.reserves import AFRR
from controller.market.calendar import Calendar
from controller.market.forecast import PriceView
from controller.market.pricing import ask_eur_mw_h
from tests.bench.afrr import scenario
from tests.bench.study import percent, table

SIMPLE_SHARE = 0.8
"""Of yesterday's average price: the best of the rules that take a fixed share of an earlier price."""


def offers(case):
    """For each offer: our price, the pay that we expected, the simple rule's price, the average and the marginal."""
    calendar, view = Calendar(case.config.market), PriceView(case.config, case.prices)
    days = calendar.days(case.start_s, case.end_s)
    for yesterday, day in pairwise(days):
        for product in AFRR:
            average, marginal = case.prices.afrr(product)
            due_s = calendar.auction(product, day).due_s
            starts_s, before_s = (
                np.array(calendar.block_starts_s(each, product)) for each in (day, yesterday)
            )
            yield from zip(
                [ask_eur_mw_h(view.odds(product, due_s, start_s, 1)[0], 0) for start_s in starts_s],
                [view.expected(product, due_s, start_s, 1)[0] for start_s in starts_s],
                SIMPLE_SHARE * average.at(before_s),
                average.at(starts_s),
                marginal.at(starts_s),
                strict=True,
            )


def row(period):
    ours, expected, simple, average, marginal = np.array(list(offers(scenario(period, 10, True)()))).T
    cells = [
        f"{percent((ask * (ask <= marginal)).sum() / average.sum())} ({percent((ask <= marginal).mean())})"
        for ask in (ours, simple)
    ]
    return [period, *cells, percent(expected.sum() / average.sum())]


if __name__ == "__main__":
    headings = [
        "Pay over the average price (bids won)",
        "truesoc",
        "0.8 of yesterday's average",
        "truesoc expected",
    ]
    table(headings, [row(period) for period in ("2024", "2025q4")])
