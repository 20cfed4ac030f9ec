"""The emulated device without sockets, for runs that need its faults and millions of ticks.

device = DirectDevice(plant)
device.inject("ramp", value=0.025)
device.write(Command(power_mw=6))
device.advance(plant.now_s + 1)
reading = device.read()
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from drivers.contract import Command, DeviceError, Reading
from drivers.settings import DeviceSettings
from sim.devices.inverter import Inverter
from sim.faults import NO_VALUE, Fault, Kind
from sim.plant import Plant

_DEFAULTS = DeviceSettings()
_UNREACHABLE = ("dropped", "silent", "short_reply", "exception_reply", "reboot")


class DirectDevice:
    """Behaves as the generic profiles do behind a driver, except that it passes impossible values on.

    Faults that need a protocol, such as `slow` or `scale_change`, do nothing. `busy` fails whole calls.
    """

    def __init__(
        self, plant: Plant, faults: Iterable[Fault] = (), settings: DeviceSettings = _DEFAULTS
    ) -> None:
        self.plant = plant
        self._now_s = plant.now_s
        self.settings = settings
        self._confirmed: tuple[float, bool] | None = None
        self._settings_kept: bool | None = None
        self.inverter = Inverter(plant, lambda: self._now_s)
        self.inverter.drive()
        for fault in faults:
            self.inverter.inject(fault)

    def advance(self, until_s: float) -> None:
        self._now_s = until_s
        self.inverter.sync()

    def inject(self, kind: Kind, **details: Any) -> None:
        """Start a fault. The keywords are those of `Fault`."""
        self.inverter.inject(Fault(kind=kind, **details))

    def clear(self, kind: Kind | None = None) -> None:
        self.inverter.clear(kind)

    def read(self) -> Reading:
        """Raises DeviceError."""
        inverter = self._reach()
        reading = replace(inverter.measure_plainly(), settings_kept=self._settings_kept)
        self._settings_kept = None
        unknown: dict[str, Any] = {fault.field: None for fault in inverter.faults if fault.kind in NO_VALUE}
        if unknown:
            reading = replace(reading, invalid=tuple(unknown), **unknown)
        if inverter.fault("soc_spike"):
            inverter.clear("soc_spike")
        return reading

    def write(self, command: Command) -> None:
        """Raises DeviceError."""
        inverter = self._reach()
        inverter.writes += 1
        shown, wanted = (
            (inverter.reserve_mw, inverter.droop_on),
            (command.fcr_mw, command.device_droop and command.fcr_mw > 0),
        )
        self._settings_kept = shown == self._confirmed if self._confirmed else None
        if inverter.fault("refused_writes") or (inverter.fault("ignored_writes") and shown != wanted):
            raise DeviceError("the device did not take the command")
        self._confirmed = wanted
        if inverter.fault("ignored_writes"):
            return
        inverter.setpoint_mw, (inverter.reserve_mw, inverter.droop_on) = command.power_mw, wanted
        inverter.setpoint_timer = inverter.timer(self.settings.revert_seconds, self._revert)
        inverter.droop_timer = inverter.timer(self.settings.droop_revert_seconds, self._end_droop)
        inverter.drive()

    def _reach(self) -> Inverter:
        if fault := self.inverter.fault(*_UNREACHABLE):
            raise DeviceError(f"the device does not answer ({fault.kind})")
        if self.inverter.is_busy():
            raise DeviceError("the device is busy")
        return self.inverter

    def _revert(self) -> None:
        self.inverter.setpoint_mw = 0.0

    def _end_droop(self) -> None:
        self.inverter.reserve_mw, self.inverter.droop_on = 0.0, False
