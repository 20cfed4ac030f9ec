"""What is believed about the battery's two unknowns: a bank of Kalman filters, one for each guess at the noise.

All is in the BMS's own scale, counted down from 1 at physically full. The error is that count less the reported
SOC, and the floor is the count at physically empty. So a full charge measures the error, which sets the room left
to charge, and a full discharge measures the error less the floor, which sets the energy left to give.

The bank's weights learn the noise, and its mixture has the heavy tails that a few samples call for. Between two
ends nothing is measured, so time is only summed up as an exposure, and the filters catch up in closed form.
"""

import math
from dataclasses import dataclass, field
from statistics import NormalDist

import numpy as np

from controller.arrays import Floats
from controller.margins.estimation.priors import PRIORS
from controller.planning.problem import HIGH, LOW

ERROR, BIAS, DRIFT, OFFSET, KEPT, FLOOR, FADE = range(7)
"""The error; what is added to it per throughput, per hour, per return from full and per jump in the lower knee;
the floor; and what is added to that per hour."""
CAPACITY = 0
"""Beside HIGH and LOW, the third thing whose uncertainty can be asked for."""
_PARTS = {HIGH: (1, 0), LOW: (1, 1), CAPACITY: (0, 1)}
"""How much of the error and of the floor each is made of."""

# The guesses: whether the bias is wild, which of the leftovers holds, and the noise per hour at rated power.
_WILD, _LEFTOVER, _NOISE = (
    grid.ravel() for grid in np.meshgrid([0, 1], [0, 1, 2], np.geomspace(1.5e-4, 0.04, 12), indexing="ij")
)
WILD_BIAS = 15
IDLE_LOAD = 0.05
"""Noise does not stop at rest."""
FORGETTING = 0.97
"""What each measurement leaves of the evidence about the noise."""
OUTLIER_TAIL = 2e-4
CORRECTION_RATE = 0.08
MAX_CORRECTION = math.log(2)
NEGLIGIBLE = 1e-3
"""A guess whose weight is below this share of the risk cannot move a margin, and is left out for speed."""

_Z = np.linspace(0, 8, 161)
_LOG_TAIL = np.log([math.erfc(z / math.sqrt(2)) for z in _Z])
_MULTIPLES = np.geomspace(0.15, 5, 20)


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

    def add(self, load: float, hours: float, *, noisy: bool = True) -> None:
        self.throughput_h += load * hours
        self.hours += hours
        self.squared_load_h += (noisy * load**2 + IDLE_LOAD**2) * hours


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
    """The last measurement was an outlier, or the first sign of a changed battery."""


class Belief:
    def __init__(self, state: BeliefState, risk: float, assume: str) -> None:
        self.state, self._risk, self._priors = state, risk, PRIORS[assume]
        self.z = NormalDist().inv_cdf(1 - risk / 2)
        priors = self._priors
        self._leftover = np.array(priors.leftovers)[_LEFTOVER.astype(int)]
        self._wander = np.array([priors.bias_sd, priors.drift_sd]) ** 2 / priors.wander_hours
        self._log_prior = _WILD * math.log(priors.wild_share)

        means = np.tile([0.0, 0, 0, 0, 1, priors.floor, priors.fade_per_hour], (len(_NOISE), 1))
        first_sd = [priors.error_sd, priors.bias_sd, priors.drift_sd, priors.offset_sd, priors.kept_sd]
        first_sd += [priors.floor_sd, priors.fade_sd]
        covariances = np.tile(np.diag(first_sd) ** 2, (len(_NOISE), 1, 1))
        covariances[_WILD == 1, BIAS, BIAS] *= WILD_BIAS**2
        if state.means:
            # Under other assumptions the drift that was learned still holds, and the capacity does not.
            kept = slice(None) if state.assumed == assume else slice(OFFSET)
            means[:, kept] = np.array(state.means)[:, kept]
            covariances[:, kept, kept] = np.array(state.covariances)[:, kept, kept]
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
        habits = mean[OFFSET] * exposure.returns - mean[KEPT] * exposure.low_jumps
        return mean[ERROR] + exposure.shift + habits + self.drift(exposure.throughput_h, exposure.hours)

    @property
    def floor(self) -> float:
        return self._mean[FLOOR] + self._mean[FADE] * self.state.exposure.hours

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
        then = np.full_like(time_h, not fresh)
        returns, jumps = np.full_like(time_h, start.returns), np.full_like(time_h, start.low_jumps)
        path = np.stack([then, throughput_h, time_h, returns, -jumps, -then, -time_h], 1)
        path *= [of_error] * FLOOR + [of_floor] * 2
        shared = of_error * (path[:, BIAS:OFFSET] ** 2 @ self._wander * time_h / 3 + start.variance)
        shared += of_floor * self._priors.floor_walk**2 * time_h + variance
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
        z = trials[:, :, None] / np.sqrt(variances)[:, None, :]
        log_tails = np.log(np.exp(np.interp(z, _Z, _LOG_TAIL)) @ weights)
        target = -math.log(self._risk)
        return np.sqrt(
            [np.interp(target, -tails, row**2) for tails, row in zip(log_tails, trials, strict=True)]
        )

    def _caught_up(self) -> tuple[Floats, Floats]:
        exposure, self.state.exposure = self.state.exposure, Exposure()
        step = np.eye(FADE + 1)
        step[ERROR, BIAS:FLOOR] = exposure.throughput_h, exposure.hours, exposure.returns, -exposure.low_jumps
        step[FLOOR, FADE] = exposure.hours
        # Half of the wander counts as early, so that a measurement can still reveal it.
        wander = np.diag([0, *self._wander, 0, 0, 0, 0]) * exposure.hours / 2
        covariances = step @ (self._covariances + wander) @ step.T + wander
        covariances[:, ERROR, ERROR] += _NOISE**2 * exposure.squared_load_h + exposure.variance
        covariances[:, FLOOR, FLOOR] += self._priors.floor_walk**2 * exposure.hours
        means = self._means @ step.T
        means[:, ERROR] += exposure.shift
        return means, covariances

    def shift(self, change: float, variance: float = 0.0) -> None:
        """The error has changed by a roughly known amount."""
        self.state.exposure.shift += change
        self.state.exposure.variance += variance

    def shift_floor(self, change: float, variance: float) -> None:
        means, covariances = self._means.copy(), self._covariances.copy()
        means[:, FLOOR] += change
        covariances[:, FLOOR, FLOOR] += variance
        self._store(means, covariances, np.array(self.state.log_weights))

    def measure(self, side: int, shown: float, variance: float) -> None:
        """Learn from what an end has shown, in the sense of `expected`."""
        state, hours, priors = self.state, self.state.exposure.hours, self._priors
        missed = abs(shown - self.expected(side)) > self.margin(side, variance)
        correction = state.log_correction + CORRECTION_RATE * (missed - self._risk)
        state.log_correction = min(MAX_CORRECTION, max(0, correction))

        means, covariances = self._caught_up()
        seen = np.array([1.0, 0, 0, 0, 0, -(side == LOW), 0])
        surprise, spread = shown - means @ seen, covariances @ seen @ seen + variance
        spread += priors.learns_ends * self._leftover**2
        tail = np.exp(np.interp(np.abs(surprise) / np.sqrt(spread), _Z, _LOG_TAIL)) @ self._weights
        evidence = FORGETTING * (np.array(state.log_weights) - self._log_prior)
        state.suspicious = bool(tail < OUTLIER_TAIL and not state.suspicious)
        if state.suspicious:
            self._reopen(side, means, covariances, float(self._weights @ surprise), hours)
            evidence /= 4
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
        priors, rate = self._priors, surprise / max(hours, 24)
        covariances[:, BIAS, BIAS] += min(rate**2 * 50, 4 * priors.bias_sd**2)
        covariances[:, DRIFT, DRIFT] += min(rate**2 / 2, 4 * priors.drift_sd**2)
        if priors.learns_ends and side == LOW:
            # At empty the cause may as well be the capacity.
            means[:, FLOOR] -= surprise / 2
            covariances[:, FLOOR, FLOOR] += (surprise / 3) ** 2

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
