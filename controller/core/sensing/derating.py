"""The power that plans and bids may count on, from limits that can change every second."""

from controller.core.sensing.validation import Snapshot

CONFIRM_S = 60
"""A large fall has to last this long. A rise counts at once."""
NOTABLE = 0.05
"""Of rated power."""


class _Direction:
    def __init__(self, rated_mw: float) -> None:
        self.lasting_mw = self._rated_mw = rated_mw
        self.low_since_s: float | None = None

    def note(self, now_s: float, live_mw: float | None, *, near_its_end: bool) -> None:
        live_mw = self._rated_mw if live_mw is None else min(live_mw, self._rated_mw)
        since_s, self.low_since_s = self.low_since_s, None
        if live_mw >= self.lasting_mw:
            self.lasting_mw = live_mw
        elif not near_its_end:  # There a low limit may only mean that the end is near.
            since_s = min(now_s, now_s if since_s is None else since_s)
            if now_s - since_s >= CONFIRM_S or live_mw > self.lasting_mw - NOTABLE * self._rated_mw:
                self.lasting_mw = live_mw
            else:
                self.low_since_s = since_s


class Derating:
    def __init__(self, rated_mw: float) -> None:
        self._notable_mw = NOTABLE * rated_mw
        self._charge, self._discharge = _Direction(rated_mw), _Direction(rated_mw)

    @property
    def available_mw(self) -> float:
        return min(self._charge.lasting_mw, self._discharge.lasting_mw)

    @property
    def fit_to_bid(self) -> bool:
        """An auction is bid only once, so it waits while a fall is unconfirmed or there is no power at all."""
        settled = self._charge.low_since_s is None and self._discharge.low_since_s is None
        return settled and self.available_mw >= self._notable_mw

    def note(self, snapshot: Snapshot, soc: float) -> bool:
        """Returns whether the available power has changed by enough to plan again."""
        before_mw = self.available_mw
        self._charge.note(snapshot.now_s, snapshot.charge_limit_mw, near_its_end=soc >= 0.6)
        self._discharge.note(snapshot.now_s, snapshot.discharge_limit_mw, near_its_end=soc <= 0.4)
        return abs(self.available_mw - before_mw) > self._notable_mw
