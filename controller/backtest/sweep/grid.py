"""Policies x tunings x seeds: which runs to make, and what they add up to."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from decimal import Decimal
from statistics import fmean
from typing import Any, Self

from controller.backtest.result import Run
from controller.backtest.scenario import Scenario
from controller.config import with_overrides
from controller.errors import InputError
from controller.prices.load import load_prices

MAX_RUNS = 10_000
DRIFT_HOURS = 720
"""A BMS drifts by some tenths of a point a day, so a margin is put to the test only after weeks."""
TUNING_KEYS = {
    "none": None,
    "fixed": "margin.fixed",
    "adaptive": "margin.w_bar",
    "aware": "margin.w_bar",
    "calibrated": "margin.risk",
}


@dataclass(frozen=True)
class Tuning:
    policy: str
    key: str | None
    value: float | None

    @property
    def setting(self) -> str:
        """As `--set` takes it."""
        return f"{self.key}={self.value:g}" if self.key else ""

    @property
    def overrides(self) -> dict[str, Any]:
        return {"margin.policy": self.policy} | ({self.key: self.value} if self.key else {})

    def __str__(self) -> str:
        return f"{self.policy} with {self.setting}" if self.key else self.policy


def parse_values(option: str, text: str) -> list[float]:
    """Numbers and FIRST:LAST:STEP ranges, parted by commas. Decimal, so that steps hit LAST exactly."""
    values: list[Decimal] = []
    try:
        for part in text.split(","):
            numbers = [Decimal(number) for number in part.split(":")]
            first, last, step = (numbers[0], numbers[0], Decimal(1)) if len(numbers) == 1 else numbers
            if step <= 0 or not 0 <= (last - first) / step < MAX_RUNS:
                raise ValueError(part)
            values += [first + index * step for index in range(int((last - first) / step) + 1)]
    except (ArithmeticError, ValueError):
        raise InputError(
            f"{option} {text}: write a list such as 0.01,0.05, or a rising range such as 0:0.18:0.03"
        ) from None
    return sorted({float(value) for value in values})


def tunings_of(policies: Sequence[str], values: Mapping[str, Sequence[float]]) -> list[Tuning]:
    """`values` has the values to try for each key."""
    tunings = []
    for policy in policies:
        key = TUNING_KEYS[policy]
        tunings += (
            [Tuning(policy, key, value) for value in values[key]] if key else [Tuning(policy, None, None)]
        )
    return tunings


def scenarios_of(base: Scenario, tunings: Sequence[Tuning], seeds: Sequence[int]) -> list[Scenario]:
    """Seed by seed, each with every tuning."""
    if (count := len(tunings) * len(seeds)) > MAX_RUNS:
        raise InputError(
            f"this sweep has {count} runs, over the limit of {MAX_RUNS}; use fewer seeds or tunings"
        )
    scenarios = []
    for seed in seeds:
        config = with_overrides(base.config, {"seed": seed})
        prices = load_prices(config, base.start_s, base.end_s) if base.prices.synthetic else base.prices
        for tuning in tunings:
            scenarios.append(replace(base, config=with_overrides(config, tuning.overrides), prices=prices))
    return scenarios


@dataclass(frozen=True)
class Spread:
    mean: float
    min: float
    max: float

    @classmethod
    def of(cls, values: Sequence[float]) -> Self:
        low, high = min(values), max(values)
        # Rounding can put the mean of equal values a hair outside them.
        return cls(min(max(fmean(values), low), high), low, high)


@dataclass(frozen=True)
class Point:
    """One tuning, over all seeds."""

    tuning: Tuning
    net_revenue_eur: Spread
    compliance: Spread
    shortfall_mwh: Spread

    @classmethod
    def of(cls, tuning: Tuning, runs: Sequence[Run]) -> Self:
        return cls(
            tuning,
            Spread.of([run.net_revenue_eur for run in runs]),
            Spread.of([round(1 - run.shortfall_share, 12) for run in runs]),
            Spread.of([run.shortfall_mwh for run in runs]),
        )

    def as_json(self) -> dict[str, Any]:
        fields = asdict(self)
        return {**fields.pop("tuning"), **fields}


@dataclass(frozen=True)
class Sweep:
    tunings: Sequence[Tuning]
    runs: Sequence[Run]
    """In the order of `scenarios_of`."""
    compliance: float
    """What the user asks for."""

    @property
    def seeds(self) -> list[int]:
        return [run.seed for run in self.runs[:: len(self.tunings)]]

    @property
    def points(self) -> list[Point]:
        count = len(self.tunings)
        return [Point.of(tuning, self.runs[index::count]) for index, tuning in enumerate(self.tunings)]

    @property
    def best(self) -> Point | None:
        """The highest mean revenue among the tunings that reach the compliance on every seed."""
        enough = [point for point in self.points if point.compliance.min >= self.compliance]
        return max(enough, key=lambda point: point.net_revenue_eur.mean, default=None)

    @property
    def warning(self) -> str | None:
        if (hours := self.runs[0].hours) >= DRIFT_HOURS:
            return None
        return (
            f"This sweep is too short to show drift: in {hours:,} h the SOC error has had little time to grow, "
            f"so too small a margin looks safe. Sweep at least {DRIFT_HOURS} h before you take a margin from it."
        )

    @property
    def verdict(self) -> str:
        wanted = f"{100 * self.compliance:g} % compliance on every seed"
        if best := self.best:
            return f"Best for {wanted}: {best.tuning}, at {best.net_revenue_eur.mean:,.0f} EUR."
        closest = max(self.points, key=lambda point: (point.compliance.min, point.net_revenue_eur.mean))
        return (
            f"No tuning reaches {wanted}. Closest is {closest.tuning}, "
            f"at {100 * closest.compliance.min:.2f} % on its worst seed."
        )

    def as_json(self) -> dict[str, Any]:
        tunings = list(self.tunings) * len(self.seeds)
        return {
            "compliance": self.compliance,
            "seeds": self.seeds,
            "warning": self.warning,
            "best": best.as_json() if (best := self.best) else None,
            "tunings": [point.as_json() for point in self.points],
            "runs": [run.as_json() | asdict(tuning) for run, tuning in zip(self.runs, tunings, strict=True)],
        }
