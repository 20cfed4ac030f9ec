"""Follow the readings, and learn from them where full and empty really are.

It runs under every policy, because an arrival at an end is the only evidence of the true SOC that a site gets.
In mid-range the BMS's count is trusted, up to its drift. Near an end it may hold, jump or ramp, so there the meter
carries the count on. If the device then shows that it is full or empty, that count reveals the whole error.
"""

import math
from dataclasses import dataclass, field

from controller.config.site import Site
from controller.margins.estimation.baseline import Baseline, BaselineState
from controller.margins.estimation.belief import CAPACITY, Belief, BeliefState
from controller.margins.estimation.capacity import Capacity, CapacityState
from controller.margins.estimation.excursion import Excursion
from controller.margins.estimation.priors import PRIORS
from controller.margins.estimation.visit_record import VisitRecord
from controller.margins.policy import Observation
from controller.planning.problem import HIGH, LOW

JUMP_SD = 0.001
"""No jump is known better than this, however clean the meter looks."""
SIGNIFICANT_SD = 3.5
STEP_SOC = 0.02
UNSEEN_LOAD = 0.3
"""Assumed for time that was not metered: three times that of FCR."""
LONGEST_GAP_HOURS = 500
"""After so long nothing is known. A wrong clock could claim decades."""
BUSY_LOAD = 0.2
"""Above this the battery is passing through an excursion, and not just staying in one."""
RESTING_LOAD = 0.02
SETTLING_HOURS = 1.5
"""After this long in a knee, a clear jump at rest counts as most of the error, even with no end reached."""
HOLD_SOC = 0.03
"""A BMS may begin to hold its SOC this far below the upper knee."""
LOOKOUT_SOC = 0.05
"""However wide the margin, an excursion begins no further than this before a knee."""
KNEE_V, KNEE_SOC, KNEE_SD = (2.9, 3.14), (0.015, 0.07), 0.015
"""An LFP cell at rest in its lower knee: two voltages, the charge left at each, and how well that is known."""
CLAIM_SD = 0.04
TURNED_SOC = 0.05
"""A discharge is over once the SOC is this far above its trough."""
COARSEST_SOC = 0.01
REFRESH_GROWTH = 1.04
"""The margins are worked out again once the exposure has grown by this factor."""


@dataclass(frozen=True, kw_only=True)
class Recalibration:
    at_s: float
    side: int
    complete: bool
    """The device was full or empty, so `error` is the whole error and not only a part of it."""
    error: float
    """True minus counted SOC, as the end revealed it."""
    centre: float
    """This and the margin are what was held for that end just before."""
    margin: float
    covered: bool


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
        self._jump_weight = self._pending = 0.0
        self._refresh()
        self._weigh()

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
    def reading_variance(self) -> float:
        """What the reading itself adds to the doubt about the error."""
        return self.scatter + self._pending

    @property
    def scatter(self) -> float:
        """The variance of a reading. What the fit leaves beyond the coarsest register is the meter's, not the SOC's."""
        return min(self.state.baseline.scatter, (COARSEST_SOC / 2) ** 2)

    def margin(self, side: int) -> float:
        """How uncertain the distance to that end is, or the CAPACITY, in the BMS's scale."""
        if side == CAPACITY:
            return self._margins[side]
        return self.rounding + math.sqrt(self._margins[side] ** 2 + self.belief.z**2 * self._pending)

    def distance(self, side: int, soc: float) -> float:
        """From this reported SOC to that end, in the BMS's scale."""
        return 1 - soc - self.error if side == HIGH else soc + self.error - self.belief.floor

    def observe(self, seen: Observation, held: tuple[float, float] | None) -> Recalibration | None:
        """`held` is the centre and margin in force, unless they are the estimator's own."""
        state = self.state
        last_soc, state.last_soc, state.last_s = state.last_soc, seen.soc, seen.now_s
        if seen.resolution:
            state.resolution = min(seen.resolution, state.resolution or 1.0)
        if self.capacity.note_health(seen.soh):
            self._refresh()
        found = None
        if last_soc is None or not seen.metered:
            self._lose_track(seen.hours)
        else:
            # A knee wipes out the noise made in it. Counting that noise would make the BMS look quieter than it is.
            state.belief.exposure.add(
                seen.load, seen.hours, noisy=not (state.excursion and seen.load > BUSY_LOAD)
            )
            self._follow(seen, last_soc, held)
        if seen.stalled:
            found = self._reach_end(seen, held)
        elif state.excursion and self._near(seen.soc) != state.excursion.side:
            found = self._return(seen, state.excursion)
        self._follow_trough(seen)
        exposure = state.belief.exposure
        if exposure.hours > self._fresh_until[0] or exposure.squared_load_h > self._fresh_until[1]:
            self._refresh()
        if found:
            state.last_recalibration = found
            state.covered += found.covered
            state.exceeded += not found.covered
        return found

    def _follow_trough(self, seen: Observation) -> None:
        """A battery that still delivers is not empty. That counts once a discharge, and only while it is news."""
        state, distance = self.state, self.distance(LOW, seen.soc)
        # The error changes from one discharge to the next, so a trough tells only of the rest of the margin.
        doubted = self._margins[LOW] - self._margins[HIGH] if self.priors.learns_ends else -math.inf
        if seen.stalled or not seen.metered:
            state.trough = None
        elif state.trough is not None and distance > state.trough + TURNED_SOC:
            self.belief.bound(state.trough)
            state.trough = None
            self._refresh()
        elif distance < doubted and seen.load > RESTING_LOAD and seen.discharged_mwh > seen.charged_mwh:
            state.trough = distance if state.trough is None else min(distance, state.trough)

    def _refresh(self) -> None:
        belief, exposure, scatter = self.belief, self.state.belief.exposure, self.scatter
        self._margins = {HIGH: belief.margin(HIGH, scatter), CAPACITY: 0.0}
        self._margins[LOW] = self._margins[HIGH]
        if self.priors.learns_ends:
            self._margins |= {LOW: belief.margin(LOW, scatter), CAPACITY: belief.margin(CAPACITY)}
        self._fresh_until = (
            (exposure.hours + 25) * REFRESH_GROWTH - 25,
            (exposure.squared_load_h + 0.5) * REFRESH_GROWTH - 0.5,
        )

    def _near(self, soc: float) -> int:
        """The end at which the BMS may be doing more than count, or 0."""
        battery, belief, margins, error = self._battery, self.belief, self._margins, self.belief.error
        if soc + max(0, error + min(margins[HIGH], LOOKOUT_SOC)) >= battery.knee_high - HOLD_SOC:
            return HIGH
        lowest = soc + min(0, error - belief.floor - min(margins[LOW], LOOKOUT_SOC))
        return LOW if lowest <= battery.knee_low else 0

    def _lose_track(self, hours: float) -> None:
        """The BMS may have drifted on or not, and may have recalibrated. So doubt grows, and no drift is assumed."""
        hours = min(hours, LONGEST_GAP_HOURS)
        error = self.error
        self.state.belief.exposure.add(UNSEEN_LOAD, hours)
        mended = min(1.0, hours) * error / 2
        drift = self.belief.drift(UNSEEN_LOAD * hours, hours)
        self.belief.shift(error - self.belief.error - mended, mended**2 + (drift / 2) ** 2 + self._pending)
        self._end_excursion()

    def _follow(self, seen: Observation, last_soc: float, held: tuple[float, float] | None) -> None:
        state, battery = self.state, self._battery
        moved = seen.charged_mwh / battery.energy_mwh, seen.discharged_mwh / battery.energy_mwh, seen.hours
        unexplained = seen.soc - last_soc - battery.soc_change(seen.charged_mwh, seen.discharged_mwh)
        jump = unexplained - self.baseline.predict(*moved)
        metered = seen.soc - last_soc - jump
        if state.excursion is None and (side := seen.stalled or self._near(seen.soc)):
            state.excursion = Excursion(side=side, held=held)
        if state.excursion:
            self._extend(state.excursion, seen, moved, jump, metered)
        elif (
            beyond := abs(jump) - STEP_SOC - self.priors.learns_ends * max(*moved[:2], abs(metered))
        ) > 0 and (beyond > 4 * math.sqrt(self.baseline.variance(moved))):
            # A step far from the knees may have mended the error, or made it.
            self.belief.shift(-jump / 2, (jump / 2) ** 2)
            self._refresh()
        elif self.baseline.add(*moved, unexplained) and self.capacity.note_fit(seen.now_s):
            self._refresh()

    def _extend(
        self, excursion: Excursion, seen: Observation, moved: tuple[float, ...], jump: float, metered: float
    ) -> None:
        side, resting = excursion.side, seen.load < RESTING_LOAD
        excursion.travelled += side * metered
        if resting:
            excursion.rest(jump, self.baseline.predict(0, 0, seen.hours))
        else:
            excursion.move(jump, moved)
        if not self._battery.knee_low < seen.soc + self.error < self._battery.knee_high:
            excursion.knee_hours += seen.hours
        if (allowed_mw := seen.allowed_mw[side == LOW]) is not None and not seen.stalled:
            excursion.note_power(allowed_mw / self._reserve_mw)
        if resting and side == LOW and seen.cell_min_v is not None and seen.cell_min_v < KNEE_V[1]:
            depth = max(seen.cell_min_v - KNEE_V[0], 0) / (KNEE_V[1] - KNEE_V[0])
            left = KNEE_SOC[0] + depth**2 * (KNEE_SOC[1] - KNEE_SOC[0])
            excursion.by_voltage = left - seen.soc + excursion.jump
        self._weigh()

    def _jump_variance(self, excursion: Excursion) -> float:
        return JUMP_SD**2 + self.baseline.variance(excursion.moved)

    def _weigh(self) -> None:
        """How much of the jump under way to believe, and the variance that this leaves in the error."""
        self._jump_weight = self._pending = 0.0
        if excursion := self.state.excursion:
            noise = self._jump_variance(excursion)
            # A knee removes some unknown share of the error; beside a knee that is unlikely, but a clear jump says so.
            share = 0.25 if excursion.knee_hours else 0.005
            expected = share * (self.belief.error**2 + (self._margins[HIGH] / self.belief.z) ** 2)
            expected = max(expected, excursion.jump**2 - SIGNIFICANT_SD**2 * noise)
            self._jump_weight = expected / (expected + noise)
            self._pending = noise * (
                1 if excursion.knee_hours and self.priors.learns_ends else self._jump_weight
            )

    def _end_excursion(self) -> None:
        self.state.excursion = None
        self._weigh()
        self._refresh()

    def _held(self, excursion: Excursion) -> tuple[float, float]:
        return excursion.held or (self.belief.expected(excursion.side), self.margin(excursion.side))

    def _reach_end(self, seen: Observation, held: tuple[float, float] | None) -> Recalibration | None:
        state, excursion, side = self.state, self.state.excursion, seen.stalled
        shown = (side == HIGH) - seen.soc
        found = None
        if excursion and excursion.cleared and excursion.side == side:
            if side * (seen.discharged_mwh - seen.charged_mwh) > 0 and self.distance(side, seen.soc) > 0:
                return None  # It is leaving slowly.
            if (
                state.belief.exposure.hours < 0.5
                and self._margins[side] < 2 * self.priors.leftovers[-1] * self.belief.z
            ):
                self.belief.shift(shown - self.belief.expected(side))
                state.excursion = Excursion(side=side, held=held, cleared=True)
                self._weigh()
                return None
        elif excursion:
            error, variance = excursion.jump + shown, self._jump_variance(excursion)
            excursion.side = side
            centre, margin = self._held(excursion)
            covered = abs(error - centre) <= margin + 2 * variance**0.5
            found = Recalibration(
                at_s=seen.now_s,
                side=side,
                complete=True,
                error=error,
                centre=centre,
                margin=margin,
                covered=covered,
            )
            # The first error may have built up over any time before we came, so it says little about the rates.
            self.belief.shift(0, (state.learned_s is None) * (2 * self.priors.error_sd) ** 2)
            self.belief.measure(side, error, variance)
            self.capacity.note_arrival(seen.now_s, excursion)
        self.belief.clear(side, shown)
        state.excursion = Excursion(side=side, held=held, cleared=True)
        state.learned_s = seen.now_s
        state.visits.reached(side)
        self._weigh()
        self._refresh()
        return found

    def _return(self, seen: Observation, excursion: Excursion) -> Recalibration | None:
        """The SOC is back in mid-range."""
        side, jump, noise = excursion.side, excursion.jump, self._jump_variance(excursion)
        centre, margin = self._held(excursion)
        clear = abs(jump) > SIGNIFICANT_SD * noise**0.5
        if not excursion.cleared and (evidence := self._knee_evidence(excursion, clear)):
            self.belief.measure(side, evidence[0], evidence[1] + noise)
            self.state.learned_s = seen.now_s
            self.state.visits.reached(side)
        exposure, believed = self.state.belief.exposure, self._jump_weight * jump
        exposure.returns += excursion.cleared and side == HIGH
        exposure.low_jumps += believed * (side == LOW)
        # Jumps too small to show are part of the noise that the ends teach, so they add no doubt here.
        self.belief.shift(-believed * (side == HIGH), self._pending * clear)
        if clear and side == LOW and jump < 0 and self.belief.expected(LOW) > 0:
            # The BMS has stepped down to less than we believe is left. It sees the cells, so it may be right.
            self.belief.measure(LOW, 0.0, CLAIM_SD**2)
        self._end_excursion()
        if excursion.cleared or not (clear or excursion.knee_hours >= 0.5):
            return None
        # A jump away from the end may be a hold that will be made up later, so it convicts no margin of ours.
        lowest, highest = min(0, centre - margin), max(0, centre + margin)
        covered = lowest - 2 * noise**0.5 <= jump <= highest + 2 * noise**0.5
        if self.priors.learns_ends and side * jump < 0 and not covered:
            return None
        return Recalibration(
            at_s=seen.now_s,
            side=side,
            complete=False,
            error=jump,
            centre=centre,
            margin=margin,
            covered=covered,
        )

    def _knee_evidence(self, excursion: Excursion, clear: bool) -> tuple[float, float] | None:
        """What a stay short of the end has shown, and its variance."""
        if excursion.by_voltage is not None:
            return excursion.by_voltage, KNEE_SD**2
        # Real logs show BMSs that jump in a knee for no good reason, so that serves only where nothing better can.
        battery, jump = self._battery, excursion.jump
        if self.priors.learns_ends and (battery.may_reach_full or battery.may_reach_empty):
            return None
        if not (clear and excursion.knee_hours >= SETTLING_HOURS and excursion.resting_jump / jump > 0.3):
            return None
        # A slow BMS removes `gamma` an hour and a quick one everything, so the error was between these two.
        most = jump / max(1 - self._settings.gamma**excursion.knee_hours, 0.2)
        return (jump + most) / 2, (most - jump) ** 2 / 12
