"""Turn samples into a Reading. No I/O.

A value is a number, unusable, or absent. Only a point that the profile calls optional can be absent, and
only until it has proved to be there: from then on its silence is a fault. One stray number proves nothing.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from drivers.contract import Reading
from drivers.droop import Droop
from drivers.link import Sample
from drivers.profiles.points import NoValue, Unusable
from drivers.profiles.schema import QUANTITIES, Condition, Derived, PointList

MAX_OVERLOAD = 1.5
"""No inverter runs at more than this times its rating."""
PROVEN, DISPROVEN = 10, -20
"""Bounds of an optional point's score: the readings in which it gave a number, less those in which it was silent.

Only the upper one is for good: a limit that falls silent must not come to count as no limit.
"""
AFRR_POINTS = ("afrr_setpoint_w", "afrr_heartbeat")


@dataclass(frozen=True, slots=True)
class Value:
    """With neither a number nor a problem, the value is absent."""

    number: float | None = None
    problem: str | None = None


ABSENT = Value()


def point_value(profile: PointList, name: str, samples: Mapping[str, Sample]) -> float:
    """Raises Unusable."""
    point, sample = profile.points[name], samples.get(name)
    if sample is None:
        raise NoValue(f"the device lacks model {point.model}" if point.model else "the device lacks it")
    if sample.problem:
        raise Unusable(sample.problem)
    if sample.raw is None:
        raise NoValue("empty")
    try:
        exponent = point_value(profile, point.scale_factor, samples) if point.scale_factor else 0
    except Unusable as error:
        raise type(error)(f"{point.scale_factor}: {error}") from None
    return point.decode(sample.raw, exponent)


def is_implemented(profile: PointList, name: str, samples: Mapping[str, Sample]) -> bool:
    """False if the device lacks the point, or says that it has no value for it."""
    try:
        point_value(profile, name, samples)
    except Unusable as error:
        return not isinstance(error, NoValue)
    return True


def as_reading(fields: Mapping[str, Value]) -> Reading:
    numbers: dict[str, Any] = {field: value.number for field, value in fields.items()}
    for field, kind in (("remote", bool), ("ready", bool), ("heartbeat", int)):
        if numbers[field] is not None:
            numbers[field] = kind(numbers[field])
    problems = {field: f"{field}: {value.problem}" for field, value in fields.items() if value.problem}
    return Reading(**numbers, invalid=tuple(problems), problems=tuple(problems.values()))


class Decoder:
    def __init__(self, profile: PointList, rated_mw: float, droop: Droop) -> None:
        self.profile, self.droop = profile, droop
        self._site_w = rated_mw * 1e6
        self._scores: dict[str, int] = {}
        # The controller expects these for good once it has had them, so it is given no stray one.
        self._remembered = profile.inputs(["rated_power_w", "frequency_hz"])
        most_w = MAX_OVERLOAD * rated_mw * 1e6
        self._plausible = {
            "soc": (0.0, 1.0),
            "power_w": (-most_w, most_w),
            "frequency_hz": (0.9 * droop.nominal_hz, 1.1 * droop.nominal_hz),
            "heartbeat": (-math.inf, math.inf),
            **dict.fromkeys(("cell_max_v", "cell_min_v"), (1.0, 5.0)),
            "soh": (0.01, 1.2),  # New cells may hold more than their rating.
            "rated_power_w": (1.0, math.inf),
            "afrr_setpoint_w": (-most_w, most_w),
        }
        conditions = (*profile.status.remote, *profile.status.ready)
        self.needs = profile.inputs(
            [*(name for name, _ in QUANTITIES.values()), *AFRR_POINTS, *(c.point for c in conditions)]
        )
        """The points that make a Reading."""

    def note(self, names: frozenset[str], samples: Mapping[str, Sample]) -> None:
        """Score the optional points by one reading, which asked for these names."""
        for name in names:
            if self.profile.points[name].optional and (score := self._scores.get(name, 0)) < PROVEN:
                step = 1 if is_implemented(self.profile, name, samples) else -1
                self._scores[name] = max(score + step, DISPROVEN)

    def expects(self, name: str) -> bool:
        """Whether the silence of this point is a fault."""
        return not self.profile.points[name].optional or self._scores.get(name, 0) > 0

    def fields(self, samples: Mapping[str, Sample]) -> dict[str, Value]:
        """Each field of a Reading, in the Reading's units, with the reason where it is unusable."""
        fields = {field: self.field(field, samples) for field in QUANTITIES}
        fields["remote"] = self._all_hold(self.profile.status.remote, samples)
        fields["ready"] = self._all_hold(self.profile.status.ready, samples)
        return fields

    def value(self, name: str, samples: Mapping[str, Sample]) -> Value:
        """A point or a derived value, in the profile's units."""
        if derived := self.profile.derived.get(name):
            return self._derive(derived, samples)
        if name not in self.profile.points:
            return ABSENT
        if name in self._remembered and self._scores.get(name, 0) < 0:
            return ABSENT
        try:
            return Value(point_value(self.profile, name, samples))
        except Unusable as error:
            absent = isinstance(error, NoValue) and not self.expects(name)
            return ABSENT if absent else Value(problem=str(error))

    def field(self, field: str, samples: Mapping[str, Sample]) -> Value:
        """One number of a Reading."""
        name, per_unit = QUANTITIES[field]
        value = self.value(name, samples)
        if value is ABSENT and name in ("soc", "power_w"):
            return Value(problem="the device does not report it")
        if value.number is None:
            return value
        low, high = self._plausible.get(name, (0.0, math.inf))
        if not low <= value.number <= high:
            return Value(problem=f"{value.number:.10g} is outside {low:.10g} to {high:.10g}")
        return Value(value.number / per_unit + 0.0)  # Adding zero turns -0.0 into 0.0.

    def _part(self, name: str, samples: Mapping[str, Sample]) -> Value:
        """A value that goes into another. Its problem names the point."""
        value = self.value(name, samples)
        return (
            Value(problem=f"{name}: {value.problem}")
            if value.problem and name in self.profile.points
            else value
        )

    def _derive(self, derived: Derived, samples: Mapping[str, Sample]) -> Value:
        if derived.only_when and not (holds := self._all_hold([derived.only_when], samples)).number:
            return holds if holds.problem else ABSENT
        parts = [self._part(part, samples) for part in derived.of]
        if derived.rule == "share":
            # A limit that is switched on must not vanish for want of its size or its base.
            if derived.only_when and parts[0] is ABSENT:
                return Value(problem=f"{derived.only_when.point} is on, and {derived.of[0]} has no value")
            parts[1] = Value(self._site_w) if parts[1] is ABSENT else parts[1]
        value = _combine(derived.rule, parts)
        if derived.negative_when is None or value.number is None:
            return value
        negative = self._all_hold([derived.negative_when], samples)
        if negative.number is None:
            return Value(problem=negative.problem or "its direction is not shown")
        return Value(-value.number) if negative.number else value

    def _all_hold(self, conditions: Iterable[Condition], samples: Mapping[str, Sample]) -> Value:
        verdict = ABSENT
        for condition in conditions:
            value = self._part(condition.point, samples)
            if value.number is not None and not condition.holds(value.number):
                return Value(0)
            if value is not ABSENT and not verdict.problem:
                verdict = value if value.problem else Value(1)
        return verdict


def _combine(rule: str, parts: list[Value]) -> Value:
    if rule in ("first", "least"):
        parts = [part for part in parts if part is not ABSENT] or [ABSENT]
    if rule == "first":
        return parts[0]
    numbers = [part.number for part in parts if part.number is not None]
    if len(numbers) < len(parts):
        return next((part for part in parts if part.problem), ABSENT)
    match rule:
        case "least":
            return Value(min(numbers))
        case "sum":
            return Value(sum(numbers))
        case "difference":
            return Value(numbers[0] - numbers[1])
        case "product" | "share":
            return Value(numbers[0] * numbers[1])
        case _:
            return Value(abs(numbers[0]))
