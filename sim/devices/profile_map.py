"""A device that behaves as a profile expects: the profile read backward."""

import math
from collections.abc import Collection, Iterable

from drivers.profiles.control import POWER_SOURCES, Step
from drivers.profiles.schema import QUANTITIES, Condition, Profile
from sim.devices.inverter import Inverter
from sim.devices.point_map import PointMap


class ProfileMap(PointMap):
    def __init__(self, inverter: Inverter, profile: Profile) -> None:
        self._profile = profile
        control = self._control = profile.control
        self.points = profile.points
        self.writable = {step.point for step in control.steps if step.sends}
        self.settings = {step.point for step in control.steps if step.set}
        factors = {point.scale_factor for point in self.points.values()}
        self._factors = {name for name in self.points if name in factors}
        self.fields = {
            point: field for field, (name, _) in QUANTITIES.items() for point in self._carriers(name)
        }
        self._feeds_watchdog = {step.point for step in (*control.command, *control.renew) if step.sends}
        self._point_for = {step.value: step.point for step in control.steps if step.sends}
        super().__init__(inverter)

    def _carriers(self, name: str) -> tuple[str, ...]:
        """The points whose value follows a quantity. A product's second factor stands still."""
        if derived := self._profile.derived.get(name):
            parts = derived.of[:1] if derived.rule in ("product", "share") else derived.of
            return tuple(point for part in parts for point in self._carriers(part))
        return (name,) if name in self.points else ()

    def _factory_settings(self) -> dict[str, float]:
        memory = {name: point.emulated or 0.0 for name, point in self.points.items()}
        for derived in self._profile.derived.values():
            if derived.rule == "product":
                memory[derived.of[1]] = memory.get(derived.of[1]) or 1000.0
        return memory

    def _live(self) -> dict[str, float]:
        values: dict[str, float] = {}
        reading, status = self.inverter.measure_plainly(), self._profile.status
        measured = self._measured(reading)
        for name in ("charge_limit_w", "discharge_limit_w"):
            if math.isnan(measured[name]):  # Where the BMS gives no limit, the converter shows its rating.
                measured[name] = measured["rated_power_w"]
        bases = {
            step.share_of: self.inverter.plant.spec.power_mw * 1e6
            for step in self._control.steps
            if step.share_of
        }
        for name, value in (bases | measured).items():
            values |= self._spread(name, value)
        values |= _show(status.remote, bool(reading.remote)) | _show(status.ready, bool(reading.ready))
        if self.inverter.fault("scale_change"):
            values |= {name: self.memory[name] + 1 for name in self._factors}
        # A point that is only expected, never written, shows what the profile waits for.
        for step in self._control.steps:
            if step.expect and step.point not in self.writable and step.point not in values:
                values[step.point] = (
                    self._sent(step.value) if isinstance(step.value, str) else step.value or 0
                )
        return values

    def _spread(self, name: str, value: float) -> dict[str, float]:
        """The values of the points from which a driver derives this one."""
        derived = self._profile.derived.get(name)
        if derived is None:
            return {name: value} if name in self.points else {}
        values = _show([derived.only_when], True) if derived.only_when else {}
        if derived.negative_when:
            values |= _show([derived.negative_when], value < 0)
            value = abs(value)
        match derived.rule:
            case "difference":
                parts = [max(value, 0), max(-value, 0)]
            case "sum":
                parts = [value / len(derived.of)] * len(derived.of)
            case "product":
                parts = [value / self.memory[derived.of[1]]]
            case "share":
                rated_w = self.inverter.plant.spec.power_mw * 1e6
                parts = [value / rated_w, rated_w]
            case _:
                parts = [value] * len(derived.of)
        for part, share in zip(derived.of, parts, strict=False):
            values |= self._spread(part, share)
        return values

    def _on_read(self) -> None:
        timer = self.inverter.setpoint_timer
        if self._control.watchdog == "traffic" and self.inverter.setpoint_mw and timer.action == self._revert:
            self._restart_watchdog()

    def _obey(self, written: Collection[str]) -> None:
        inverter = self.inverter
        inverter.setpoint_mw = self._setpoint_w() / 1e6
        inverter.reserve_mw = max(0.0, self._sent("fcr_w")) / 1e6
        inverter.droop_on = bool(self._sent("droop_on"))
        if self._control.watchdog == "traffic" or not self._feeds_watchdog.isdisjoint(written):
            self._restart_watchdog()
        inverter.droop_timer = inverter.timer(self._sent("droop_revert_seconds"), self._end_droop)

    def _setpoint_w(self) -> float:
        """Zero, unless every fixed value that the profile sends with a setpoint is in place."""
        power_points = self._power_points()
        if not self._in_place(step for step in self._control.take if step.point not in power_points):
            return 0.0
        for case, sign in (("discharge", 1), ("charge", -1)):
            steps = [step for step in self._control.command if step.when in ("always", case)]
            power = next((step for step in steps if step.sends and step.value in POWER_SOURCES), None)
            if power and self._in_place(steps):
                rated_w = self.inverter.plant.spec.power_mw * 1e6
                factor = {"power_w": 1, "power_share": rated_w, "power_size_w": sign}[str(power.value)]
                if power_w := self.memory[power.point] * factor:
                    return power_w
        return 0.0

    def _in_place(self, steps: Iterable[Step]) -> bool:
        fixed = {step.point: step.value for step in steps if step.sends and isinstance(step.value, float)}
        return all(self.memory[point] == value for point, value in fixed.items())

    def _power_points(self) -> set[str]:
        return {step.point for step in self._control.command if step.value in POWER_SOURCES}

    def _sent(self, source: str) -> float:
        return self.memory[self._point_for[source]] if source in self._point_for else 0.0

    def _restart_watchdog(self) -> None:
        if self._control.watchdog != "none":
            seconds = self._control.watchdog_seconds or self._sent("revert_seconds")
            self.inverter.setpoint_timer = self.inverter.timer(seconds, self._revert)

    def _revert(self) -> None:
        self.memory |= dict.fromkeys(self._power_points(), 0.0)
        self.inverter.setpoint_mw = 0.0

    def _end_droop(self) -> None:
        self.memory |= {
            self._point_for[name]: 0.0 for name in ("fcr_w", "droop_on") if name in self._point_for
        }
        self.inverter.reserve_mw, self.inverter.droop_on = 0.0, False


def _show(conditions: Iterable[Condition], holds: bool) -> dict[str, float]:
    """Values at which the conditions hold, or fail."""
    values: dict[str, float] = {}
    for condition in conditions:
        lowest_bit = condition.bits_clear & -condition.bits_clear
        candidates = (*condition.one_of, *range(len(condition.one_of) + 1), condition.bits_set, lowest_bit)
        values[condition.point] = next(value for value in candidates if condition.holds(value) == holds)
    return values
