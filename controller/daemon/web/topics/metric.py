"""One row of a table of metrics. Each name gets the prefix `truesoc_`, and a value of None is left out.

A value is a number or a Histogram. With labels, it is a dict from the label's value, or a tuple of them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

from controller.daemon.tick import Daemon

Json = dict[str, Any]
PREFIX = "truesoc_"
WATTS = 1e6
"""In a MW."""
JOULES = 3.6e9
"""In a MWh."""


@dataclass(frozen=True)
class Metric:
    name: str
    help: str
    value: Callable[[Daemon], Any]
    labels: tuple[str, ...] = ()
    scale: float = 1.0
    live: bool = False
    """It rests on this tick's reading or command, and disappears if the tick stops."""

    @property
    def kind(self) -> Literal["counter", "gauge", "histogram"]:
        if self.name.endswith("_total"):
            return "counter"
        return "histogram" if self.name.endswith(("_duration_seconds", "_lateness_seconds")) else "gauge"


def field_of(thing: object, name: str) -> Any:
    return None if thing is None else getattr(thing, name)
