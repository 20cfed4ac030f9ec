"""The markets that have prices, and the series that each of them publishes."""

from enum import Enum

from controller.market.series import PriceSeries

Published = tuple[PriceSeries, ...]
"""One series for each of a market's `columns`, in the unit that it is published in."""


class Market(Enum):
    DAY_AHEAD = "day-ahead"
    FCR = "FCR"
    AFRR = "aFRR"

    @property
    def unit(self) -> str:
        return {Market.DAY_AHEAD: "EUR/MWh", Market.FCR: "EUR/MW per block", Market.AFRR: "EUR/MW/h"}[self]

    @property
    def flag(self) -> str:
        return "--prices" if self is Market.DAY_AHEAD else f"--{self.value.lower()}-prices"

    @property
    def columns(self) -> tuple[str, ...]:
        return (
            ("up_average", "up_marginal", "down_average", "down_marginal")
            if self is Market.AFRR
            else ("price",)
        )

    @property
    def nothing(self) -> Published:
        return (PriceSeries.of(),) * len(self.columns)


def between(published: Published, start_s: float, end_s: float) -> Published:
    return tuple(series.between(start_s, end_s) for series in published)


def updated(older: Published, newer: Published) -> Published:
    return tuple(old.updated(new) for old, new in zip(older, newer, strict=True))
