"""One GET, with a deadline and a size limit. No message holds the query, where a token may be."""

import time
from collections.abc import Mapping
from email.utils import mktime_tz, parsedate_tz
from importlib import metadata
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from controller.tables.content import MIB

if TYPE_CHECKING:
    import aiohttp

MAX_REPLY_MIB = 16
MAX_RETRY_AFTER_S = 6 * 3600


class FetchError(Exception):
    def __init__(self, message: str, *, passing: bool = False, retry_after_s: float = 0) -> None:
        super().__init__(message)
        self.passing = passing
        """Whether the same request may well succeed a little later."""
        self.retry_after_s = retry_after_s


class RefusedError(FetchError):
    """The server does not accept the token or the zone, so the user has to act."""


class ThrottledError(FetchError):
    """The server wants fewer requests, whatever they ask for."""


class Http:
    def __init__(self, url: str, timeout_s: float) -> None:
        self.url = url
        self.host = urlsplit(url).hostname
        self._timeout_s = timeout_s
        self._session: aiohttp.ClientSession | None = None

    async def get(self, query: Mapping[str, str]) -> tuple[int, bytes]:
        """The status and body of any answer but "try again later"."""
        import aiohttp

        self._session = self._session or aiohttp.ClientSession(
            timeout=aiohttp.ClientTimeout(total=self._timeout_s),
            headers={"User-Agent": f"truesoc/{metadata.version('truesoc')}"},
            trust_env=self.host not in ("localhost", "127.0.0.1", "::1"),  # For a site's HTTPS_PROXY.
        )
        try:
            async with self._session.get(self.url, params=query, allow_redirects=False) as reply:
                if reply.status in (408, 429) or reply.status >= 500:
                    wait_s = _retry_after_s(reply.headers.get("Retry-After", ""))
                    asks = f" and asks for a pause of {wait_s:.0f} s" if wait_s else ""
                    message = f"{self.host} answered HTTP {reply.status}{asks}"
                    kind = ThrottledError if wait_s or reply.status == 429 else FetchError
                    raise kind(message, passing=True, retry_after_s=wait_s)
                body = bytearray()
                async for chunk in reply.content.iter_chunked(1 << 16):
                    body += chunk
                    if len(body) > MAX_REPLY_MIB * MIB:
                        raise FetchError(f"the reply of {self.host} is over the limit of {MAX_REPLY_MIB} MiB")
                return reply.status, bytes(body)
        except TimeoutError:
            raise FetchError(
                f"{self.host} did not answer within {self._timeout_s:g} s", passing=True
            ) from None
        except aiohttp.ClientConnectorError as error:
            raise FetchError(f"cannot connect to {self.host} ({error.os_error})", passing=True) from None
        except (aiohttp.ClientError, OSError, ValueError) as error:
            # The error's own text may quote the whole URL.
            raise FetchError(
                f"the request to {self.host} failed ({type(error).__name__})", passing=True
            ) from None

    async def close(self) -> None:
        if self._session is not None:
            await self._session.close()
            self._session = None


def _retry_after_s(text: str) -> float:
    """The header holds seconds or a date."""
    try:
        moment = parsedate_tz(text)
        wait_s = mktime_tz(moment) - time.time() if moment else int(text)
    except (ValueError, OverflowError):
        return 0
    return min(max(wait_s, 0), MAX_RETRY_AFTER_S)
