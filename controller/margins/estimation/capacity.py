"""What the battery really holds, and how near each end it still has the power for a reserve."""

from dataclasses import dataclass

from controller.availability.direction import HIGH
from controller.margins.estimation.baseline import Baseline
from controller.margins.estimation.belief import Belief
from controller.margins.estimation.excursion import Excursion
from controller.margins.estimation.priors import Priors

SUDDEN_LOSS = 0.12
"""Physics: ageing never takes this share of the capacity in the time that the fit needs to notice."""
SETTLED_SD, SETTLING_RATE = 0.03, 0.01
"""Tuned: a scale that is known so well gets a slow mean, which moves so fast."""
HEALTH_STEP = 0.02  # Tuned: a smaller change of the SoH is no news.
SMALLEST_SCALE = 0.1  # Numerical: it is divided by.


@dataclass
class CapacityState:
    charge_taper: float | None = None
    """In the BMS's scale. None until that end has been reached."""
    discharge_taper: float | None = None
    measured_s: float | None = None
    """When the battery was last empty."""
    settled_scale: float | None = None
    """A slow mean of the scale, against which a sudden loss shows."""
    lost_s: float | None = None
    soh: float | None = None


class Capacity:
    def __init__(
        self, state: CapacityState, belief: Belief, baseline: Baseline, priors: Priors, reserve_mw: float
    ) -> None:
        self.state, self._belief, self._baseline, self._priors = state, belief, baseline, priors
        self._reserve_mw = reserve_mw
        self.scale, self.scale_sd = 1.0, 0.0
        """The energy in a point of the BMS's scale, over the energy in a point of the nameplate's."""
        self._read_fit()

    @property
    def usable(self) -> float:
        """The best guess at the energy between full and empty, as a share of the nameplate."""
        return self.scale * (1 - self._belief.floor)

    @property
    def most(self) -> float:
        """The share of the nameplate that the battery likely holds at most."""
        unmeasured = self.state.measured_s is None
        return (self.scale + self.scale_sd / 2) * (1 if unmeasured else 1 - self._belief.floor)

    def taper(self, side: int) -> float:
        seen = self.state.charge_taper if side == HIGH else self.state.discharge_taper
        return self._priors.taper if seen is None else min(seen, self._priors.widest_taper)

    def note_arrival(self, now_s: float, excursion: Excursion) -> None:
        taper = excursion.taper(self.taper(excursion.side), self._priors.widest_taper)
        if excursion.side == HIGH:
            self.state.charge_taper = taper
        else:
            self.state.discharge_taper, self.state.measured_s = taper, now_s

    def note_fit(self, now_s: float) -> bool:
        """Take an update of the baseline. Returns whether the capacity has changed all at once."""
        state = self.state
        self._read_fit()
        if state.settled_scale is None:
            state.settled_scale = self.scale if self.scale_sd < SETTLED_SD else None
            return False
        change = self.scale / state.settled_scale - 1
        if abs(change) < SUDDEN_LOSS:
            state.settled_scale += SETTLING_RATE * (self.scale - state.settled_scale)
            return False
        state.settled_scale, state.lost_s = self.scale, now_s if change < 0 else None
        # Other racks now set the ends.
        self._belief.shift(0, floor_variance=(self._priors.floor_sd / 2) ** 2)
        return True

    def note_health(self, soh: float | None) -> bool:
        """Returns whether the belief has changed. A high SoH proves nothing: it is often stale."""
        state = self.state
        if soh is None or abs(soh - (state.soh or 0)) < HEALTH_STEP:
            return False
        if state.soh is None and self.scale_sd >= SETTLED_SD:
            # Most BMSs that know of the fade count against what is left, so it shows in the scale.
            self._baseline.expect_scale(soh)
            self._read_fit()
        elif state.soh is not None:
            self._belief.shift(0, floor_variance=(soh - state.soh) ** 2)
        state.soh = soh
        return True

    def _read_fit(self) -> None:
        if self._priors.scale_sd:
            scale, self.scale_sd = self._baseline.scale(self._reserve_mw)
            self.scale = max(scale, SMALLEST_SCALE)
