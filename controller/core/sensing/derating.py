"""The power that plans and bids may count on, from limits that can change every second.

A low limit is either a derating, which lasts, or the taper toward an end, which the margins already cover.
"""

from controller.config.thresholds import TAPER_HIGH_SOC, TAPER_LOW_SOC
from controller.core.sensing.validation import Snapshot

CONFIRM_S = 60
"""A large fall has to last this long. A rise counts at once."""
NOTABLE = 0.05
"""Of rated power."""
SURELY_HIGH_SOC, SURELY_LOW_SOC = 0.85, 0.2
"""Beyond these any low limit is a taper. Short of them it takes a sign that the end is near."""


class _Direction:
    def __init__(self, rated_mw: float) -> None:
        self.lasting_mw = self._rated_mw = rated_mw
        self.low_since_s: float | None = None
        self._last_mw: float | None = None
        self._tapering = False

    def note(self, now_s: float, live_mw: float, *, near: bool, surely: bool, heading_there: bool) -> None:
        notable_mw = NOTABLE * self._rated_mw
        # A taper sets in while power leads to the end. The limit of a cold battery is just there.
        falls = self._last_mw is not None and live_mw < self._last_mw
        self._tapering = near and (
            self._tapering or surely or (falls and heading_there) or live_mw < 2 * notable_mw
        )
        since_s, self.low_since_s, self._last_mw = self.low_since_s, None, live_mw
        if live_mw >= self.lasting_mw:
            self.lasting_mw = live_mw
        elif not self._tapering:
            since_s = min(now_s, now_s if since_s is None else since_s)
            if now_s - since_s >= CONFIRM_S or live_mw > self.lasting_mw - notable_mw:
                self.lasting_mw = live_mw
            else:
                self.low_since_s = since_s


class Derating:
    def __init__(self, rated_mw: float) -> None:
        self._rated_mw, self._notable_mw = rated_mw, NOTABLE * rated_mw
        self._charge, self._discharge = _Direction(rated_mw), _Direction(rated_mw)

    @property
    def available_mw(self) -> float:
        return min(self._charge.lasting_mw, self._discharge.lasting_mw)

    @property
    def each_way_mw(self) -> tuple[float, float]:
        """To charge and to discharge."""
        return self._charge.lasting_mw, self._discharge.lasting_mw

    @property
    def fit_to_bid(self) -> bool:
        """An auction is bid only once, so it waits while a fall is unconfirmed or there is no power at all."""
        settled = self._charge.low_since_s is None and self._discharge.low_since_s is None
        return settled and self.available_mw >= self._notable_mw

    def note(self, snapshot: Snapshot, soc: float) -> bool:
        """Returns whether the available power has changed by enough to plan again."""
        before_mw, charge, discharge = self.available_mw, self._charge, self._discharge
        if snapshot.rated_mw is not None:
            charge.lasting_mw = min(charge.lasting_mw, snapshot.rated_mw)
            discharge.lasting_mw = min(discharge.lasting_mw, snapshot.rated_mw)
        charge_mw, discharge_mw = snapshot.limits_mw(self._rated_mw)
        charged_mwh, discharged_mwh = snapshot.flows_mwh or (0.0, 0.0)
        charge.note(
            snapshot.now_s,
            charge_mw,
            near=soc >= TAPER_HIGH_SOC,
            surely=soc >= SURELY_HIGH_SOC,
            heading_there=charged_mwh > 0,
        )
        discharge.note(
            snapshot.now_s,
            discharge_mw,
            near=soc <= TAPER_LOW_SOC,
            surely=soc <= SURELY_LOW_SOC,
            heading_there=discharged_mwh > 0,
        )
        return abs(self.available_mw - before_mw) > self._notable_mw
