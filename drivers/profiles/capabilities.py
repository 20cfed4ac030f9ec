"""What a profile can do, known without asking the device."""

import math
from dataclasses import dataclass

from drivers.profiles.schema import Profile
from drivers.settings import DeviceSettings


@dataclass(frozen=True, slots=True)
class Capabilities:
    profile: str
    protocol: str
    """"modbus" or "opcua"."""
    device_droop: bool
    frequency: bool
    revert_seconds: int | None
    """How long a setpoint outlives the daemon. None: for ever."""
    warnings: tuple[str, ...]

    def fcr_problem(self, mode: str) -> str | None:
        """Why FCR cannot be delivered with this `control.fcr`, and the mend."""
        if self.device_droop if mode == "device" else self.frequency:
            return None
        if not (self.device_droop or self.frequency):
            return (
                f"profile {self.profile} has neither a droop nor a grid frequency, so it cannot deliver FCR; "
                "set market.fcr.enabled = false"
            )
        lacks, other = (
            ("droop of its own", "controller") if mode == "device" else ("grid frequency", "device")
        )
        return f'profile {self.profile} has no {lacks}; set control.fcr = "{other}"'


def describe(name: str, profile: Profile, settings: DeviceSettings) -> Capabilities:
    control = profile.control
    revert_seconds = _revert_seconds(profile, settings)
    device_droop = control.sends("droop_on")
    notes = {
        "is not confirmed on hardware": not profile.confirmed_on_hardware,
        "has no watchdog: if the daemon dies, the last setpoint stays in force": revert_seconds is None,
        "has a watchdog that reads feed too: any other client keeps an old setpoint alive": (
            control.watchdog == "traffic"
        ),
        f"reverts after {revert_seconds} s, which is not device.revert_seconds": (
            revert_seconds not in (None, settings.revert_seconds)
        ),
        "has a droop that never expires": device_droop and not control.sends("droop_revert_seconds"),
    }
    warnings = [f"profile {name} {note}" for note, applies in notes.items() if applies]
    warnings += [f"profile {name}: {warning}" for warning in profile.warnings]
    if profile.opcua and settings.security == "none":
        exposed = "commands and the password" if settings.credentials_file else "commands"
        warnings.append(f'device.security = "none": {exposed} travel unprotected')
    return Capabilities(
        name, profile.protocol, device_droop, profile.has("frequency_hz"), revert_seconds, tuple(warnings)
    )


def _revert_seconds(profile: Profile, settings: DeviceSettings) -> int | None:
    control = profile.control
    if control.watchdog == "none":
        return None
    if control.watchdog_seconds:
        return control.watchdog_seconds
    # The register may count in minutes.
    point = next(profile.points[step.point] for step in control.steps if step.value == "revert_seconds")
    if point.scale_factor:
        return settings.revert_seconds
    return round(point.encode(settings.revert_seconds, rounding=math.ceil) * point.scale)
