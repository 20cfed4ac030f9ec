"""The sections that only the daemon's shell reads."""

from pydantic import Field

from controller.config.section import Section


class HttpConfig(Section):
    """The status page, the metrics and the trader's interface."""

    listen: str = Field("127.0.0.1:9310", description="Address and port.")
