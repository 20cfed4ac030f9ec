"""The `[prices]` section."""

from pathlib import Path
from typing import Literal
from urllib.parse import urlsplit

from pydantic import Field, field_validator

from controller.config.section import Section

REGELLEISTUNG_V1 = "https://www.regelleistung.net/apps/cpp-publisher/api/v1/download/tenders/resultsoverview"
REGELLEISTUNG_V2 = "https://www.regelleistung.net/apps/crds/api/v2/tenders/results/aggregated"


class PricesConfig(Section):
    """Where prices come from."""

    source: Literal["synthetic", "file", "energy-charts", "entsoe"] | None = Field(
        None, description="Source of day-ahead prices. There is no default, so made-up prices need naming."
    )
    file: Path | None = Field(None, description="Day-ahead prices, for the source `file`.")
    column: str | None = Field(
        None,
        min_length=1,
        description="Heading of the column to take from `file`, where several could be the price.",
    )
    zone: str | None = Field(
        None, min_length=1, description="Bidding zone, or its EIC code. Unset: DE-LU, or a file's only zone."
    )
    fcr_source: Literal["auto", "constant", "synthetic", "file", "regelleistung"] = Field(
        "auto",
        description="Source of FCR prices. `auto` takes `fcr_file` if set; else regelleistung beside an "
        "online source, synthetic beside synthetic, and the constant beside a file.",
    )
    fcr_file: Path | None = Field(None, description="FCR prices, in EUR/MW per block.")
    fcr_eur_mw_h: float = Field(16.0, description="The constant FCR price, and the forecast with no history.")
    afrr_source: Literal["auto", "none", "synthetic", "file", "regelleistung"] = Field(
        "auto",
        description="Source of aFRR capacity prices. `auto` takes `afrr_file` if set; else, if the site bids aFRR, "
        "regelleistung beside an online source and synthetic beside synthetic.",
    )
    afrr_file: Path | None = Field(
        None, description="aFRR capacity prices, average and marginal, up and down, in EUR/MW/h."
    )
    prior_eur_mwh: float = Field(80.0, description="The day-ahead forecast with no history.")
    forecast_file: Path | None = Field(None, description="Your own day-ahead forecast.")
    fcr_forecast_file: Path | None = Field(None, description="Your own FCR forecast, in EUR/MW per block.")
    entsoe_token_file: Path | None = Field(
        None, description="A file that holds the ENTSO-E token. Unset: the systemd credential `entsoe-token`."
    )
    energy_charts_url: str = Field(
        "https://api.energy-charts.info/price", description="Energy-Charts' price endpoint."
    )
    entsoe_url: str = Field("https://web-api.tp.entsoe.eu/api", description="ENTSO-E's API endpoint.")
    regelleistung_url: str = Field(
        REGELLEISTUNG_V2,
        description="The download of regelleistung.net's results. The path shows which version of its API to speak.",
    )
    timeout_seconds: float = Field(30.0, gt=0, le=600, description="Deadline of one online request.")
    refresh_minutes: float = Field(
        5.0, gt=0, le=60, description="How often the daemon looks for changed files and prices that are due."
    )

    @field_validator("energy_charts_url", "entsoe_url", "regelleistung_url")
    @classmethod
    def _is_http(cls, url: str) -> str:
        parts = urlsplit(url)
        if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
            raise ValueError("must be a URL such as https://host/path")
        return url
