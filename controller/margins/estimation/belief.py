"""What is believed about the battery's two unknowns: a bank of Kalman filters, one for each guess at the noise.

All is in the BMS's own scale, counted down from 1 at physically full. The error is that count less the reported
SOC, and the floor is the count at physically empty. So a full charge measures the error, which sets the room left
to charge, and a full discharge measures the error less the floor, which sets the energy left to give.

The bank's weights learn the noise, and its mixture has the heavy tails that a few samples call for. The belief
changes in two ways only. A prediction is summed up as an exposure. At a measurement the filters catch up with that in
closed form, and then take in what was shown.
"""

import math
from dataclasses import dataclass, field
from statistics import NormalDist

import numpy as np

from controller.arrays import Floats
from controller.availability.direction import HIGH, LOW
from controller.margins.estimation.priors import PRIORS

ERROR, BIAS, DRIFT, OFFSET, LASTING, FLOOR, FADE = range(7)
"""The error; what is added to it per throughput, per hour, per return from full and per jump in the lower knee;
the floor; and what is added to that per hour."""
CAPACITY = 0
"""Numerical: beside HIGH and LOW, the third thing whose uncertainty can be asked for."""
_PARTS = {HIGH: (1, 0), LOW: (1, 1), CAPACITY: (0, 1)}
"""How much of the error and of the floor each is made of."""

# Tuned, the guesses: whether the bias is wild, which of the leftovers holds, and the noise per hour at rated power.
_WILD, _LEFTOVER, _NOISE = (
    grid.ravel() for grid in np.meshgrid([0, 1], [0, 1, 2], np.geomspace(1.5e-4, 0.04, 12), indexing="ij")
)
WILD_BIAS = 15  # Tuned: times the usual bias.
IDLE_LOAD = 0.05  # Tuned: noise does not stop at rest.
FORGETTING = 0.97  # Tuned: what each measurement leaves of the evidence about the noise.
OUTLIER_TAIL, OUTLIER_KEEPS = 2e-4, 0.25
"""Tuned: a measurement this unlikely leaves only so much of that evidence."""
OUTLIER_HOURS, OUTLIER_DOUBT = 24, {BIAS: 50, DRIFT: 0.5}
"""Tuned: an outlier is spread over at least so many hours, and adds these multiples of that rate squared as doubt."""
CORRECTION_RATE, MAX_CORRECTION = 0.08, math.log(2)  # Tuned: how fast and how far misses widen the margins.
HIGHEST_FLOOR = 0.9  # Numerical: what is left above it is divided by.
NEGLIGIBLE = 1e-3  # Numerical: a guess whose weight is below this share of the risk cannot move a margin.

_MULTIPLES = np.geomspace(0.15, 5, 20)
_LOG_TAILS = np.log([math.erfc(z / math.sqrt(2)) for z in np.arange(162) / 20])
_SLOPES = np.diff(_LOG_TAILS)


def _tail(z: Floats) -> Floats:
    """The mass of a normal distribution beyond so many deviations, from a table."""
    place = np.minimum(20 * z, len(_SLOPES) - 1)
    row = place.astype(np.intp)
    return np.asarray(np.exp(_LOG_TAILS[row] + (place - row) * _SLOPES[row]))


@dataclass
class Exposure:
    """What has happened to the error since the filters last caught up."""

    throughput_h: float = 0.0
    hours: float = 0.0
    squared_load_h: float = 0.0
    returns: float = 0.0
    low_jumps: float = 0.0
    shift: float = 0.0
    variance: float = 0.0
    floor_variance: float = 0.0


@dataclass
class BeliefState:
    """Lists, so that the store can hold it as it is. They are empty before the first start."""

    assumed: str = ""
    means: list[list[float]] = field(default_factory=list)
    covariances: list[list[list[float]]] = field(default_factory=list)
    log_weights: list[float] = field(default_factory=list)
    exposure: Exposure = field(default_factory=Exposure)
    log_correction: float = 0.0
    """Widens the margins while measurements fall outside them more often than the risk allows."""
    suspicious: bool = False
    """The last measurement was an outlier, so a second one is believed."""


class Belief:
    def __init__(self, state: BeliefState, risk: float, assume: str) -> None:
        self.state, self._risk, self._priors = state, risk, PRIORS[assume]
        self.z = NormalDist().inv_cdf(1 - risk / 2)
        priors = self._priors
        self._leftover = np.array(priors.leftovers)[_LEFTOVER.astype(int)]
        self._wander = np.array([priors.bias_sd, priors.drift_sd]) ** 2 / priors.wander_hours
        self._log_prior = _WILD * math.log(priors.wild_share)

        means = np.tile([0.0, 0, 0, 0, 1, priors.floor, priors.fade_per_hour], (len(_NOISE), 1))
        first_sd = [priors.error_sd, priors.bias_sd, priors.drift_sd, priors.offset_sd, priors.lasting_sd]
        first_sd += [priors.floor_sd, priors.fade_sd]
        covariances = np.tile(np.diag(first_sd) ** 2, (len(_NOISE), 1, 1))
        covariances[_WILD == 1, BIAS, BIAS] *= WILD_BIAS**2
        if state.means:
            # Under other assumptions the drift that was learned still holds, and the capacity does not.
            carried = slice(None) if state.assumed == assume else slice(OFFSET)
            means[:, carried] = np.array(state.means)[:, carried]
            covariances[:, carried, carried] = np.array(state.covariances)[:, carried, carried]
        state.assumed = assume
        self._store(means, covariances, np.array(state.log_weights or self._log_prior))

    def _store(self, means: Floats, covariances: Floats, log_weights: Floats) -> None:
        log_weights = np.maximum(log_weights - log_weights.max(), -40)
        self._means, self._covariances = means, covariances
        self._weights = np.exp(log_weights) / np.exp(log_weights).sum()
        self._mean: list[float] = (self._weights @ means).tolist()
        self._likely = self._weights > NEGLIGIBLE * self._risk
        apart = means - self._mean
        self._around_mean = (covariances + apart[:, :, None] * apart[:, None, :])[self._likely]
        state = self.state
        state.means, state.covariances = means.tolist(), covariances.tolist()
        state.log_weights = log_weights.tolist()

    @property
    def error(self) -> float:
        exposure = self.state.exposure
        mean = self._mean
        habits = mean[OFFSET] * exposure.returns - mean[LASTING] * exposure.low_jumps
        return mean[ERROR] + exposure.shift + habits + self.drift(exposure.throughput_h, exposure.hours)

    @property
    def floor(self) -> float:
        return min(self._mean[FLOOR] + self._mean[FADE] * self.state.exposure.hours, HIGHEST_FLOOR)

    def expected(self, side: int) -> float:
        """What an arrival at that end should show: 1 or 0, less the SOC that the BMS has counted."""
        return self.error - self.floor * (side == LOW)

    def drift(self, throughput_h: float, hours: float) -> float:
        return self._mean[BIAS] * throughput_h + self._mean[DRIFT] * hours

    def margins(
        self, side: int, loads: Floats, hours: Floats, variance: float, *, fresh: bool = False
    ) -> Floats:
        """After each of some coming periods; with `fresh`, as if that end had just been reached."""
        of_error, of_floor = _PARTS[side]
        start = Exposure(returns=side == HIGH) if fresh else self.state.exposure
        time_h, throughput_h = start.hours + np.cumsum(hours), start.throughput_h + np.cumsum(loads * hours)
        squared_h = start.squared_load_h + np.cumsum((loads**2 + IDLE_LOAD**2) * hours)
        # How much of each state has gone into what is asked for, after each period.
        path = np.zeros((len(hours), FADE + 1))
        if not fresh:
            path[:, ERROR], path[:, FLOOR] = of_error, -of_floor
        path[:, BIAS], path[:, DRIFT], path[:, FADE] = (
            of_error * throughput_h,
            of_error * time_h,
            -of_floor * time_h,
        )
        path[:, OFFSET], path[:, LASTING] = of_error * start.returns, -of_error * start.low_jumps
        shared = of_error * (path[:, BIAS:OFFSET] ** 2 @ self._wander * time_h / 3 + start.variance)
        shared += of_floor * (self._priors.floor_walk**2 * time_h + start.floor_variance) + variance
        own = (
            np.outer(of_error * squared_h, _NOISE[self._likely] ** 2)
            + fresh * self._leftover[self._likely] ** 2
        )
        variances = ((path @ self._around_mean) * path).sum(axis=2).T + own + shared[:, None]
        return self._quantile(np.maximum(variances, 1e-12)) * math.exp(self.state.log_correction)

    def margin(self, side: int, variance: float = 0.0) -> float:
        return float(self.margins(side, np.zeros(1), np.zeros(1), variance)[0])

    def _quantile(self, variances: Floats) -> Floats:
        """For each row, the distance beyond which the mixture has the mass `risk`."""
        weights = self._weights[self._likely]
        trials = self.z * np.sqrt(variances @ weights)[:, None] * _MULTIPLES
        tails = -np.log(_tail(trials[:, :, None] / np.sqrt(variances)[:, None, :]) @ weights)
        return np.sqrt([np.interp(-math.log(self._risk), *row) for row in zip(tails, trials**2, strict=True)])

    # Prediction

    def advance(self, load: float, hours: float, *, noisy: bool = True) -> None:
        exposure = self.state.exposure
        exposure.throughput_h += load * hours
        exposure.hours += hours
        exposure.squared_load_h += ((load**2 if noisy else 0.0) + IDLE_LOAD**2) * hours

    def shift(self, change: float, variance: float = 0.0, floor_variance: float = 0.0) -> None:
        """The error has changed by a roughly known amount, or the floor by an unknown one."""
        self.state.exposure.shift += change
        self.state.exposure.variance += variance
        self.state.exposure.floor_variance += floor_variance

    def leave(self, side: int, jump: float, variance: float, from_the_end: bool) -> None:
        """The SOC is back from near that end, where it has jumped by so much. There each BMS has its habits."""
        if side == HIGH:
            self.state.exposure.returns += from_the_end
        else:
            self.state.exposure.low_jumps += jump
        self.shift(-jump if side == HIGH else 0.0, variance)

    def _caught_up(self) -> tuple[Floats, Floats]:
        exposure, self.state.exposure = self.state.exposure, Exposure()
        step = np.eye(FADE + 1)
        step[ERROR, BIAS:FLOOR] = exposure.throughput_h, exposure.hours, exposure.returns, -exposure.low_jumps
        step[FLOOR, FADE] = exposure.hours
        # Half of the wander counts as early, so that a measurement can still reveal it.
        wander = np.diag([0, *self._wander, 0, 0, 0, 0]) * exposure.hours / 2
        covariances = step @ (self._covariances + wander) @ step.T + wander
        covariances[:, ERROR, ERROR] += _NOISE**2 * exposure.squared_load_h + exposure.variance
        covariances[:, FLOOR, FLOOR] += self._priors.floor_walk**2 * exposure.hours + exposure.floor_variance
        means = self._means @ step.T
        means[:, ERROR] += exposure.shift
        return means, covariances

    # Measurement

    def measure(self, side: int, shown: float, variance: float) -> None:
        """Learn from what an end has shown, in the sense of `expected`."""
        state, hours = self.state, self.state.exposure.hours
        missed = abs(shown - self.expected(side)) > self.margin(side, variance)
        correction = state.log_correction + CORRECTION_RATE * (missed - self._risk)
        state.log_correction = min(MAX_CORRECTION, max(0, correction))

        means, covariances = self._caught_up()
        seen = np.array([1.0, 0, 0, 0, 0, -(side == LOW), 0])
        surprise, spread = shown - means @ seen, covariances @ seen @ seen + variance
        spread += self._leftover**2
        tail = _tail(np.abs(surprise) / np.sqrt(spread)) @ self._weights
        evidence = FORGETTING * (np.array(state.log_weights) - self._log_prior)
        state.suspicious = bool(tail < OUTLIER_TAIL and not state.suspicious)
        if state.suspicious:
            self._reopen(side, means, covariances, float(self._weights @ surprise), hours)
            evidence *= OUTLIER_KEEPS
        else:
            gains = covariances @ seen / spread[:, None]
            means += gains * surprise[:, None]
            covariances -= gains[:, :, None] * gains[:, None, :] * spread[:, None, None]
            evidence -= (surprise**2 / spread + np.log(spread)) / 2
        self._store(means, covariances, self._log_prior + evidence)

    def bound(self, distance: float) -> None:
        """The battery was not empty where it was expected to be this far from it. So one tail of each filter goes."""
        least, before = self.expected(LOW) - distance, self._caught_up()
        means, covariances = before[0].copy(), before[1]
        seen = np.array([1.0, 0, 0, 0, 0, -1, 0])
        sd = np.sqrt(covariances @ seen @ seen)
        cut = np.clip((least - means @ seen) / sd, -6, 3)
        mills = np.array([NormalDist().pdf(z) / NormalDist().cdf(-z) for z in cut])
        gains = covariances @ seen / sd[:, None]
        means += gains * mills[:, None]
        covariances -= gains[:, :, None] * gains[:, None, :] * (mills * (mills - cut))[:, None, None]
        # Evidence that has only one side must not, over the years, make a battery that grows.
        means[:, FLOOR:] = np.maximum(means[:, FLOOR:], np.minimum(before[0][:, FLOOR:], 0))
        self._store(means, covariances, np.array(self.state.log_weights))

    def _reopen(self, side: int, means: Floats, covariances: Floats, surprise: float, hours: float) -> None:
        """One wild result moves no rate. It reopens the question, and the wider margin brings the answer soon."""
        priors, rate = self._priors, surprise / max(hours, OUTLIER_HOURS)
        for part, first_sd in ((BIAS, priors.bias_sd), (DRIFT, priors.drift_sd)):
            covariances[:, part, part] += min(OUTLIER_DOUBT[part] * rate**2, (2 * first_sd) ** 2)
        if side == LOW:
            means[:, FLOOR] -= priors.floor_blame * surprise
            covariances[:, FLOOR, FLOOR] += (priors.floor_blame * surprise / 1.5) ** 2

    def clear(self, side: int, shown: float) -> None:
        """The battery is at that end now, so what it shows is known."""
        means, covariances = self._caught_up()
        tie = np.eye(FADE + 1)
        tie[ERROR] = 0
        tie[ERROR, FLOOR] = side == LOW
        means, covariances = means @ tie.T, tie @ covariances @ tie.T
        means[:, ERROR] += shown
        covariances[:, ERROR, ERROR] += self._leftover**2
        self._store(means, covariances, np.array(self.state.log_weights))
