"""When each alarm, each mode other than `running`, and each downtime began and ended, for the statement."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Literal

Kind = Literal["alarm", "mode", "down"]

REJOIN_S = 300
"""What comes back within this time continues its span, so that a flapping link does not fill the store."""
MOST_UNSAVED = 1000


@dataclass
class Episode:
    """A stored format."""

    kind: Kind
    name: str
    start_s: float
    end_s: float
    text: str = ""
    seconds: float = 0.0
    """The part of the span in which it held."""
    times: int = 1


class Journal:
    def __init__(self) -> None:
        self._latest: dict[tuple[Kind, str], Episode] = {}
        self._active: set[tuple[Kind, str]] = set()
        self._unsaved: dict[tuple[float, Kind, str], Episode] = {}

    def note(self, now_s: float, seconds: float, active: Mapping[tuple[Kind, str], str]) -> None:
        """Call once a tick, with what holds now. `seconds` is the time since the last, or 0 if that is unknown."""
        for key in self._active if seconds else ():
            span = self._latest[key]
            span.end_s, span.seconds = now_s, span.seconds + seconds
            self.add(span)
        for key, text in active.items():
            last = self._latest.get(key)
            if last is None or not 0 <= now_s - last.end_s <= REJOIN_S:
                self._latest[key] = Episode(*key, now_s, now_s, text)
                self.add(self._latest[key])
            elif key not in self._active:
                last.times += 1
        self._active = set(active)

    def add(self, span: Episode) -> None:
        self._unsaved[span.start_s, span.kind, span.name] = span
        # Bounded, as the disk may stay full for weeks.
        if len(self._unsaved) > MOST_UNSAVED:
            del self._unsaved[next(iter(self._unsaved))]

    def unsaved(self) -> list[Episode]:
        return [replace(span) for span in self._unsaved.values()]

    def saved(self, spans: Iterable[Episode]) -> None:
        for span in spans:
            if self._unsaved.get(key := (span.start_s, span.kind, span.name)) == span:
                del self._unsaved[key]
