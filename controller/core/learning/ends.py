"""Tell from the device's behaviour that it is full or empty, whatever SOC it shows.

An end needs two things. The device must stall: allow or take next to no power that way, for some time in all,
so that a limit which flaps counts too. And an end must be credible there, so that a cold battery is none.
"""

import math

from controller.availability.direction import HIGH, LOW
from controller.config.site import Site
from controller.config.thresholds import NEAR_END_SOC
from controller.core.learning.watched_taper import WatchedTaper
from controller.core.sensing.sensing import Tick
from controller.core.sensing.validation import Snapshot
from controller.margins.estimation.estimator import Estimator

TAIL_PER_HOUR = 0.06
"""A charge counts as complete at about a twentieth of the capacity an hour. This leaves room for the meter."""
LAG_S = 40
"""Power that is missing for less than this may just be on its way."""
LAPSE_S = 60
"""A stall is over once it has not shown for this long."""
SHOWN_SOC = 0.02
"""So near to an end, the BMS itself says that it is there."""
POSSIBLE_SOC = {HIGH: 0.3, LOW: 0.5}
"""So near to an end, a stall is that end if the margin allows it."""
DOUBT_SOC = 0.04
FURTHEST_SOC = {HIGH: 0.006, LOW: 0.04}
"""A taper counts only so near to the furthest SOC that has been shown."""
FULL_V, NOT_FULL_V, EMPTY_V = (3.45, 3.8), 3.32, 2.9
"""Of an LFP cell with next to no current. Far above the first range, the cell is of another chemistry."""


class _End:
    def __init__(self, site: Site, estimator: Estimator, side: int) -> None:
        battery = site.battery
        self._side, self._estimator, self._rated_mw = side, estimator, battery.power_mw
        self._tail_mw = TAIL_PER_HOUR * min(max(battery.energy_mwh, battery.power_mw), 2 * battery.power_mw)
        self._likely_soc = estimator.priors.cut_off if side == LOW else NEAR_END_SOC
        self._confirm_s = site.config.control.doubt_seconds
        self._stalled_s, self._last_s = 0.0, -math.inf
        self._watched, self._least_shown = WatchedTaper(self._tail_mw), 1.0
        self._first_limit_mw: float | None = None
        self._live_limit = False
        """Some devices give only their rating as a limit."""
        self.allowed_mw: float | None = None
        """The power toward this end that the device is known to allow or to be held to."""

    def reached(self, tick: Tick, soc: float, power_mw: float) -> bool:
        snapshot, side = tick.snapshot, self._side
        limit_mw, away_mw = (snapshot.charge_limit_mw, snapshot.discharge_limit_mw)[::side]
        taken_mw, short_s = -side * power_mw, tick.short_s[side == LOW]
        # A droop that we add and that is not delivered must not pass for an end.
        asked_mw = -side * tick.sent.power_mw - tick.sent.fcr_mw if tick.sent else 0.0
        self._note_power(limit_mw, taken_mw, short_s * (asked_mw > taken_mw))

        shown = 1 - soc if side == HIGH else soc
        # With no command and no live limit, as in a log, the power and the BMS's word are all that there is.
        watching = tick.sent is None and not self._live_limit
        self._least_shown = min(self._least_shown, shown)
        furthest = min(self._least_shown + FURTHEST_SOC[side], self._likely_soc + 1e-9)
        faded = watching and self._watched.faded(tick.seconds, taken_mw) and shown <= furthest
        faded = faded and self._watched.repeats(snapshot.now_s, shown)
        # Both limits near zero is a BMS that has tripped, and not one that is full.
        tripped = away_mw is not None and away_mw <= self._tail_mw
        if shown > POSSIBLE_SOC[side] or tripped or taken_mw > self._tail_mw:
            return False
        at_end = shown <= SHOWN_SOC + 1e-9
        blocked = limit_mw is not None and limit_mw <= self._tail_mw
        refused = short_s > 0 and max(taken_mw, 0) < asked_mw / 2
        resting = faded or (watching and at_end)
        by_voltage = self._by_voltage(snapshot, abs(power_mw) <= self._tail_mw)
        if not (blocked or refused or resting or by_voltage) or by_voltage is False:
            return False
        if not (by_voltage or self._credible(soc, shown)):
            return False
        fresh = not 0 <= snapshot.now_s - self._last_s <= LAPSE_S
        self._stalled_s, self._last_s = tick.seconds + (0 if fresh else self._stalled_s), snapshot.now_s
        return self._stalled_s >= (self._confirm_s if blocked or at_end or by_voltage else LAG_S)

    def _note_power(self, limit_mw: float | None, taken_mw: float, short_s: float) -> None:
        if limit_mw is not None:
            self._first_limit_mw = limit_mw if self._first_limit_mw is None else self._first_limit_mw
            self._live_limit |= limit_mw != self._first_limit_mw
        if short_s >= LAG_S:
            self.allowed_mw = max(taken_mw, 0)
        elif self._live_limit:
            self.allowed_mw = limit_mw
        else:
            self.allowed_mw = math.inf if taken_mw >= 0.75 * self._rated_mw else None

    def _by_voltage(self, snapshot: Snapshot, at_rest: bool) -> bool | None:
        """What the cells say, where they say anything."""
        if self._side == LOW:
            return (at_rest and snapshot.cell_min_v is not None and snapshot.cell_min_v <= EMPTY_V) or None
        if snapshot.cell_max_v is None or not at_rest:
            return None
        return (
            False
            if snapshot.cell_max_v < NOT_FULL_V
            else FULL_V[0] <= snapshot.cell_max_v <= FULL_V[1] or None
        )

    def _credible(self, soc: float, shown: float) -> bool:
        estimator, side = self._estimator, self._side
        return (
            shown <= self._likely_soc + 1e-9
            or estimator.distance(side, soc) <= estimator.margin(side) + DOUBT_SOC
        )


class EndDetector:
    def __init__(self, site: Site, estimator: Estimator) -> None:
        self._full, self._empty = _End(site, estimator, HIGH), _End(site, estimator, LOW)

    @property
    def allowed_mw(self) -> tuple[float | None, float | None]:
        """To charge and to discharge."""
        return self._full.allowed_mw, self._empty.allowed_mw

    def reached(self, tick: Tick) -> int:
        """HIGH, LOW or 0."""
        snapshot = tick.snapshot
        # A BMS that restarts shows an SOC and a limit of zero, and then the SOC is only carried on.
        unable = snapshot.stopped or snapshot.soc_carried
        if snapshot.soc is None or snapshot.power_mw is None or unable:
            return 0
        full, empty = (
            end.reached(tick, snapshot.soc, snapshot.power_mw) for end in (self._full, self._empty)
        )
        return HIGH if full else LOW * empty
