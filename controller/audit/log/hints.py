"""What the user has said about a log, and the question that asks for more."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import tzinfo

from controller.audit.log.roles import Role, Unit
from controller.errors import InputError

SIGNS = "charge", "discharge"
DATE_ORDERS = "day", "month", "year"


@dataclass(frozen=True, kw_only=True)
class Hints:
    """They go before all that is worked out, but a log that contradicts them gets no verdict."""

    columns: Mapping[Role, str] = field(default_factory=dict)
    units: Mapping[Role, Unit] = field(default_factory=dict)
    positive_is_discharge: bool | None = None
    battery: str | None = None
    voltage_v: float | None = None
    timezone: tzinfo | None = None
    date_order: int | None = None

    @property
    def flags(self) -> list[str]:
        """The words of a command line that give these hints."""
        sign, zone = self.positive_is_discharge, self.timezone
        pairs = [
            *(("--column", f"{role}={heading}") for role, heading in self.columns.items()),
            *(("--unit", f"{role}={str(unit).replace(' ', '')}") for role, unit in self.units.items()),
            ("--positive", None if sign is None else SIGNS[sign]),
            ("--battery", self.battery),
            ("--voltage", self.voltage_v and f"{self.voltage_v:g}"),
            ("--timezone", zone and str(zone)),
            ("--date-order", None if self.date_order is None else DATE_ORDERS[self.date_order]),
        ]
        return [word for flag, value in pairs if value for word in (flag, value)]


class AskError(InputError):
    """The log can be read with other flags. The caller spells out the command that has them."""

    def __init__(self, message: str, hints: Hints, nameplate: Mapping[str, float] | None = None) -> None:
        """`hints` are all that the command needs, and `nameplate` has the keys of `[battery]` that change."""
        super().__init__(message)
        self.hints, self.nameplate = hints, dict(nameplate or {})
