"""The `[prices]` section."""

from pathlib import Path
from typing import Literal

from pydantic import Field

from controller.config.section import Section


class PricesConfig(Section):
    """Where prices come from."""

    source: Literal["synthetic", "file", "energy-charts", "entsoe"] | None = Field(
        None, description="Source of day-ahead prices. There is no default, so made-up prices need naming."
    )
    file: Path | None = Field(None, description="Day-ahead prices, for the source `file`.")
    zone: str | None = Field(None, description="Bidding zone. Unset: DE-LU, or a file's only zone.")
    fcr_source: Literal["auto", "constant", "synthetic", "file", "regelleistung"] = Field(
        "auto",
        description="Source of FCR prices. `auto` takes `fcr_file` if set; else regelleistung beside an "
        "online source, synthetic beside synthetic, and the constant beside a file.",
    )
    fcr_file: Path | None = Field(None, description="FCR prices, in EUR/MW per block.")
    fcr_eur_mw_h: float = Field(16.0, description="The constant FCR price, and the forecast with no history.")
    prior_eur_mwh: float = Field(80.0, description="The day-ahead forecast with no history.")
    forecast_file: Path | None = Field(None, description="Your own day-ahead forecast.")
    fcr_forecast_file: Path | None = Field(None, description="Your own FCR forecast, in EUR/MW per block.")
