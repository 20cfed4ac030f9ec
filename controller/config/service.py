"""The sections that only the daemon's shell reads."""

from pathlib import Path
from typing import Literal
from urllib.parse import urlsplit

from pydantic import Field, field_validator

from controller.config.section import Section

STATEMENT_DAYS = 400


class HttpConfig(Section):
    """The status page, the metrics and the trader's interface."""

    listen: str = Field("127.0.0.1:9310", description="Address and port. Port 0 picks a free one.")
    token_file: Path | None = Field(
        None,
        description="A file that holds the bearer token for awards and positions. "
        "Unset: the systemd credential `http-token`, and with neither those routes are off.",
    )
    token_for_reading: bool = Field(
        False, description="Every route but `/healthz` needs the token. A browser asks for it as a password."
    )

    @field_validator("listen")
    @classmethod
    def _is_an_address(cls, listen: str) -> str:
        _split(listen)
        return listen

    @property
    def address(self) -> tuple[str, int]:
        return _split(self.listen)


class StoreConfig(Section):
    """What the daemon keeps in `state_dir`."""

    retention_days: int = Field(
        35, ge=3, le=3660, description="Bid files, the trader's files and the history are kept this long."
    )
    statement_days: int = Field(
        STATEMENT_DAYS,
        ge=STATEMENT_DAYS,
        le=3660,
        description="All that a statement needs is kept this long.",
    )
    record_days: int = Field(
        90, ge=1, le=3660, description="The record of every tick is kept for this many days."
    )


class LogConfig(Section):
    """The daemon's log, on stderr."""

    level: Literal["debug", "info", "warning", "error"] = Field(
        "info", description="The least that is logged."
    )
    format: Literal["text", "json"] = Field("text", description="`json` writes one object a line.")


def _split(listen: str) -> tuple[str, int]:
    try:
        parts = urlsplit(f"//{listen}")
        if parts.hostname and parts.port is not None and parts.netloc == listen and "@" not in listen:
            return parts.hostname, parts.port
    except ValueError:
        pass
    raise ValueError("must be HOST:PORT, such as 127.0.0.1:9310 or [::1]:9310")
