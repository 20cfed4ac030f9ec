"""All prices for one offline run."""

import logging

from controller.config import Config
from controller.market.series import Prices
from controller.prices.markets import Market, Published, between
from controller.prices.online.source import OnlinePrices, download
from controller.prices.placeholders import without_placeholders
from controller.prices.sources import Source, assemble, choose_sources

log = logging.getLogger(__name__)


def load_prices(config: Config, start_s: int, end_s: int) -> Prices:
    """Files come whole. Other sources cover the span, with history before it and an outlook after it.

    Coverage is not checked. An online source runs an event loop, so call this outside one.
    """

    def load(source: Source) -> Published:
        if source.file:
            published = source.read(config)
            if source.market is Market.DAY_AHEAD and not source.forecast:
                for one in without_placeholders(between(published, start_s, end_s), source.market)[1][:1]:
                    log.warning(
                        "%s: %s; this run takes it as it is, and the daemon would not", source.file, one
                    )
            return published
        if source.name == "synthetic":
            return source.generate(config, *source.span(start_s, end_s))
        online = OnlinePrices(source.name, config, source.market)
        return download(online, *source.span(start_s, end_s), history_until_s=start_s)

    # Files first: a flaw in one should not wait for a download.
    sources = sorted(choose_sources(config), key=lambda source: source.file is None)
    return assemble({source: load(source) for source in sources})
