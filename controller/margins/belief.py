"""What is believed about the SOC error: a bank of Kalman filters, one for each guess at the noise.

Each filter holds the error, its bias per throughput and its drift per hour. The bank's weights learn the noise,
and its mixture has the heavy tails that a few samples call for. Between two jumps nothing is measured, so time
is only summed up as an exposure, and the filters catch up in closed form.
"""

import math
from dataclasses import dataclass, field
from statistics import NormalDist

import numpy as np

from controller.arrays import Floats

# The guesses: noise per hour at rated power, and the error that the BMS leaves after it has recalibrated.
_NOISE, _LEFTOVER = (
    grid.ravel() for grid in np.meshgrid(np.geomspace(1.5e-4, 0.04, 12), [3e-4, 0.0012, 0.004])
)
_LOG_PRIOR = np.zeros(len(_NOISE))
IDLE_LOAD = 0.05
"""Noise does not stop at rest."""
FIRST_SD = np.array([0.035, 2e-3, 2e-4])
"""Before any jump: of the error, of the bias per hour at rated power, and of the drift per hour."""
WANDER_HOURS = 1_000_000
"""The bias and the drift wander by their FIRST_SD in this time."""
FORGETTING = 0.97
"""What each jump leaves of the evidence about the noise."""
OUTLIER_TAIL = 2e-4
CORRECTION_RATE = 0.08
MAX_CORRECTION = math.log(2)

_Z = np.linspace(0, 8, 161)
_LOG_TAIL = np.log([math.erfc(z / math.sqrt(2)) for z in _Z])
_MULTIPLES = np.geomspace(0.15, 5, 20)


@dataclass
class Exposure:
    """What the error has been exposed to."""

    throughput_h: float = 0.0
    hours: float = 0.0
    squared_load_h: float = 0.0

    def add(self, load: float, hours: float, *, noisy: bool = True) -> None:
        self.throughput_h += load * hours
        self.hours += hours
        self.squared_load_h += (noisy * load**2 + IDLE_LOAD**2) * hours


@dataclass
class BeliefState:
    """Lists, so that the store can hold it as it is."""

    means: list[list[float]] = field(default_factory=lambda: np.zeros((len(_NOISE), 3)).tolist())
    covariances: list[list[list[float]]] = field(
        default_factory=lambda: [np.diag(FIRST_SD**2).tolist() for _ in _NOISE]
    )
    log_weights: list[float] = field(default_factory=_LOG_PRIOR.tolist)
    exposure: Exposure = field(default_factory=Exposure)
    log_correction: float = 0.0
    """Widens the tube while jumps fall outside it more often than the risk allows."""
    suspicious: bool = False
    """The last jump was an outlier, or the first sign of a changed BMS."""


class Belief:
    def __init__(self, state: BeliefState, risk: float) -> None:
        self.state, self._risk = state, risk
        self._z = NormalDist().inv_cdf(1 - risk / 2)
        self._store(np.array(state.means), np.array(state.covariances), np.array(state.log_weights))

    def _store(self, means: Floats, covariances: Floats, log_weights: Floats) -> None:
        log_weights = np.maximum(log_weights - log_weights.max(), -40)
        self._means, self._covariances = means, covariances
        self._weights = np.exp(log_weights) / np.exp(log_weights).sum()
        self._mean: list[float] = (self._weights @ means).tolist()
        apart = means - self._mean
        self._around_mean = covariances + apart[:, :, None] * apart[:, None, :]
        state = self.state
        state.means, state.covariances, state.log_weights = (
            means.tolist(),
            covariances.tolist(),
            log_weights.tolist(),
        )

    @property
    def error(self) -> float:
        exposure = self.state.exposure
        return self._mean[0] + self.drift(exposure.throughput_h, exposure.hours)

    def drift(self, throughput_h: float, hours: float) -> float:
        return self._mean[1] * throughput_h + self._mean[2] * hours

    def widths(self, loads: Floats, hours: Floats, extra_variance: float, *, fresh: bool = False) -> Floats:
        """The tube after each of some coming periods; with `fresh`, as if a visit had just cleared the error."""
        start = Exposure() if fresh else self.state.exposure
        time_h = start.hours + np.cumsum(hours)
        path = np.stack(
            [np.full_like(time_h, not fresh), start.throughput_h + np.cumsum(loads * hours), time_h], 1
        )
        squared_h = start.squared_load_h + np.cumsum((loads**2 + IDLE_LOAD**2) * hours)
        wander = (path[:, 1:] ** 2 @ FIRST_SD[1:] ** 2) * time_h / WANDER_HOURS / 3
        variances = ((path @ self._around_mean) * path).sum(axis=2).T + np.outer(squared_h, _NOISE**2)
        variances += (wander + extra_variance)[:, None] + fresh * _LEFTOVER**2
        return self._quantile(variances) * math.exp(self.state.log_correction)

    def _quantile(self, variances: Floats) -> Floats:
        """For each row, the width outside which the mixture has the mass `risk`."""
        trials = self._z * np.sqrt(variances @ self._weights)[:, None] * _MULTIPLES
        z = trials[:, :, None] / np.sqrt(variances)[:, None, :]
        log_tails = np.log(np.exp(np.interp(z, _Z, _LOG_TAIL)) @ self._weights)
        target = -math.log(self._risk)
        return np.sqrt(
            [np.interp(target, -tails, row**2) for tails, row in zip(log_tails, trials, strict=True)]
        )

    def _caught_up(self) -> tuple[Floats, Floats]:
        exposure, self.state.exposure = self.state.exposure, Exposure()
        step = np.eye(3)
        step[0, 1:] = exposure.throughput_h, exposure.hours
        # Half of the wander counts as early, so that a jump can still reveal it.
        wander = np.diag([0, *FIRST_SD[1:] ** 2]) * exposure.hours / WANDER_HOURS / 2
        covariances = step @ (self._covariances + wander) @ step.T + wander
        covariances[:, 0, 0] += _NOISE**2 * exposure.squared_load_h
        return self._means @ step.T, covariances

    def shift(self, change: float, variance: float) -> None:
        """The error has changed by a roughly known amount."""
        means, covariances = self._caught_up()
        means[:, 0] += change
        covariances[:, 0, 0] += variance
        self._store(means, covariances, np.array(self.state.log_weights))

    def measure(self, error: float, variance: float) -> None:
        """Learn from a jump that revealed the error."""
        state, exposure = self.state, self.state.exposure
        missed = abs(error - self.error) > self.widths(np.zeros(1), np.zeros(1), variance)[0]
        state.log_correction = min(
            MAX_CORRECTION, max(0, state.log_correction + CORRECTION_RATE * (missed - self._risk))
        )

        means, covariances = self._caught_up()
        surprise, spread = error - means[:, 0], covariances[:, 0, 0] + variance
        tail = np.exp(np.interp(np.abs(surprise) / np.sqrt(spread), _Z, _LOG_TAIL)) @ self._weights
        log_weights = FORGETTING * np.array(state.log_weights)
        if tail < OUTLIER_TAIL and not state.suspicious:
            # One wild jump moves no estimate. It reopens the question, and the wider tube brings the answer soon.
            rate = float(self._weights @ surprise) / max(exposure.hours, 24)
            covariances[:, 1:, 1:] += np.diag(
                [min(rate**2 * 50, 4 * FIRST_SD[1] ** 2), min(rate**2 / 2, 4 * FIRST_SD[2] ** 2)]
            )
            log_weights /= 4
            state.suspicious = True
        else:
            gains = covariances[:, :, 0] / spread[:, None]
            means += gains * surprise[:, None]
            covariances -= gains[:, :, None] * gains[:, None, :] * spread[:, None, None]
            log_weights -= (surprise**2 / spread + np.log(spread)) / 2
            state.suspicious = False
        self._store(means, covariances, log_weights)

    def clear(self, error: float) -> None:
        """The battery is at a physical end, so the error is known."""
        means, covariances = self._caught_up()
        means[:, 0] = error
        covariances[:, 0, :] = covariances[:, :, 0] = 0
        covariances[:, 0, 0] = _LEFTOVER**2
        self._store(means, covariances, np.array(self.state.log_weights))
