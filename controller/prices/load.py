"""All prices for one offline run."""

from pathlib import Path

from controller.config import Config
from controller.errors import InputError
from controller.market.series import Prices, PriceSeries
from controller.prices import synthetic
from controller.prices.files import read_prices
from controller.times import DAY_S

HISTORY_S = 14 * DAY_S
OUTLOOK_S = 8 * DAY_S


def load_prices(config: Config, start_s: int, end_s: int) -> Prices:
    """Files come whole. Other sources cover the span, two weeks before it and eight days after it."""
    keys, span = config.prices, (start_s - HISTORY_S, end_s + OUTLOOK_S)
    if keys.source is None:
        raise InputError("set prices.source to file, energy-charts, entsoe or synthetic")
    fcr_source = keys.fcr_source
    if fcr_source == "auto":
        beside = {"synthetic": "synthetic", "file": "constant"}.get(keys.source, "regelleistung")
        fcr_source = "file" if keys.fcr_file else beside  # type: ignore[assignment]

    def read(file: Path | None, key: str, fcr: bool) -> PriceSeries:
        if file is None:
            raise InputError(f"set prices.{key} to the file that holds the prices")
        series = read_prices(file, config.market, fcr)
        return series.per_hour() if fcr else series

    if keys.source not in ("file", "synthetic") or fcr_source == "regelleistung":
        raise InputError("online price sources are not available yet")
    fcr = None
    if fcr_source == "file":
        fcr = read(keys.fcr_file, "fcr_file", True)
    elif fcr_source == "synthetic":
        fcr = synthetic.fcr(config.seed, config.market, *span).per_hour()
    return Prices(
        read(keys.file, "file", False)
        if keys.source == "file"
        else synthetic.day_ahead(config.seed, config.market, *span),
        fcr,
        read(keys.forecast_file, "", False) if keys.forecast_file else None,
        read(keys.fcr_forecast_file, "", True) if keys.fcr_forecast_file else None,
        "synthetic" in (keys.source, fcr_source),
    )
