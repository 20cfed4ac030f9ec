"""Turn a Command and a profile's steps into raw values. No I/O."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

from drivers.contract import Command, DeviceError
from drivers.droop import Droop
from drivers.link import Sample
from drivers.profiles.control import POWER_SOURCES, TIMER_SOURCES, Step, Verb
from drivers.profiles.decoding import Decoder, is_implemented, point_value
from drivers.profiles.points import Unusable
from drivers.profiles.schema import Profile
from drivers.settings import DeviceSettings

HEARTBEAT_PERIOD = 32767
"""The heartbeat wraps here, so that it fits any register."""
SLOPE_TOLERANCE = 0.02
USE_CONTROLLER = 'set control.fcr = "controller"'

# Power and copied limits never round up, and a timeout never rounds down to "never".
_ROUNDING: dict[float | str | None, Callable[[float], int]] = {
    **dict.fromkeys((*POWER_SOURCES, None), math.trunc),
    **dict.fromkeys(TIMER_SOURCES, math.ceil),
}


@dataclass(frozen=True, slots=True)
class Action:
    """A step with its raw value worked out."""

    verb: Verb
    point: str
    raw: float


def droop_slope(droop: Droop, rated_w: float, fcr_w: float) -> float:
    """SunSpec's K: the per-unit frequency change, from the deadband's edge, that calls rated power."""
    return (droop.full_hz - droop.deadband_hz) / droop.nominal_hz * rated_w / fcr_w if fcr_w else math.inf


def sources(
    command: Command, count: int, settings: DeviceSettings, droop: Droop, site_mw: float, device_mw: float
) -> dict[str, float]:
    """Every value that a step can name. Shares refer to the device's rating, whatever the site may use of it."""
    if not (math.isfinite(command.power_mw) and math.isfinite(command.fcr_mw) and command.fcr_mw >= 0):
        raise DeviceError(f"refusing to send {command}")
    most_w, rated_w = min(site_mw, device_mw) * 1e6, device_mw * 1e6
    power_w = max(-most_w, min(most_w, command.power_mw * 1e6))
    fcr_w = min(most_w, command.fcr_mw * 1e6)
    return {
        "power_w": power_w,
        "power_share": power_w / rated_w,
        "power_size_w": abs(power_w),
        "fcr_w": fcr_w,
        "droop_on": command.device_droop and fcr_w > 0,
        "droop_slope": droop_slope(droop, rated_w, fcr_w),
        "deadband_hz": droop.deadband_hz,
        "full_hz": droop.full_hz,
        "heartbeat": count % HEARTBEAT_PERIOD,
        "toggle": count % 2,
        "revert_seconds": settings.revert_seconds,
        "droop_revert_seconds": settings.droop_revert_seconds,
    }


@dataclass(frozen=True, slots=True)
class Encoder:
    """For one write. `samples` hold the scale factors, as the device shows them right now."""

    profile: Profile
    values: Mapping[str, float]
    samples: Mapping[str, Sample]
    has: Callable[[str], bool]
    decoder: Decoder

    def shown(self, name: str) -> float | None:
        """The number of a point or a derived value, if it is known."""
        return self.decoder.value(name, self.samples).number

    def applicable(self, steps: Iterable[Step]) -> list[Step]:
        power_w = self.values["power_w"]
        applies = {
            "always": True,
            "charge": power_w < 0,
            "discharge": power_w > 0,
            "idle": power_w == 0,
            "droop": bool(self.values["droop_on"]),
        }
        return [step for step in steps if applies[step.when] and not self._may_skip(step.point)]

    def action(self, step: Step) -> Action:
        if not self.has(step.point):
            mend = USE_CONTROLLER if step.when == "droop" else "check device.profile"
            model = self.profile.points[step.point].model
            raise DeviceError(f"the device lacks {step.point} (model {model}); {mend}")
        if step.value is None:
            return Action(step.verb, step.point, self.raw(step.point, None, self.shown(step.copy_of or "")))
        if step.share_of:
            return Action(step.verb, step.point, self._raw_share(step))
        return Action(step.verb, step.point, self.raw(step.point, step.value))

    def _raw_share(self, step: Step) -> float:
        """Two limits on different bases round apart. The negative one forces the power, and must not pass the other."""
        power_w = self.values["power_w"]
        raw, _ = self._share(step, power_w)
        if raw < 0:
            limits = (other for other in self.applicable(self.profile.control.command) if other.share_of)
            raw, _ = self._share(
                step, min((self._share(one, power_w)[1] for one in limits), key=abs, default=power_w)
            )
        return raw

    def _share(self, step: Step, power_w: float) -> tuple[float, float]:
        """The raw value, and the power that it stands for."""
        point, exponent = self.profile.points[step.point], self._exponent(step.point)
        base_w = self.shown(step.share_of or "")
        if power_w and not (base_w and base_w > 0):
            raise DeviceError(f"cannot scale {step.point}: {step.share_of} is unknown or zero")
        raw = point.encode(power_w / base_w if base_w else 0.0, exponent, math.trunc)
        return raw, point.scaled(raw, exponent) * (base_w or 0.0)

    def _exponent(self, name: str) -> float:
        point = self.profile.points[name]
        try:
            exponent = (
                point_value(self.profile, point.scale_factor, self.samples) if point.scale_factor else 0
            )
        except Unusable as error:
            raise DeviceError(f"cannot scale {name}: {point.scale_factor} is {error}") from None
        if not -10 <= exponent <= 10:
            raise DeviceError(f"cannot scale {name}: {point.scale_factor} is {exponent:g}")
        return exponent

    def raw(self, name: str, source: float | str | None, copied: float | None = None) -> float:
        point, exponent = self.profile.points[name], self._exponent(name)
        value = self.values[source] if isinstance(source, str) else source or max(copied or 0.0, 0.0)
        raw = point.encode(value, exponent, _ROUNDING.get(source, round))
        if source in ("droop_slope", "deadband_hz") and self.values["droop_on"]:
            held = point.scaled(raw, exponent)
            if abs(held - value) > SLOPE_TOLERANCE * (
                value if source == "droop_slope" else self.values["full_hz"]
            ):
                raise DeviceError(
                    f"the reserve is not held: {self.values['fcr_w'] / 1e6:g} MW needs {name} = {value:.4g}, "
                    f"and the nearest that the device can hold is {held:.4g}; {USE_CONTROLLER}"
                )
        return raw

    def _may_skip(self, name: str) -> bool:
        return self.profile.points[name].optional and not is_implemented(self.profile, name, self.samples)
