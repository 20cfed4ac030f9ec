"""Grid frequency, second by second: from a seeded generator or from a recording."""

import math
from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

BLOCK_S = 1 << 16
STD_HZ = 0.022
# Fitted to Continental Europe in September 2024: (share of the variance, decay in s, period in s).
# The periodic terms are the swings that changes of trading schedule cause.
TERMS = (
    (0.077, 12.7, np.inf),
    (0.302, 106.5, np.inf),
    (0.256, 3520.0, np.inf),
    (0.127, 21600.0, 3600.0),
    (0.082, 21600.0, 1800.0),
    (0.156, 21600.0, 900.0),
)


@cache
def _response() -> NDArray[np.complex128]:
    """The transform of a filter, one block long, that gives white noise the fitted autocorrelation."""
    lags_s = np.arange(4 * BLOCK_S + 1.0)
    half = sum(
        share * np.exp(-lags_s / decay) * np.cos(2 * np.pi * lags_s / period)
        for share, decay, period in TERMS
    )
    correlation = np.concatenate([half, np.flip(half)[1:-1]])
    kernel = np.fft.irfft(np.sqrt(np.maximum(np.fft.rfft(correlation).real, 0)))
    kernel = np.roll(kernel, BLOCK_S // 2)[:BLOCK_S]
    return np.fft.rfft(kernel * STD_HZ / np.linalg.norm(kernel), 2 * BLOCK_S)


@lru_cache(maxsize=4)
def _deviation_hz(seed: int, block: int) -> Floats:
    """Each block has its own noise and overlaps the last one's, so blocks join smoothly in any order."""
    noise = [np.random.default_rng([seed, 2, n % 2**32]).standard_normal(BLOCK_S) for n in (block - 1, block)]
    return np.fft.irfft(np.fft.rfft(np.concatenate(noise)) * _response())[BLOCK_S:].copy()


class SyntheticFrequency:
    """Filtered noise that depends on the seed and the instant alone.

    It is Gaussian, so it has none of the rare large events that put a real grid into alert state.
    """

    end_s = math.inf

    def __init__(self, seed: int, nominal_hz: float = 50.0) -> None:
        self.seed = seed
        self.nominal_hz = nominal_hz

    def window(self, start_s: int, seconds: int) -> Floats:
        block, offset = divmod(start_s, BLOCK_S)
        values = _deviation_hz(self.seed, block)[offset : offset + seconds]
        if len(values) < seconds:
            later = range(block + 1, (start_s + seconds - 1) // BLOCK_S + 1)
            values = np.concatenate([values, *(_deviation_hz(self.seed, n) for n in later)])[:seconds]
        return values + self.nominal_hz


class RecordedFrequency:
    """One value for each second from `start_s`. Asked for any other, it raises `outside(instant_s)`."""

    def __init__(
        self, start_s: int, values_hz: Floats, outside: Callable[[int], Exception] = IndexError
    ) -> None:
        self.start_s = start_s
        self.end_s = start_s + len(values_hz)
        self._outside = outside
        # A run that ends with the recording takes one last reading at its final instant.
        self._values_hz = np.append(values_hz, values_hz[-1])
        self._values_hz.flags.writeable = False

    def window(self, start_s: int, seconds: int) -> Floats:
        if start_s < self.start_s or start_s + seconds > self.end_s + 1:
            raise self._outside(start_s)
        return self._values_hz[start_s - self.start_s : start_s - self.start_s + seconds]
