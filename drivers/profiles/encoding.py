"""Turn a Command and a profile's steps into raw values. No I/O."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

from drivers.contract import Command, DeviceError
from drivers.droop import Droop
from drivers.link import Sample
from drivers.profiles.decoding import point_value
from drivers.profiles.points import NoValue, Unusable
from drivers.profiles.schema import POWER_SOURCES, Profile, Step
from drivers.settings import DeviceSettings

HEARTBEAT_PERIOD = 32767
"""The heartbeat wraps here, so that it fits any register."""

# Power never rounds up past a limit, and a timeout never rounds down to "never".
_ROUNDING: dict[float | str, Callable[[float], int]] = {
    **dict.fromkeys(POWER_SOURCES, math.trunc),
    "revert_seconds": math.ceil,
    "droop_revert_seconds": math.ceil,
}


@dataclass(frozen=True, slots=True)
class Action:
    """A step with its raw value worked out."""

    point: str
    raw: float
    is_write: bool


def droop_slope(droop: Droop, rated_w: float, fcr_w: float) -> float:
    """SunSpec's K: the per-unit frequency change, from the deadband's edge, that calls rated power."""
    return (droop.full_hz - droop.deadband_hz) / droop.nominal_hz * rated_w / fcr_w if fcr_w else math.inf


def sources(
    command: Command, heartbeat: int, settings: DeviceSettings, rated_mw: float, droop: Droop
) -> dict[str, float]:
    """Every value that a step can name."""
    if not (math.isfinite(command.power_mw) and math.isfinite(command.fcr_mw) and command.fcr_mw >= 0):
        raise DeviceError(f"refusing to send {command}")
    rated_w = rated_mw * 1e6
    power_w = max(-rated_w, min(rated_w, command.power_mw * 1e6))
    fcr_w = min(rated_w, command.fcr_mw * 1e6)
    return {
        "power_w": power_w,
        "power_share": power_w / rated_w,
        "power_size_w": abs(power_w),
        "fcr_w": fcr_w,
        "droop_on": command.device_droop and fcr_w > 0,
        "droop_slope": droop_slope(droop, rated_w, fcr_w),
        "deadband_hz": droop.deadband_hz,
        "full_hz": droop.full_hz,
        "heartbeat": heartbeat % HEARTBEAT_PERIOD,
        "revert_seconds": settings.revert_seconds,
        "droop_revert_seconds": settings.droop_revert_seconds,
    }


def actions(
    profile: Profile,
    steps: Iterable[Step],
    values: Mapping[str, float],
    samples: Mapping[str, Sample],
    has: Callable[[str], bool],
) -> list[Action]:
    """`samples` hold the scale factors, as the device shows them right now."""
    power_w = values["power_w"]
    applies = {
        "always": True,
        "charge": power_w < 0,
        "discharge": power_w > 0,
        "idle": power_w == 0,
        "droop": bool(values["droop_on"]),
    }
    found = []
    for step in steps:
        point = profile.points[step.point]
        if not applies[step.when] or (point.optional and not _implemented(profile, step.point, samples)):
            continue
        if not has(step.point):
            mend = 'set control.fcr = "controller"' if step.when == "droop" else "check device.profile"
            raise DeviceError(f"the device lacks {step.point} (model {point.model}); {mend}")
        try:
            exponent = point_value(profile, point.scale_factor, samples) if point.scale_factor else 0
        except Unusable as error:
            raise DeviceError(f"cannot scale {step.point}: {point.scale_factor} is {error}") from None
        if not -10 <= exponent <= 10:
            raise DeviceError(f"cannot scale {step.point}: {point.scale_factor} is {exponent:g}")
        value = values[step.value] if isinstance(step.value, str) else step.value
        raw = point.encode(value, exponent, _ROUNDING.get(step.value, round))
        found.append(Action(step.point, raw, step.write is not None))
    return found


def _implemented(profile: Profile, name: str, samples: Mapping[str, Sample]) -> bool:
    try:
        point_value(profile, name, samples)
    except Unusable as error:
        return not isinstance(error, NoValue)
    return True
