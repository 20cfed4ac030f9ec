"""The power that the device has in one direction, from the limits that it shows and the power that it gives.

Near an end, less power is the taper, which passes and which the margins cover. Anywhere else it is a derating.
"""

from dataclasses import dataclass, field

from controller.availability.direction import Both, Direction
from controller.availability.power import Cause, Limit
from controller.config import Config
from controller.config.thresholds import TAPER_HIGH_SOC, TAPER_LOW_SOC
from controller.core.device.channel import Channel

NOTABLE = 0.05
"""Of rated power."""
CONFIRM_S = 60
"""Plans follow a fall once it has lasted this long, and a rise at once. Bids wait this long after either."""
LATELY_S, RECURRING = 3600, 3
"""A level that it has fallen to so many times lately is a derating, whatever it shows in between."""
NEAR_SOC, SURELY_SOC = (TAPER_HIGH_SOC, TAPER_LOW_SOC), (0.85, 0.2)
"""For each direction. Beyond the second any low limit is a taper, and beyond the first it may be."""
RELIEF_SOC = 0.02
"""A refusal is forgotten once the SOC has moved this far from that end."""
RETRY_S = 60, 600
"""A schedule tries for more again after as long as the device has fallen short, within these bounds."""


@dataclass
class Seen:
    """The most that the device gave when it was asked for more. A stored format, as are the next two."""

    most_mw: float
    soc: float
    since_s: float
    at_s: float


@dataclass
class Fall:
    least_mw: float
    at_s: float


@dataclass
class PowerState:
    lasting_mw: float | None = None
    falls: list[Fall] = field(default_factory=list)
    cap: Seen | None = None
    refusal: Seen | None = None
    """The same near an end."""


class Power:
    def __init__(self, config: Config, direction: Direction, state: PowerState) -> None:
        self.state, self._direction, self._rated_mw = state, direction, config.battery.power_mw
        self._notable_mw = NOTABLE * self._rated_mw
        self._recent = Channel(max(CONFIRM_S, config.control.tick_seconds))
        self._limit_mw: float | None = None
        self._fall: Fall | None = None
        self._peak_mw, self._tapering = self.lasting_mw, False

    @property
    def lasting_mw(self) -> float:
        return self._rated_mw if self.state.lasting_mw is None else min(self.state.lasting_mw, self._rated_mw)

    @property
    def steady(self) -> bool:
        """Whether `lasting_mw` has held throughout the last minute."""
        return self._limit_mw is None or self._recent.low >= self.lasting_mw - self._notable_mw

    @property
    def ahead(self) -> Limit:
        return Limit.one_way(Cause.SEEN if self.state.cap else Cause.BMS, self._direction, self.lasting_mw)

    @property
    def seen(self) -> Seen | None:
        return self.state.refusal or self.state.cap

    def near_the_end(self, soc: float, edges_soc: Both[float] = NEAR_SOC) -> bool:
        return self._direction.sign * (edges_soc[self._direction] - soc) >= 0

    def fell_short(self, now_s: float, soc: float, given_mw: float) -> None:
        state = self.state
        capped = not self.near_the_end(soc) or (state.cap and given_mw > state.cap.most_mw - self._notable_mw)
        before = state.cap if capped else state.refusal
        seen = Seen(max(given_mw, 0.0), soc, before.since_s if before else now_s, now_s)
        state.cap, state.refusal = (seen, state.refusal) if capped else (state.cap, seen)

    def review(self, now_s: float, soc: float, given_mw: float) -> None:
        """`given_mw` is the least that it surely gives now."""
        state = self.state
        state.cap, state.refusal = (
            seen if seen and given_mw <= seen.most_mw and 0 <= now_s - seen.at_s < LATELY_S else None
            for seen in (state.cap, state.refusal)
        )
        if state.refusal and self._direction.sign * (soc - state.refusal.soc) > RELIEF_SOC:
            state.refusal = None

    def retries(self, now_s: float, wanted_mw: float) -> bool:
        """Whether it is time to ask for this schedule again, which would show if the device has recovered."""
        if not (seen := self.seen) or abs(wanted_mw) < seen.most_mw + 3 * self._notable_mw:
            return False
        return now_s - seen.at_s > min(max(seen.at_s - seen.since_s, RETRY_S[0]), RETRY_S[1])

    def note(self, now_s: float, soc: float, limit_mw: float, flows: bool) -> None:
        """Take the limit that the BMS shows. `flows` says whether power leads this way."""
        state, recent = self.state, self._recent
        limit_mw = min(limit_mw, self._rated_mw)
        if self._limit_mw is None:
            recent.add(now_s, self.lasting_mw, self.lasting_mw)
        # A taper sets in while power leads to the end. The limit of a cold battery is just there.
        sets_in = (flows and limit_mw < (self._limit_mw or 0.0)) or limit_mw < 2 * self._notable_mw
        tapering = self._tapering or sets_in or self.near_the_end(soc, SURELY_SOC)
        self._tapering, self._limit_mw = tapering and self.near_the_end(soc), limit_mw
        level_mw = max(limit_mw, recent.high) if self._tapering else limit_mw
        level_mw = min(level_mw, state.cap.most_mw) if state.cap else level_mw
        recent.add(now_s, level_mw, level_mw)
        self._count_falls(now_s, level_mw)
        lows_mw = sorted(fall.least_mw for fall in state.falls)
        state.lasting_mw = min([recent.high, *lows_mw[RECURRING - 1 : RECURRING]])

    def _count_falls(self, now_s: float, level_mw: float) -> None:
        falls = self.state.falls
        if self._fall and level_mw > self._fall.least_mw + self._notable_mw:
            self._fall, self._peak_mw = None, level_mw
        elif not self._fall and level_mw < self._peak_mw - self._notable_mw:
            self._fall = Fall(level_mw, now_s)
            falls.append(self._fall)
        if self._fall:
            self._fall.least_mw, self._fall.at_s = min(self._fall.least_mw, level_mw), now_s
        self._peak_mw = max(self._peak_mw, level_mw)
        falls[:] = [fall for fall in falls[-2 * RECURRING :] if 0 <= now_s - fall.at_s < LATELY_S]
