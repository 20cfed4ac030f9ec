"""Which source each series comes from, as `[prices]` says."""

import logging
from dataclasses import dataclass
from pathlib import Path

from controller.config import Config
from controller.errors import InputError
from controller.market.series import Prices, PriceSeries
from controller.prices import synthetic
from controller.prices.files.read import read_prices
from controller.prices.markets import Market, Published
from controller.times import DAY_S

log = logging.getLogger(__name__)

HISTORY_S = 14 * DAY_S
AFRR_HISTORY_S = 90 * DAY_S
"""The price of an aFRR bid is learned from this many days of results."""
OUTLOOK_S = 8 * DAY_S


@dataclass(frozen=True)
class Source:
    name: str
    """`file`, `synthetic`, or an online source."""
    market: Market
    file: Path | None = None
    forecast: bool = False

    def span(self, start_s: float, end_s: float) -> tuple[int, int]:
        """What forecasts and plans need for a run."""
        return int(start_s) - (AFRR_HISTORY_S if self.market is Market.AFRR else HISTORY_S), int(
            end_s
        ) + OUTLOOK_S

    def generate(self, config: Config, start_s: int, end_s: int) -> Published:
        arguments = config.seed, config.market, start_s, end_s
        if self.market is Market.AFRR:
            return synthetic.afrr(*arguments)
        return ((synthetic.fcr if self.market is Market.FCR else synthetic.day_ahead)(*arguments),)

    def read(self, config: Config) -> Published:
        assert self.file is not None
        column = config.prices.column if self.market is Market.DAY_AHEAD and not self.forecast else None
        return read_prices(self.file, config, self.market, column).published


def choose_sources(config: Config) -> list[Source]:
    keys = config.prices
    if keys.source is None:
        raise InputError(
            "no source of prices: set prices.source to energy-charts, entsoe, file (with prices.file), "
            "or synthetic for made-up ones"
        )
    sources = []
    for market, name, file, prefix in (
        (Market.DAY_AHEAD, keys.source, keys.file, "prices."),
        (Market.FCR, _fcr_source(config), keys.fcr_file, "prices.fcr_"),
        (Market.AFRR, _afrr_source(config), keys.afrr_file, "prices.afrr_"),
    ):
        if name == "file" and file is None:
            raise InputError(f"{prefix}source is `file`, so set {prefix}file to the file with the prices")
        if name not in ("constant", "none"):
            sources.append(Source(name, market, file if name == "file" else None))
    forecasts = ((keys.forecast_file, Market.DAY_AHEAD), (keys.fcr_forecast_file, Market.FCR))
    return sources + [Source("file", market, file, forecast=True) for file, market in forecasts if file]


def _fcr_source(config: Config) -> str:
    keys = config.prices
    if keys.fcr_source != "auto":
        return keys.fcr_source
    if keys.fcr_file or keys.source in ("synthetic", "file"):
        return "file" if keys.fcr_file else "synthetic" if keys.source == "synthetic" else "constant"
    # A site that sells no FCR should not depend on a server for its prices.
    return "regelleistung" if config.market.fcr.enabled else "constant"


def _afrr_source(config: Config) -> str:
    keys, enabled = config.prices, config.market.afrr.enabled
    if keys.afrr_file and not enabled:
        log.warning("there are aFRR prices, but no aFRR is bid; set market.afrr.enabled = true to bid it")
    if keys.afrr_source != "auto":
        return keys.afrr_source
    if keys.afrr_file or not (enabled and config.market.bidding):
        return "file" if keys.afrr_file else "none"
    if keys.source == "file":
        raise InputError(
            "market.afrr.enabled needs aFRR prices: give --afrr-prices or prices.afrr_file, "
            "or set prices.afrr_source to regelleistung or synthetic"
        )
    return "synthetic" if keys.source == "synthetic" else "regelleistung"


def assemble(published: dict[Source, Published]) -> Prices:
    """Takes FCR prices per block, and gives them per hour."""
    found = {(source.market, source.forecast): series for source, series in published.items()}

    def single(market: Market, *, forecast: bool = False) -> PriceSeries | None:
        if (market, forecast) not in found:
            return None
        (series,) = found[market, forecast]
        return series.per_hour() if market is Market.FCR else series

    up, up_marginal, down, down_marginal = found.get((Market.AFRR, False), (None,) * 4)
    return Prices(
        day_ahead_eur_mwh=found[Market.DAY_AHEAD, False][0],
        fcr_eur_mw_h=single(Market.FCR),
        forecast_eur_mwh=single(Market.DAY_AHEAD, forecast=True),
        fcr_forecast_eur_mw_h=single(Market.FCR, forecast=True),
        afrr_up_eur_mw_h=up,
        afrr_up_marginal_eur_mw_h=up_marginal,
        afrr_down_eur_mw_h=down,
        afrr_down_marginal_eur_mw_h=down_marginal,
        synthetic=any(source.name == "synthetic" for source in published),
    )
