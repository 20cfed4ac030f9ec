"""Which source each series comes from, as `[prices]` says."""

from dataclasses import dataclass
from pathlib import Path

from controller.config import Config
from controller.errors import InputError
from controller.market.series import Prices, PriceSeries
from controller.prices import synthetic
from controller.times import DAY_S

HISTORY_S = 14 * DAY_S
OUTLOOK_S = 8 * DAY_S


@dataclass(frozen=True)
class Source:
    name: str
    """`file`, `synthetic`, or an online source."""
    fcr: bool
    file: Path | None = None
    forecast: bool = False

    def generate(self, config: Config, start_s: int, end_s: int) -> PriceSeries:
        return (synthetic.fcr if self.fcr else synthetic.day_ahead)(
            config.seed, config.market, start_s, end_s
        )


def choose_sources(config: Config) -> list[Source]:
    keys = config.prices
    if keys.source is None:
        raise InputError(
            "no source of prices: set prices.source to energy-charts, entsoe, file (with prices.file), "
            "or synthetic for made-up ones"
        )
    fcr_name: str = keys.fcr_source
    if fcr_name == "auto":
        beside = {"synthetic": "synthetic", "file": "constant"}.get(keys.source, "regelleistung")
        # A site that sells no FCR should not depend on a server for its prices.
        unneeded = beside == "regelleistung" and not config.market.fcr.enabled
        fcr_name = "file" if keys.fcr_file else "constant" if unneeded else beside
    for name, file, prefix in ((keys.source, keys.file, "prices."), (fcr_name, keys.fcr_file, "prices.fcr_")):
        if name == "file" and file is None:
            raise InputError(f"{prefix}source is `file`, so set {prefix}file to the file with the prices")

    sources = [Source(keys.source, False, keys.file if keys.source == "file" else None)]
    if fcr_name != "constant":
        sources.append(Source(fcr_name, True, keys.fcr_file if fcr_name == "file" else None))
    forecasts = ((keys.forecast_file, False), (keys.fcr_forecast_file, True))
    return sources + [Source("file", fcr, file, forecast=True) for file, fcr in forecasts if file]


def assemble(published: dict[Source, PriceSeries]) -> Prices:
    """Takes FCR prices per block, and gives them per hour."""
    found = {
        (source.fcr, source.forecast): series.per_hour() if source.fcr else series
        for source, series in published.items()
    }
    return Prices(
        day_ahead_eur_mwh=found[False, False],
        fcr_eur_mw_h=found.get((True, False)),
        forecast_eur_mwh=found.get((False, True)),
        fcr_forecast_eur_mw_h=found.get((True, True)),
        synthetic=any(source.name == "synthetic" for source in published),
    )
