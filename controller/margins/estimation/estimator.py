"""Follow the readings, and learn from them where full and empty really are.

It runs under every policy, because an arrival at an end is the only evidence of the true SOC that a site gets.
In mid-range the BMS's count is trusted, up to its drift. Near an end it may hold, jump or ramp, so there the meter
carries the count on. If the device then shows that it is full or empty, that count reveals the whole error.

    Event          When                                   What it does to the belief
    _lose_track    the energy since the last reading      predicts, with a wide doubt
                   is not known
    _count         in mid-range                           predicts; a step of the SOC adds doubt
    _go_on         near an end, on an excursion           predicts; the BMS's jump is summed up for later
    _arrive        the device is full or empty            measures the whole error
    _stay          it still is                            keeps the error at what the end shows
    _come_back     the SOC is in mid-range again          measures what a knee has shown; predicts the rest
    _follow_trough a deep discharge has turned            measures that the battery was not yet empty
"""

import math
from dataclasses import dataclass, field

from controller.availability.direction import HIGH, LOW, Direction
from controller.config.site import Site
from controller.config.thresholds import TURNED_SOC
from controller.margins.estimation.baseline import Baseline, BaselineState, Moved
from controller.margins.estimation.belief import CAPACITY, Belief, BeliefState
from controller.margins.estimation.capacity import Capacity, CapacityState
from controller.margins.estimation.excursion import Claim, Excursion, Recalibration
from controller.margins.estimation.priors import PRIORS
from controller.margins.estimation.visit_record import VisitRecord
from controller.margins.policy import Observation

JUMP_SD, JUMP_SDS, STEP_SDS = 0.001, 3.5, 4
"""Tuned: the least doubt about a jump, and the deviations from which a jump, or a step, is significant."""
STEP_SOC = 0.02  # Tuned: a step of the SOC in mid-range is at least this large.
UNSEEN_LOAD = 0.3  # Tuned: assumed for time that was not metered. It is three times that of FCR.
LONGEST_GAP_HOURS = 500  # Tuned: after so long nothing is known, and a wrong clock could claim decades.
RESTING_LOAD, BUSY_LOAD = 0.02, 0.2
"""Tuned: below the first the battery rests, and above the second it passes through an excursion without staying."""
HOLD_SOC = 0.03  # Physics: a BMS may begin to hold its SOC this far below the upper knee.
LOOKOUT_SOC = 0.05  # Tuned: however wide the margin, an excursion begins no further than this before a knee.
MENDED_IN_A_KNEE, MENDED_BESIDE = 0.25, 0.005
"""Tuned: the share of the error's variance that a BMS removes there."""
STEP_DOWN_SD = 0.04  # Tuned: how well a BMS knows the charge that is left when it steps its SOC down.
STAY_HOURS = 0.5  # Tuned: a shorter time at an end, or in a knee, is not a stay of its own.
COARSEST_SOC = 0.01  # Physics: no SOC register has larger steps.
STALE_GROWTH, STALE_AFTER = 0.04, (25, 0.5)
"""Numerical: the margins are worked out again once hours or squared load, counted on from these, have grown so."""


@dataclass
class EstimatorState:
    belief: BeliefState = field(default_factory=BeliefState)
    baseline: BaselineState = field(default_factory=BaselineState)
    capacity: CapacityState = field(default_factory=CapacityState)
    visits: VisitRecord = field(default_factory=VisitRecord)
    excursion: Excursion | None = None
    last_soc: float | None = None
    last_s: float | None = None
    last_recalibration: Recalibration | None = None
    learned_s: float | None = None
    """When the size of the error was last measured."""
    covered: int = 0
    exceeded: int = 0
    resolution: float | None = None
    """The smallest change that the SOC register has shown."""
    trough: float | None = None
    """The least distance to empty at which the battery has still delivered in this discharge."""


class Estimator:
    def __init__(self, site: Site, state: EstimatorState) -> None:
        self._battery, self._settings, self.state = site.battery, site.config.margin, state
        self._reserve_mw = site.battery.power_mw / site.config.market.fcr.power_ratio
        self.priors = PRIORS[self._settings.assume]
        self.belief = Belief(state.belief, self._settings.risk, self._settings.assume)
        self.baseline = Baseline(state.baseline, site.battery, self.priors)
        self.capacity = Capacity(state.capacity, self.belief, self.baseline, self.priors, self._reserve_mw)
        self._refresh()
        self._weigh_jump()

    @property
    def error(self) -> float:
        """The best guess at counted minus reported SOC, with a jump under way counted in."""
        excursion = self.state.excursion
        return self.belief.error - (excursion.jump * self._jump_weight if excursion else 0.0)

    @property
    def rounding(self) -> float:
        """The most that the register's own rounding can add to the error."""
        return min(self.state.resolution or 0.0, COARSEST_SOC) / 2

    @property
    def scatter(self) -> float:
        """The variance of a reading. What the fit leaves beyond the coarsest register is the meter's, not the SOC's."""
        return min(self.state.baseline.scatter, (COARSEST_SOC / 2) ** 2)

    def margin(self, side: int) -> float:
        """How uncertain the distance to that end is, or the CAPACITY, in the BMS's scale."""
        if side == CAPACITY:
            return self._margins[side]
        return self.rounding + math.sqrt(self._margins[side] ** 2 + self.belief.z**2 * self.jump_variance)

    def distance(self, side: int, soc: float) -> float:
        """From this reported SOC to that end, in the BMS's scale."""
        return 1 - soc - self.error if side == HIGH else soc + self.error - self.belief.floor

    def observe(self, seen: Observation, claim: Claim | None) -> Recalibration | None:
        """`claim` is what the policy in force says of the error, unless that is the estimator's own."""
        state, found = self.state, None
        last_soc, state.last_soc, state.last_s = state.last_soc, seen.soc, seen.now_s
        if seen.resolution:
            state.resolution = min(seen.resolution, state.resolution or 1.0)
        if self.capacity.note_health(seen.soh):
            self._refresh()
        if last_soc is None or not seen.metered:
            self._lose_track(min(seen.hours, LONGEST_GAP_HOURS))
        else:
            self._follow(seen, seen.soc - last_soc, claim)
        if seen.stalled and not self._stay(seen, claim):
            found = self._arrive(seen, claim)
        elif not seen.stalled and state.excursion and self._near(seen.soc) != state.excursion.side:
            found = self._come_back(seen.now_s, state.excursion)
        self._follow_trough(seen)
        exposure = state.belief.exposure
        if exposure.hours > self._fresh_until[0] or exposure.squared_load_h > self._fresh_until[1]:
            self._refresh()
        if found:
            state.last_recalibration = found
            state.covered += found.covered
            state.exceeded += not found.covered
        return found

    def _follow(self, seen: Observation, change: float, claim: Claim | None) -> None:
        state, battery = self.state, self._battery
        # A knee wipes out the noise made in it. Counting that noise would make the BMS look quieter than it is.
        self.belief.advance(seen.load, seen.hours, noisy=not (state.excursion and seen.load > BUSY_LOAD))
        moved = seen.charged_mwh / battery.energy_mwh, seen.discharged_mwh / battery.energy_mwh, seen.hours
        unexplained = change - battery.soc_change(seen.charged_mwh, seen.discharged_mwh)
        jump = unexplained - self.baseline.predict(*moved)
        if state.excursion is None and (side := seen.stalled or self._near(seen.soc)):
            state.excursion = Excursion(side=side, claim=claim)
        if state.excursion:
            self._go_on(state.excursion, seen, moved, jump, change - jump)
        else:
            self._count(seen.now_s, moved, unexplained, jump, change - jump)

    # The events

    def _lose_track(self, hours: float) -> None:
        """The BMS may have drifted on or not, and may have recalibrated. So doubt grows, and no drift is assumed."""
        belief, error = self.belief, self.error
        belief.advance(UNSEEN_LOAD, hours)
        mended, drift = min(1.0, hours) * error / 2, belief.drift(UNSEEN_LOAD * hours, hours)
        belief.shift(error - belief.error - mended, mended**2 + (drift / 2) ** 2 + self.jump_variance)
        self._set_excursion(None)

    def _count(self, now_s: float, moved: Moved, unexplained: float, jump: float, metered: float) -> None:
        # The scale of the BMS may be wrong, so a step has to be larger than all that has flowed.
        excess = abs(jump) - STEP_SOC - max(*moved[:2], abs(metered))
        if excess > 0 and excess > STEP_SDS * math.sqrt(self.baseline.variance(moved)):
            # A step far from the knees may have mended the error, or made it.
            self.belief.shift(-jump / 2, (jump / 2) ** 2)
            self._refresh()
        elif self.baseline.add(*moved, unexplained) and self.capacity.note_fit(now_s):
            self._refresh()

    def _go_on(
        self, excursion: Excursion, seen: Observation, moved: Moved, jump: float, metered: float
    ) -> None:
        excursion.travelled += excursion.side * metered
        if seen.load < RESTING_LOAD:
            excursion.rest(jump, self.baseline.predict(0, 0, seen.hours), seen.soc, seen.cell_min_v)
        else:
            excursion.move(jump, moved)
        if not self._battery.knee_low < seen.soc + self.error < self._battery.knee_high:
            excursion.knee_hours += seen.hours
        if (allowed_mw := seen.allowed_mw[Direction.toward(excursion.side)]) is not None and not seen.stalled:
            excursion.note_power(allowed_mw / self._reserve_mw)
        self._weigh_jump()

    def _stay(self, seen: Observation, claim: Claim | None) -> bool:
        """Returns whether this is still the last arrival at this end, and so tells nothing new."""
        excursion, side, belief = self.state.excursion, seen.stalled, self.belief
        if not (excursion and excursion.is_back_from(side)):
            return False
        if side * (seen.discharged_mwh - seen.charged_mwh) > 0 and self.distance(side, seen.soc) > 0:
            return True
        sure = self._margins[side] < 2 * self.priors.leftovers[-1] * belief.z
        if not (sure and belief.state.exposure.hours < STAY_HOURS):
            return False
        belief.shift(_shown(seen) - belief.expected(side))
        self.state.excursion = Excursion(side=side, claim=claim, cleared=True)
        self._weigh_jump()
        return True

    def _arrive(self, seen: Observation, claim: Claim | None) -> Recalibration | None:
        state, excursion, side, found = self.state, self.state.excursion, seen.stalled, None
        if excursion and not excursion.is_back_from(side):
            excursion.side = side
            error, variance = excursion.jump + _shown(seen), self._jump_noise(excursion)
            found = Recalibration.of(seen.now_s, side, error, variance, self._claim(excursion), complete=True)
            if state.learned_s is None:
                # The first error may have built up over any time before we came, so it says little about the rates.
                self.belief.shift(0, (2 * self.priors.error_sd) ** 2)
            self.belief.measure(side, error, variance)
            self.capacity.note_arrival(seen.now_s, excursion)
        self.belief.clear(side, _shown(seen))
        state.learned_s = seen.now_s
        state.visits.reached(side)
        self._set_excursion(Excursion(side=side, claim=claim, cleared=True))
        return found

    def _come_back(self, now_s: float, excursion: Excursion) -> Recalibration | None:
        side, jump, noise, belief = (
            excursion.side,
            excursion.jump,
            self._jump_noise(excursion),
            self.belief,
        )
        found = Recalibration.of(now_s, side, jump, noise, self._claim(excursion), complete=False)
        significant = abs(jump) > JUMP_SDS * math.sqrt(noise)
        # Real logs show BMSs that jump in a knee for no good reason, so that serves only where nothing better can.
        trusted = self.priors.true_knees or not (
            self._battery.may_reach_full or self._battery.may_reach_empty
        )
        if evidence := excursion.evidence(self._settings.gamma, from_the_jump=significant and trusted):
            belief.measure(side, evidence[0], evidence[1] + noise)
            self.state.learned_s = now_s
            self.state.visits.reached(side)
        # Jumps too small to show are part of the noise that the ends teach, so they add no doubt here.
        belief.leave(
            side, self._jump_weight * jump, self.jump_variance if significant else 0.0, excursion.cleared
        )
        if significant and side == LOW and jump < 0 and belief.expected(LOW) > 0:
            # The BMS has stepped down to less than we believe is left. It sees the cells, so it may be right.
            belief.measure(LOW, 0.0, STEP_DOWN_SD**2)
        self._set_excursion(None)
        # A jump away from the end may be a hold that will be made up later, so it convicts no margin of ours.
        excused = side * jump < 0 and not (found.covered or self.priors.true_knees)
        counts = (significant or excursion.knee_hours >= STAY_HOURS) and not (excursion.cleared or excused)
        return found if counts else None

    def _follow_trough(self, seen: Observation) -> None:
        """A battery that still delivers is not empty. That counts once a discharge, and only while it is news."""
        state, distance = self.state, self.distance(LOW, seen.soc)
        # The error changes from one discharge to the next, so a trough tells only of the rest of the margin.
        doubted = self._margins[LOW] - self._margins[HIGH]
        if seen.stalled or not seen.metered:
            state.trough = None
        elif state.trough is not None and distance > state.trough + TURNED_SOC:
            self.belief.bound(state.trough)
            state.trough = None
            self._refresh()
        elif distance < doubted and seen.load > RESTING_LOAD and seen.discharged_mwh > seen.charged_mwh:
            state.trough = distance if state.trough is None else min(distance, state.trough)

    # What they share

    def _near(self, soc: float) -> int:
        """The end at which the BMS may be doing more than count, or 0."""
        battery, belief, margins, error = self._battery, self.belief, self._margins, self.belief.error
        if soc + max(0, error + min(margins[HIGH], LOOKOUT_SOC)) >= battery.knee_high - HOLD_SOC:
            return HIGH
        lowest = soc + min(0, error - belief.floor - min(margins[LOW], LOOKOUT_SOC))
        return LOW if lowest <= battery.knee_low else 0

    def _claim(self, excursion: Excursion) -> Claim:
        return excursion.claim or (self.belief.expected(excursion.side), self.margin(excursion.side))

    def _jump_noise(self, excursion: Excursion) -> float:
        return JUMP_SD**2 + self.baseline.variance(excursion.moved)

    def _set_excursion(self, excursion: Excursion | None) -> None:
        self.state.excursion = excursion
        self._weigh_jump()
        self._refresh()

    def _weigh_jump(self) -> None:
        """How much of the jump under way to believe, and the variance that this leaves in the error."""
        self._jump_weight = self.jump_variance = 0.0
        if excursion := self.state.excursion:
            noise = self._jump_noise(excursion)
            share = MENDED_IN_A_KNEE if excursion.knee_hours else MENDED_BESIDE
            expected = share * (self.belief.error**2 + (self._margins[HIGH] / self.belief.z) ** 2)
            expected = max(expected, excursion.jump**2 - JUMP_SDS**2 * noise)
            self._jump_weight = expected / (expected + noise)
            may_hide_one = excursion.knee_hours and not self.priors.true_knees
            self.jump_variance = noise if may_hide_one else noise * self._jump_weight

    def _refresh(self) -> None:
        belief, exposure = self.belief, self.state.belief.exposure
        self._margins = {side: belief.margin(side, self.scatter) for side in (HIGH, LOW)}
        self._margins[CAPACITY] = belief.margin(CAPACITY)
        exposed = zip((exposure.hours, exposure.squared_load_h), STALE_AFTER, strict=True)
        self._fresh_until = [so_far + STALE_GROWTH * (so_far + start) for so_far, start in exposed]


def _shown(seen: Observation) -> float:
    """The true SOC at the end that the battery is at, less the reported one."""
    return (1.0 if seen.stalled == HIGH else 0.0) - seen.soc
