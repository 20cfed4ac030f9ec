"""The emulated device behind every protocol: its timers, its faults, and what it tells the plant.

Nothing here runs by itself. `sync` brings the device up to the clock, stopping at each timer and each start
or end of a fault on the way, so these happen at their exact instant however far the clock has jumped.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from drivers.contract import Reading
from sim.faults import Fault
from sim.plant import Plant


@dataclass(slots=True)
class Timer:
    due_s: float = math.inf
    action: Callable[[], None] = lambda: None


@dataclass(eq=False, slots=True)
class _Episode:
    fault: Fault
    timer: Timer
    active: bool = False


class Inverter:
    def __init__(self, plant: Plant, clock: Callable[[], float]) -> None:
        self.plant = plant
        self._clock = clock

        # What it was last told.
        self.setpoint_mw = 0.0
        self.reserve_mw = 0.0
        self.droop_on = False
        self.setpoint_timer = Timer()
        self.droop_timer = Timer()

        self.writes = 0
        self.reversions = 0
        self.on_reboot: list[Callable[[], None]] = []
        self.on_fault_change: list[Callable[[], None]] = []
        self._episodes: list[_Episode] = []
        self._measured: Reading | None = None
        self._frozen: Reading | None = None

    def sync(self) -> None:
        until_s = max(self._clock(), self.plant.now_s)
        while True:
            timers = (self.setpoint_timer, self.droop_timer, *(episode.timer for episode in self._episodes))
            timer = min(timers, key=lambda timer: timer.due_s)
            if timer.due_s > until_s:
                break
            self._advance(timer.due_s)
            timer.due_s = math.inf
            self.reversions += timer is self.setpoint_timer
            timer.action()
            self.drive()
        self._advance(until_s)

    def timer(self, seconds: float | None, action: Callable[[], None]) -> Timer:
        """A timer that starts now. As on real devices, 0 means never."""
        return Timer(self.plant.now_s + seconds, action) if seconds else Timer()

    def drive(self) -> None:
        """Pass the commands on to the plant, as far as the faults let them through."""
        obeys = not self.fault("local_mode", "tripped", "reboot")
        sign = -1 if self.fault("inverted_setpoint") else 1
        derated = self.fault("derated")
        self.plant.setpoint_mw = sign * self.setpoint_mw if obeys else 0.0
        self.plant.reserve_mw = self.reserve_mw
        self.plant.droop_on = self.droop_on and obeys
        self.plant.derating = derated.size if derated else 1.0
        self._measured = None

    def measure(self) -> Reading:
        """What the device shows. It is the same for every request at one instant."""
        if self._frozen:
            return self._frozen
        if self._measured is None:
            self._measured = self._distort(self.plant.measure())
        return self._measured

    @property
    def faults(self) -> list[Fault]:
        """Those that are active."""
        return [episode.fault for episode in self._episodes if episode.active]

    def fault(self, *kinds: str) -> Fault | None:
        """The newest active fault of these kinds."""
        for episode in reversed(self._episodes):
            if episode.active and episode.fault.kind in kinds:
                return episode.fault
        return None

    def inject(self, fault: Fault) -> None:
        self.sync()
        episode = _Episode(fault, Timer())
        episode.timer = Timer(self.plant.now_s + fault.after_seconds, partial(self._begin, episode))
        self._episodes.append(episode)
        self.sync()

    def clear(self, kind: str | None = None) -> None:
        """End active faults. Those still to come stay scheduled."""
        self.sync()
        for episode in list(self._episodes):
            if episode.active and kind in (None, episode.fault.kind):
                self._end(episode)
        self.drive()

    def _advance(self, until_s: float) -> None:
        if until_s > self.plant.now_s:
            self.plant.advance(until_s)
            self._measured = None

    def _begin(self, episode: _Episode) -> None:
        fault = episode.fault
        if fault.kind == "frozen":
            self._frozen = self.measure()
        elif fault.kind == "soc_step":
            self.plant.error -= fault.size
        elif fault.kind == "reboot":
            self._forget()
        episode.active = True
        episode.timer = self.timer(fault.for_seconds, partial(self._end, episode))
        self._announce()
        if fault.kind == "soc_step" or (fault.kind == "reboot" and fault.for_seconds is None):
            self._end(episode)

    def _end(self, episode: _Episode) -> None:
        self._episodes.remove(episode)
        if not self.fault("frozen"):
            self._frozen = None
        self._announce()

    def _announce(self) -> None:
        for listener in self.on_fault_change:
            listener()

    def _forget(self) -> None:
        self.setpoint_mw, self.reserve_mw, self.droop_on = 0.0, 0.0, False
        self.setpoint_timer, self.droop_timer = Timer(), Timer()
        for listener in self.on_reboot:
            listener()

    def _distort(self, reading: Reading) -> Reading:
        spec = self.plant.spec
        impossible = {
            "soc": 2.5,
            "power_mw": 1.9 * spec.power_mw,
            "frequency_hz": 0.5 * spec.droop.nominal_hz,
        }
        for fault in self.faults:
            changes = {}
            match fault.kind:
                case "out_of_range":
                    changes[fault.field] = impossible[fault.field]
                case "wrong_scale":
                    changes[fault.field] = getattr(reading, fault.field) * fault.size
                case "inverted_sign":
                    changes["power_mw"] = -(reading.power_mw or 0.0)
                case "soc_spike":
                    soc = reading.soc or 0.0
                    changes["soc"] = soc + fault.size if 0 <= soc + fault.size <= 1 else soc - fault.size
            reading = replace(reading, **changes)  # type: ignore[arg-type]
        return replace(reading, remote=not self.fault("local_mode"), ready=not self.fault("tripped"))
