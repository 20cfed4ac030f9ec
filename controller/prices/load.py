"""All prices for one offline run."""

from controller.config import Config
from controller.market.series import Prices, PriceSeries
from controller.prices.files.read import read_prices
from controller.prices.online.source import OnlinePrices, download
from controller.prices.sources import HISTORY_S, OUTLOOK_S, Source, assemble, choose_sources


def load_prices(config: Config, start_s: int, end_s: int) -> Prices:
    """Files come whole. Other sources cover the span, two weeks before it and eight days after it.

    Coverage is not checked. An online source runs an event loop, so call this outside one.
    """
    span = start_s - HISTORY_S, end_s + OUTLOOK_S

    def load(source: Source) -> PriceSeries:
        if source.file:
            return read_prices(source.file, config, source.fcr).series
        if source.name == "synthetic":
            return source.generate(config, *span)
        return download(OnlinePrices(source.name, config), *span)

    # Files first: a flaw in one should not wait for a download.
    sources = sorted(choose_sources(config), key=lambda source: source.file is None)
    return assemble({source: load(source) for source in sources})
