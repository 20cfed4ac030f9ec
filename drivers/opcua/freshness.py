"""Tell a value that is steady from one that is stale.

Some servers stamp a value at each poll of its source. Others move only the server's timestamp while it is steady,
and some move neither. So old timestamps count against a value unless all of this holds:

- it has never been stamped anew several times without changing, which would show that this server polls it;
- it was stamped since the server started;
- another measurement in the same reply is fresh, which shows that the source is alive.

Ages are taken on the server's own clock, so that a gateway with a wrong time sees the same.
"""

from collections.abc import Mapping
from datetime import datetime

from asyncua import ua

POLLS = 3
"""Fewer could be a value that left and came back between two reads."""


class Freshness:
    def __init__(self, max_age_s: float) -> None:
        self._max_age_s = max_age_s
        self.server_started: datetime | None = None
        self._last: dict[str, tuple[object, datetime, int]] = {}
        self._polled: set[str] = set()

    def stale(self, values: Mapping[str, ua.DataValue], now: datetime) -> dict[str, float]:
        """The measurements that are too old, with their age in seconds."""
        stamps = {}
        for name, value in values.items():
            if known := [stamp for stamp in (value.SourceTimestamp, value.ServerTimestamp) if stamp]:
                stamps[name] = min(known, key=lambda stamp: abs(now - stamp))
                self._learn(name, value.Value and value.Value.Value, stamps[name])
        ages_s = {name: abs((now - stamp).total_seconds()) for name, stamp in stamps.items()}
        old = {name: age_s for name, age_s in ages_s.items() if age_s > self._max_age_s}
        if len(old) == len(ages_s):
            return old
        return {name: age_s for name, age_s in old.items() if not self._is_steady(name, stamps[name], now)}

    def _learn(self, name: str, value: object, stamp: datetime) -> None:
        last_value, last_stamp, polls = self._last.get(name, (None, stamp, 0))
        polls = polls + (stamp != last_stamp) if value == last_value else 0
        self._last[name] = value, stamp, polls
        if polls >= POLLS:
            self._polled.add(name)

    def _is_steady(self, name: str, stamp: datetime, now: datetime) -> bool:
        started = self.server_started
        in_its_life = (
            started is not None and (started - stamp).total_seconds() <= self._max_age_s and stamp < now
        )
        return in_its_life and name not in self._polled
