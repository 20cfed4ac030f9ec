"""Turn samples into a Reading. No I/O.

A value is a number, unusable, or absent. Only a point that the profile calls optional can be absent, and
only until it has once given a number: from then on its silence is a fault.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from drivers.contract import Reading
from drivers.droop import Droop
from drivers.link import Sample
from drivers.profiles.points import NoValue, Unusable
from drivers.profiles.schema import QUANTITIES, Condition, Derived, Profile

MAX_OVERLOAD = 1.5
"""No inverter runs at more than this times its rating."""


@dataclass(frozen=True, slots=True)
class Value:
    """With neither a number nor a problem, the value is absent."""

    number: float | None = None
    problem: str | None = None


ABSENT = Value()


def point_value(profile: Profile, name: str, samples: Mapping[str, Sample]) -> float:
    """Raises Unusable."""
    point, sample = profile.points[name], samples.get(name)
    if sample is None:
        raise NoValue(f"the device lacks model {point.model}" if point.model else "the device lacks it")
    if sample.problem or sample.raw is None:
        raise Unusable(sample.problem or "empty")
    try:
        exponent = point_value(profile, point.scale_factor, samples) if point.scale_factor else 0
    except Unusable as error:
        raise type(error)(f"{point.scale_factor}: {error}") from None
    return point.decode(sample.raw, exponent)


class Decoder:
    def __init__(self, profile: Profile, rated_mw: float, droop: Droop) -> None:
        self._profile = profile
        self._seen: set[str] = set()
        most_w = MAX_OVERLOAD * rated_mw * 1e6
        self._plausible = {
            "soc": (0.0, 1.0),
            "power_w": (-most_w, most_w),
            "frequency_hz": (0.9 * droop.nominal_hz, 1.1 * droop.nominal_hz),
            "heartbeat": (-math.inf, math.inf),
        }
        conditions = (*profile.status.remote, *profile.status.ready)
        self.needs = profile.inputs(
            [*(name for name, _ in QUANTITIES.values()), *(c.point for c in conditions)]
        )
        """The points that make a Reading."""

    def reading(self, samples: Mapping[str, Sample]) -> Reading:
        numbers: dict[str, Any] = {}
        values = self.fields(samples)
        for field, value in values.items():
            if value.number is None:
                numbers[field] = None
            elif field in ("remote", "ready"):
                numbers[field] = bool(value.number)
            else:
                numbers[field] = int(value.number) if field == "heartbeat" else value.number
        return Reading(**numbers, invalid=tuple(field for field, value in values.items() if value.problem))

    def fields(self, samples: Mapping[str, Sample]) -> dict[str, Value]:
        """Each field of a Reading, in the Reading's units, with the reason where it is unusable."""
        fields = {field: self._quantity(name, per, samples) for field, (name, per) in QUANTITIES.items()}
        fields["remote"] = self._all_hold(self._profile.status.remote, samples)
        fields["ready"] = self._all_hold(self._profile.status.ready, samples)
        return fields

    def value(self, name: str, samples: Mapping[str, Sample]) -> Value:
        """A point or a derived value, in the profile's units."""
        if derived := self._profile.derived.get(name):
            return _derive(derived, [self.value(part, samples) for part in derived.of])
        if name not in self._profile.points:
            return ABSENT
        try:
            number = point_value(self._profile, name, samples)
        except Unusable as error:
            optional = self._profile.points[name].optional and name not in self._seen
            return ABSENT if optional and isinstance(error, NoValue) else Value(problem=str(error))
        self._seen.add(name)
        return Value(number)

    def _quantity(self, name: str, per_unit: float, samples: Mapping[str, Sample]) -> Value:
        value = self.value(name, samples)
        if value is ABSENT and name in ("soc", "power_w"):
            return Value(problem="the device does not report it")
        if value.number is None:
            return value
        low, high = self._plausible.get(name, (0.0, math.inf))
        if not low <= value.number <= high:
            return Value(problem=f"{value.number:.10g} is outside {low:.10g} to {high:.10g}")
        return Value(value.number / per_unit + 0.0)  # Adding zero turns -0.0 into 0.0.

    def _all_hold(self, conditions: Iterable[Condition], samples: Mapping[str, Sample]) -> Value:
        verdict = ABSENT
        for condition in conditions:
            value = self.value(condition.point, samples)
            if value.number is not None and not condition.holds(value.number):
                return Value(0)
            if value is not ABSENT and not verdict.problem:
                verdict = value if value.problem else Value(1)
        return verdict


def _derive(derived: Derived, parts: list[Value]) -> Value:
    if derived.rule == "first":
        return next((part for part in parts if part is not ABSENT), ABSENT)
    numbers = [part.number for part in parts if part.number is not None]
    if len(numbers) < len(parts):
        return next((part for part in parts if part.problem), ABSENT)
    match derived.rule:
        case "sum":
            return Value(sum(numbers))
        case "difference":
            return Value(numbers[0] - numbers[1])
        case "product":
            return Value(numbers[0] * numbers[1])
        case "magnitude":
            return Value(abs(numbers[0]))
