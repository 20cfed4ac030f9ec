"""What Energy-Charts, ENTSO-E and regelleistung.net each want to be asked, and how they answer."""

import asyncio
import logging
import re
from abc import ABC, abstractmethod
from collections.abc import Callable
from datetime import UTC, date, datetime, timedelta
from pathlib import Path

from controller.config import Config, with_overrides
from controller.config.prices import REGELLEISTUNG_V1, REGELLEISTUNG_V2
from controller.errors import InputError
from controller.prices.days import BERLIN, local_s
from controller.prices.files.entsoe_xml import RejectedError
from controller.prices.files.read import parse_prices
from controller.prices.markets import Market, Published
from controller.prices.online.http import FetchError, Http, RefusedError
from controller.prices.zones import AFRR_ZONES, DEFAULT_ZONE, EIC, FCR_ZONES, zone_named
from controller.tables.content import ZIP_MAGIC, FormatError, NoDataError, naming
from drivers.credentials import credential

log = logging.getLogger(__name__)


class Api(ABC):
    """Days are the auctions' delivery days, which follow Central European time in every zone."""

    name: str
    days_per_request: int
    market = Market.DAY_AHEAD
    refusal_mend = "check prices.zone"
    empty_statuses: tuple[int, ...] = (204, 404)
    """Those that say "not published yet", whatever their body holds."""

    def __init__(self, config: Config, url: str) -> None:
        self.zone = zone_named(config.prices.zone or DEFAULT_ZONE)
        self.http = Http(url, config.prices.timeout_seconds)
        self.publisher = url
        """What the cache knows this server by."""
        self._config = with_overrides(config, {"prices.zone": self.zone})

    @property
    def url_key(self) -> str:
        return f"prices.{self.name.replace('-', '_')}_url"

    @abstractmethod
    async def _get(self, first: date, last: date) -> tuple[int, bytes]: ...

    async def fetch(self, first: date, last: date) -> Published:
        """Prices as published, both days included. Empty if there are none yet."""
        status, body = await self._get(first, last)
        if status in self.empty_statuses:
            return self.market.nothing
        if status in (401, 403, 422):
            raise RefusedError(
                f"{self.http.host} refused the request with HTTP {status}; {self.refusal_mend}"
            )
        try:
            found = await asyncio.to_thread(parse_prices, body, self._config, self.market)
        except RejectedError as error:
            if re.search("authenticat|unauthori|token", str(error), re.IGNORECASE):
                raise RefusedError(f"{error}; {self.refusal_mend}") from None
            raise FetchError(str(error)) from None
        except FormatError as error:
            if self._means_not_yet(status, body, error):
                return self.market.nothing
            if status == 200:
                raise FetchError(f"the reply of {self.http.host} is unusable: {error}") from None
        if status != 200:
            raise FetchError(f"{self.http.host} answered HTTP {status}; if it is up, check {self.url_key}")
        for warning in found.warnings:
            log.warning("%s: %s", self.name, warning)
        return found.published

    def _means_not_yet(self, status: int, body: bytes, error: FormatError) -> bool:
        # A line of plain text, such as a proxy's, is not a service's way to say so.
        text = body.lstrip(b"\xef\xbb\xbf \r\n")
        is_document = text.startswith((b"{", b"[", b"<", ZIP_MAGIC))
        return isinstance(error, NoDataError) and (
            (is_document and status in (200, 400, 404)) or (not text and status == 200)
        )


class EnergyCharts(Api):
    name = "energy-charts"
    days_per_request = 366

    def __init__(self, config: Config) -> None:
        super().__init__(config, config.prices.energy_charts_url)

    async def _get(self, first: date, last: date) -> tuple[int, bytes]:
        # Its dates are local, so a zone with another clock needs a day more on each side.
        spare = timedelta(days=self.zone in ("BG", "EE", "FI", "GR", "LT", "LV", "PT", "RO"))
        return await self.http.get({"bzn": self.zone, "start": str(first - spare), "end": str(last + spare)})


class Entsoe(Api):
    name = "entsoe"
    days_per_request = 31
    """A page holds 100 series and a day has at most three, so no request needs a second page."""
    refusal_mend = "check the token in prices.entsoe_token_file"
    empty_statuses = (204,)
    """It says "no data" in a document. A bare 404 has meant that the whole service was down."""

    def __init__(self, config: Config) -> None:
        super().__init__(config, config.prices.entsoe_url)
        self._domain = EIC.get(self.zone, self.zone)
        if not re.fullmatch(r"\d\dY[\w-]{13}", self._domain):
            raise InputError(
                f"prices.zone = {self.zone!r}: give one of {', '.join(EIC)}, or the zone's EIC code"
            )
        self._token = _read_token(config.prices.entsoe_token_file)

    async def _get(self, first: date, last: date) -> tuple[int, bytes]:
        start, end = (
            datetime.fromtimestamp(instant_s, UTC).strftime("%Y%m%d%H%M")
            for instant_s in (local_s(first, 0, BERLIN), local_s(last, 24, BERLIN))
        )
        query = {
            "securityToken": self._token,
            "documentType": "A44",
            "in_Domain": self._domain,
            "out_Domain": self._domain,
            "periodStart": start,
            "periodEnd": end,
            "contract_MarketAgreement.type": "A01",
        }
        if self.zone in ("DE-LU", "AT"):  # Only these have a second auction.
            query["classificationSequence_AttributeInstanceComponent.position"] = "1"
        status, body = await self.http.get(query)
        # A refusal may quote the request, and its text ends up in a message.
        return status, body.replace(self._token.encode(), b"***")


class Regelleistung(Api):
    name = "regelleistung"
    days_per_request = 1
    market = Market.FCR
    zones: tuple[str, ...] = FCR_ZONES
    refusal_mend = "check prices.regelleistung_url"

    def __init__(self, config: Config) -> None:
        super().__init__(config, config.prices.regelleistung_url)
        if self.publisher == REGELLEISTUNG_V2:  # Both versions give the same results, so they share a cache.
            self.publisher = REGELLEISTUNG_V1
        if self.zone not in self.zones:
            raise InputError(
                f"regelleistung.net has no {self.market.value} prices for {self.zone}; "
                f"set prices.{self.market.value.lower()}_source to another source"
            )

    async def _get(self, first: date, last: date) -> tuple[int, bytes]:
        versions = {
            "/v1/": {"date": str(first), "productTypes": self.market.value},
            "/v2/": {"deliveryDate": str(first), "productType": self.market.value},
        }
        # A mirror whose path shows no version is asked in the words of both.
        queries = [
            query for version, query in versions.items() if version in self.http.url
        ] or versions.values()
        asked = {key: value for query in queries for key, value in query.items()}
        return await self.http.get(asked | {"market": "CAPACITY", "exportFormat": "xlsx"})

    def _means_not_yet(self, status: int, body: bytes, error: FormatError) -> bool:
        """Before the results are out, it answers 200 with something that is no workbook."""
        return (status == 200 and not body.startswith(ZIP_MAGIC)) or super()._means_not_yet(
            status, body, error
        )


class RegelleistungAfrr(Regelleistung):
    market = Market.AFRR
    zones = AFRR_ZONES


APIS: dict[tuple[str, Market], Callable[[Config], Api]] = {
    (api.name, api.market): api for api in (EnergyCharts, Entsoe, Regelleistung, RegelleistungAfrr)
}


def _read_token(file: Path | None) -> str:
    if file is None:
        file = credential("entsoe-token")
        if file is None:
            raise InputError(
                "ENTSO-E needs a token: put it in a file and set prices.entsoe_token_file, "
                "or give the service the systemd credential entsoe-token"
            )
    elif not file.exists():
        # The path is not shown, in case it is the token itself.
        raise InputError(
            "prices.entsoe_token_file must name a file that holds the token, but there is no such file"
        )
    with naming(file), file.open("rb") as stream:
        token = stream.read(1024).decode("utf-8-sig", "replace").strip()
    if not re.fullmatch(r"[\w.~-]{4,200}", token, re.ASCII):
        raise InputError(f"{file} must hold the ENTSO-E token and nothing else, as UTF-8")
    return token
