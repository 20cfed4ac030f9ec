"""What a profile can do, known without asking the device."""

import math
from dataclasses import dataclass
from typing import Literal

from drivers.profiles.schema import Profile
from drivers.settings import DeviceSettings


@dataclass(frozen=True, slots=True)
class Capabilities:
    profile: str
    protocol: str
    """"modbus" or "opcua"."""
    device_droop: bool
    droop: str
    """How the device's droop combines with the setpoint: "adds", "holds" or "unknown"."""
    frequency: bool
    too_slow_for_fcr: bool
    afrr_setpoint: bool
    revert_seconds: int | None
    """How long a setpoint outlives the daemon. None: for ever."""
    reads_feed_watchdog: bool
    warnings: tuple[str, ...]

    @property
    def fcr_mode(self) -> Literal["device", "controller"]:
        """Who adds the droop if `control.fcr` is unset."""
        return "device" if self.droop == "adds" or not self.frequency else "controller"

    def fcr_warning(self, mode: str) -> str | None:
        """Why FCR may come out wrong with this `control.fcr`."""
        if mode != "device" or self.droop == "adds" or not self.device_droop:
            return None
        habit = "ignores" if self.droop == "holds" else "is not known to follow"
        return (
            f'control.fcr = "device" is unsafe with profile {self.profile}: its droop {habit} '
            "new setpoints while the frequency is outside the deadband; `truesoc commission` tests that"
        )

    def fcr_problem(self, mode: str) -> str | None:
        """Why FCR cannot be delivered with this `control.fcr`, and the mend."""
        if self.too_slow_for_fcr:
            return f"profile {self.profile} is too slow for FCR; set market.fcr.enabled = false"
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
    device_droop = control.has_droop
    notes = {
        "is not confirmed on hardware": not profile.confirmed_on_hardware,
        "has no watchdog: if the daemon dies, the last setpoint stays in force": revert_seconds is None,
        "has a watchdog that reads feed too: any other client keeps an old setpoint alive": (
            control.watchdog == "traffic"
        ),
        f"reverts after {revert_seconds} s, which is not device.revert_seconds": (
            revert_seconds not in (None, settings.revert_seconds)
        ),
        "has a droop that never expires": control.sends("droop_on")
        and not control.sends("droop_revert_seconds"),
    }
    warnings = [f"profile {name} {note}" for note, applies in notes.items() if applies]
    warnings += [f"profile {name}: {warning}" for warning in profile.warnings]
    for server in (settings, settings.telecontrol):
        if (server.url or "").startswith("opc.tcp") and server.security == "none":
            carried = "commands" if server is settings else "aFRR setpoints"
            exposed = f"{carried} and the password" if server.credentials_file else carried
            warnings.append(f'{server.section}.security = "none": {exposed} travel unprotected')
    return Capabilities(
        profile=name,
        protocol=profile.protocol,
        device_droop=device_droop,
        droop=control.droop,
        frequency=profile.has("frequency_hz"),
        too_slow_for_fcr=control.too_slow_for_fcr,
        afrr_setpoint=profile.has("afrr_setpoint_w") or settings.telecontrol.url is not None,
        revert_seconds=revert_seconds,
        reads_feed_watchdog=control.watchdog == "traffic",
        warnings=tuple(warnings),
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
    return round(point.scaled(point.encode(settings.revert_seconds, rounding=math.ceil)))
