"""All prices for one offline run."""

from controller.config import Config
from controller.market.series import Prices
from controller.prices.markets import Published
from controller.prices.online.source import OnlinePrices, download
from controller.prices.sources import Source, assemble, choose_sources


def load_prices(config: Config, start_s: int, end_s: int) -> Prices:
    """Files come whole. Other sources cover the span, with history before it and an outlook after it.

    Coverage is not checked. An online source runs an event loop, so call this outside one.
    """

    def load(source: Source) -> Published:
        if source.file:
            return source.read(config)
        if source.name == "synthetic":
            return source.generate(config, *source.span(start_s, end_s))
        return download(OnlinePrices(source.name, config, source.market), *source.span(start_s, end_s))

    # Files first: a flaw in one should not wait for a download.
    sources = sorted(choose_sources(config), key=lambda source: source.file is None)
    return assemble({source: load(source) for source in sources})
