"""Find the BMS's recalibrations in the readings, and learn the SOC error from them.

It runs under every policy, because a recalibration is the only evidence of the true SOC that a site ever gets.
An excursion lasts while the true SOC could be in a knee. Its jump is what the reported SOC does beyond the
baseline. If the device then confirms that it is full or empty, the jump was the whole error.
"""

from dataclasses import dataclass, field

import numpy as np

from controller.config.site import Site
from controller.margins.baseline import Baseline
from controller.margins.belief import Belief, BeliefState
from controller.margins.policy import Observation
from controller.planning.problem import HIGH, LOW

JUMP_SD = 0.001
"""No jump is known better than this, however clean the meter looks."""
SIGNIFICANT_SD = 3.5
UNSEEN_LOAD = 0.3
"""Assumed for time that was not metered: three times that of FCR."""
LONGEST_GAP_HOURS = 500
"""That already takes the tube to its cap. A wrong clock could claim decades."""
BUSY_LOAD = 0.2
"""Above this the battery is passing through an excursion, and not just resting in one."""
SETTLING_HOURS = 1.5
"""After this long in a knee a clear jump counts as most of the error, even with no end reached."""
RECORD_FADING = 0.98
COARSEST_SOC = 0.01
REFRESH_GROWTH = 1.02
"""The width is worked out again once the exposure has grown by this factor."""


@dataclass(frozen=True, kw_only=True)
class Recalibration:
    at_s: float
    side: int
    complete: bool
    """The device was full or empty, so `error` is the whole error and not only a part of it."""
    error: float
    """True minus reported SOC, as the jump revealed it."""
    centre: float
    margin: float
    covered: bool


@dataclass(kw_only=True)
class Excursion:
    centre: float
    """The policy's tube when the excursion began, which is what the audit judges."""
    margin: float
    side: int
    jump: float = 0.0
    exposure: list[float] = field(default_factory=lambda: [0.0, 0.0, 0.0])
    knee_hours: float = 0.0
    cleared: bool = False
    """This is the way back from an end."""


@dataclass
class EstimatorState:
    belief: BeliefState = field(default_factory=BeliefState)
    baseline: Baseline = field(default_factory=Baseline)
    excursion: Excursion | None = None
    last_soc: float | None = None
    last_s: float | None = None
    last_recalibration: Recalibration | None = None
    learned_s: float | None = None
    """When a jump last told the size of the error."""
    covered: int = 0
    exceeded: int = 0
    failed_visits: int = 0
    """Planned visits in a row that the device did not confirm."""
    failed_s: float | None = None
    visits_tried: float = 0.0
    """This and the next are the device's record, in which old visits fade."""
    visits_missed: float = 0.0
    resolution: float | None = None
    """The smallest change that the SOC register has shown."""


class Estimator:
    def __init__(self, site: Site, state: EstimatorState) -> None:
        self._battery, self._settings, self.state = site.battery, site.config.margin, state
        self.belief = Belief(state.belief, self._settings.risk)
        # A jump under way is weighed against the width, so there has to be one before the first refresh.
        self.width = self._settings.cap
        self._refresh()

    @property
    def error(self) -> float:
        """The best guess at true minus reported SOC, with a jump under way counted in."""
        excursion = self.state.excursion
        return self.belief.error - (excursion.jump * self._jump_weight if excursion else 0.0)

    def observe(self, seen: Observation, centre: float, margin: float) -> Recalibration | None:
        """`centre` and `margin` are the tube of the policy in force."""
        state = self.state
        last_soc, state.last_soc, state.last_s = state.last_soc, seen.soc, seen.now_s
        if seen.resolution:
            state.resolution = min(seen.resolution, state.resolution or 1.0)
        found = None
        if last_soc is None or not seen.metered:
            self._lose_track(seen.hours)
        else:
            # A knee wipes out the noise made in it. Counting that noise would make the BMS look quieter than it is.
            state.belief.exposure.add(
                seen.load, seen.hours, noisy=not (state.excursion and seen.load > BUSY_LOAD)
            )
            self._follow(seen, last_soc, centre, margin)
        if seen.stalled:
            found = self._reach_end(seen, centre, margin)
        elif state.excursion and not self._near_knee(seen.soc):
            found = self._return(seen.now_s, state.excursion)
        exposure = state.belief.exposure
        stale = exposure.hours > self._fresh_until[0] or exposure.squared_load_h > self._fresh_until[1]
        if stale or (state.excursion and abs(state.excursion.jump - self._weighed_jump) > JUMP_SD / 4):
            self._refresh()
        if found:
            state.last_recalibration = found
            state.covered += found.covered
            state.exceeded += not found.covered
        return found

    @property
    def rounding(self) -> float:
        """The most that the register's own rounding can add to the error."""
        return min(self.state.resolution or 0.0, COARSEST_SOC) / 2

    def visit_ended(self, now_s: float, confirmed: bool) -> None:
        state = self.state
        state.visits_tried = RECORD_FADING * state.visits_tried + 1
        state.visits_missed = RECORD_FADING * state.visits_missed + (not confirmed)
        if not confirmed:
            state.failed_visits, state.failed_s = state.failed_visits + 1, now_s

    def _refresh(self) -> None:
        state = self.state
        self._jump_weight, pending = self._weigh(state.excursion) if state.excursion else (0.0, 0.0)
        self.extra_variance = state.baseline.scatter + pending
        self.width = self.rounding + float(
            self.belief.widths(np.zeros(1), np.zeros(1), self.extra_variance)[0]
        )
        exposure = state.belief.exposure
        self._fresh_until = (
            (exposure.hours + 10) * REFRESH_GROWTH - 10,
            (exposure.squared_load_h + 0.1) * REFRESH_GROWTH - 0.1,
        )
        self._weighed_jump = state.excursion.jump if state.excursion else 0.0

    def _near_knee(self, soc: float) -> bool:
        error, width = self.belief.error, min(self.width, self._settings.cap)
        lowest, highest = soc + min(0, error - width), soc + max(0, error + width)
        return lowest <= self._battery.knee_low or highest >= self._battery.knee_high

    def _lose_track(self, hours: float) -> None:
        """The BMS may have drifted on or not, and may have recalibrated. So doubt grows, and no drift is assumed."""
        hours = min(hours, LONGEST_GAP_HOURS)
        error = self.error
        self.state.belief.exposure.add(UNSEEN_LOAD, hours)
        mended = min(1.0, hours) * error / 2
        drift = self.belief.drift(UNSEEN_LOAD * hours, hours)
        self.belief.shift(error - self.belief.error - mended, mended**2 + (drift / 2) ** 2)
        self.state.excursion = None
        self._refresh()

    def _follow(self, seen: Observation, last_soc: float, centre: float, margin: float) -> None:
        state, battery = self.state, self._battery
        moved = seen.charged_mwh / battery.energy_mwh, seen.discharged_mwh / battery.energy_mwh, seen.hours
        unexplained = seen.soc - last_soc - battery.soc_change(seen.charged_mwh, seen.discharged_mwh)
        jump = unexplained - state.baseline.predict(*moved)
        if state.excursion is None and (self._near_knee(seen.soc) or self._near_knee(last_soc)):
            state.excursion = Excursion(centre=centre, margin=margin, side=HIGH if seen.soc > 0.5 else LOW)
        if excursion := state.excursion:
            excursion.jump += jump
            excursion.exposure = [a + b for a, b in zip(excursion.exposure, moved, strict=True)]
            if not battery.knee_low < seen.soc + self.error < battery.knee_high:
                excursion.knee_hours += seen.hours
        elif abs(jump) > 0.02 and abs(jump) > 0.02 + 4 * state.baseline.variance(moved) ** 0.5:
            # A step far from the knees may have mended the error, or made it.
            self.belief.shift(-jump / 2, (jump / 2) ** 2)
            self._refresh()
        else:
            state.baseline.add(*moved, unexplained)

    def _jump_variance(self, excursion: Excursion) -> float:
        return JUMP_SD**2 + self.state.baseline.variance(excursion.exposure)

    def _weigh(self, excursion: Excursion) -> tuple[float, float]:
        """How much of the jump to believe, and the variance that this leaves in the error."""
        noise = self._jump_variance(excursion)
        # A knee removes some unknown share of the error; beside a knee that is unlikely, but a clear jump says so.
        share = 0.25 if excursion.knee_hours else 0.005
        expected = share * (self.belief.error**2 + (self.width / 2.6) ** 2)
        expected = max(expected, excursion.jump**2 - SIGNIFICANT_SD**2 * noise)
        weight = expected / (expected + noise)
        return weight, weight * noise

    def _reach_end(self, seen: Observation, centre: float, margin: float) -> Recalibration | None:
        state, excursion = self.state, self.state.excursion
        left = (seen.stalled == HIGH) - seen.soc
        found = None
        arrived = excursion and not (excursion.cleared and excursion.side == seen.stalled)
        if excursion and arrived:
            error, variance = excursion.jump + left, self._jump_variance(excursion)
            self.belief.measure(error, variance)
            found = Recalibration(
                at_s=seen.now_s,
                side=seen.stalled,
                complete=True,
                error=error,
                centre=excursion.centre,
                margin=excursion.margin,
                covered=abs(error - excursion.centre) <= excursion.margin + 2 * variance**0.5,
            )
        self.belief.clear(left)
        state.excursion = Excursion(centre=centre, margin=margin, side=seen.stalled, cleared=True)
        state.learned_s, state.failed_visits = seen.now_s, 0
        self._refresh()
        return found

    def _return(self, now_s: float, excursion: Excursion) -> Recalibration | None:
        """The SOC is back between the knees without having reached an end."""
        state, jump = self.state, excursion.jump
        noise_sd = self._jump_variance(excursion) ** 0.5
        clear = abs(jump) > SIGNIFICANT_SD * noise_sd
        weight, variance = self._weigh(excursion)
        if clear and excursion.knee_hours >= SETTLING_HOURS and not excursion.cleared:
            # A slow BMS removes `gamma` an hour and a quick one everything, so the error was between these two.
            most = jump / max(1 - self._settings.gamma**excursion.knee_hours, 0.2)
            self.belief.measure((jump + most) / 2, noise_sd**2 + (most - jump) ** 2 / 12)
            state.learned_s, state.failed_visits = now_s, 0
        self.belief.shift(-weight * jump, variance)
        if clear and self.belief.error * jump < 0:
            # A knee never pushes the error past zero, so it was larger than believed.
            self.belief.shift(-self.belief.error, self.belief.error**2)
        state.excursion = None
        self._refresh()
        if excursion.cleared or not (clear or excursion.knee_hours >= 0.5):
            return None
        lowest, highest = (
            min(0, excursion.centre - excursion.margin),
            max(0, excursion.centre + excursion.margin),
        )
        return Recalibration(
            at_s=now_s,
            side=excursion.side,
            complete=False,
            error=jump,
            centre=excursion.centre,
            margin=excursion.margin,
            covered=lowest - 2 * noise_sd <= jump <= highest + 2 * noise_sd,
        )
