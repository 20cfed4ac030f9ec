"""The emulated device behind every protocol: its timers, its faults, and what it tells the plant.

Nothing here runs by itself. `sync` brings the device up to the clock, stopping at each timer and each start
or end of a fault on the way, so these happen at their exact instant however far the clock has jumped.
"""

import math
import random
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from drivers.contract import Reading
from sim.devices import response
from sim.devices.display import MISCOUNTING, Display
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
    acting: Fault | None = None
    """While it is active: the fault, with the value at which a field got stuck."""
    began_s: float | None = None
    requests: int = 0


class Inverter:
    def __init__(self, plant: Plant, clock: Callable[[], float]) -> None:
        self.plant = plant
        self._clock = clock

        # What it was last told.
        self.setpoint_mw = 0.0
        self.reserve_mw = 0.0
        self.droop_on = False
        self.written_ceiling = math.inf
        self.setpoint_timer = Timer()
        self.droop_timer = Timer()
        self.adoption_timer = Timer()
        self._meddling_timer = Timer()

        self.writes = 0
        self.rewrites = 0
        """Writes of a setting that changed nothing."""
        self.reversions = 0
        self.on_reboot: list[Callable[[], None]] = []
        self.on_fault_change: list[Callable[[], None]] = []
        self.faults: list[Fault] = []
        """Those that are active, oldest first."""
        self._newest: dict[str, Fault] = {}
        self._episodes: list[_Episode] = []
        self._display = Display(plant, self._newest)
        self._response: response.Response | None = None
        self._measured: Reading | None = None
        self._frozen: Reading | None = None
        self._dice = random.Random(0)

    def sync(self) -> None:
        until_s = max(self._clock(), self.plant.now_s)
        while True:
            own = (self.setpoint_timer, self.droop_timer, self.adoption_timer, self._meddling_timer)
            timer = min((*own, *(episode.timer for episode in self._episodes)), key=lambda timer: timer.due_s)
            if timer.due_s > until_s:
                break
            self._advance(timer.due_s)
            timer.due_s = math.inf
            if timer is self.setpoint_timer:
                if self.fault("no_reversion"):
                    continue
                self.reversions += 1
            timer.action()
            self.drive()
        self._advance(until_s)

    def timer(self, seconds: float | None, action: Callable[[], None]) -> Timer:
        """A timer that starts now. As on real devices, 0 means never."""
        return Timer(self.plant.now_s + seconds, action) if seconds else Timer()

    def drive(self) -> None:
        """Pass the commands on to the plant, as far as the faults let them through."""
        plant, obeys = self.plant, not self.fault("local_mode", "tripped", "reboot")
        gain = self.size("setpoint_scale", 1.0) * (-1 if self.fault("inverted_setpoint", "reversed") else 1)
        setpoint_mw = gain * self.setpoint_mw if obeys and not self.fault("setpoint_lapse") else 0.0
        droop_on = self.droop_on and obeys
        plant.reserve_mw = self.reserve_mw
        plant.derating = self.size("derated", 1.0)
        plant.racks_share = self.size("racks_out", 1.0)
        most_mw = self.size("capped", math.inf) * plant.spec.power_mw if obeys else 0.0
        plant.lets_through_mw = (
            min(most_mw, self.size("cold", math.inf) * plant.spec.power_mw),
            min(most_mw, self.ceiling * plant.spec.power_mw),
        )
        if obeys and not response.KINDS.isdisjoint(self._newest):
            self._response = self._response or response.Response(plant, self._newest)
            plant.inverter_droop_mw = self.reserve_mw * droop_on
            self._response.follow(setpoint_mw, plant.inverter_droop_mw)
        else:
            self._response, plant.inverter_droop_mw = None, 0.0
            plant.setpoint_mw, plant.droop_on = setpoint_mw, droop_on
        self._measured = None

    def measure(self) -> Reading:
        """What the device shows. It is the same for every request at one instant."""
        if self._frozen:
            return self._frozen
        if self._measured is None:
            self._measured = self._display.show(self.faults, self.setpoint_mw)
        return self._measured

    @property
    def ceiling(self) -> float:
        """The share of the rating that the grid operator lets it feed in, or infinity."""
        return min(self.written_ceiling, self.size("curtailed", math.inf))

    def measure_plainly(self) -> Reading:
        """For a map with no point for the ceiling, where the discharge limit has to show it."""
        reading, most_mw = self.measure(), self.ceiling * self.plant.spec.power_mw
        limit_mw = math.inf if reading.discharge_limit_mw is None else reading.discharge_limit_mw
        return replace(reading, discharge_limit_mw=most_mw) if most_mw < limit_mw else reading

    def fault(self, *kinds: str) -> Fault | None:
        """An active fault of one of these kinds: the newest of its kind."""
        return next((self._newest[kind] for kind in kinds if kind in self._newest), None)

    def size(self, kind: str, otherwise: float) -> float:
        """The value of a fault, if it is active."""
        return self._newest[kind].size if kind in self._newest else otherwise

    def is_busy(self) -> bool:
        """Whether this request is turned away."""
        return "busy" in self._newest and self._dice.random() < self._newest["busy"].size

    def strikes(self, kind: str) -> Fault | None:
        """The fault of this kind that hits this request, and is then over."""
        for episode in self._episodes:
            if (fault := episode.acting) and fault.kind == kind:
                episode.requests += 1
                if episode.requests > fault.after_requests:
                    self._end(episode)
                    return fault
        return None

    def inject(self, fault: Fault) -> None:
        self.sync()
        episode = _Episode(fault, Timer())
        episode.timer = Timer(self.plant.now_s + fault.after_seconds, partial(self._begin, episode))
        self._episodes.append(episode)
        self.sync()

    def clear(self, kind: str | None = None) -> None:
        """End the faults that have begun, for good. Those still to come stay scheduled."""
        self.sync()
        self._episodes = [
            episode
            for episode in self._episodes
            if episode.began_s is None or kind not in (None, episode.fault.kind)
        ]
        self._note_change()
        self.drive()

    def _advance(self, until_s: float) -> None:
        plant = self.plant
        if until_s <= plant.now_s:
            return
        hours = (until_s - plant.now_s) / 3600
        charged_mwh, discharged_mwh = plant.charged_mwh, plant.discharged_mwh
        (self._response or plant).advance(until_s)
        if not MISCOUNTING.isdisjoint(self._newest):
            flows_mwh = plant.charged_mwh - charged_mwh, plant.discharged_mwh - discharged_mwh
            self._display.count(*flows_mwh, hours, self.setpoint_mw)
        self._measured = None

    def _begin(self, episode: _Episode) -> None:
        fault = episode.fault
        if fault.kind == "frozen":
            self._frozen = self.measure()
        elif fault.kind == "stuck" and fault.value is None:
            fault = fault.model_copy(update={"value": getattr(self.measure(), fault.field)})
        elif fault.kind == "soc_step":
            self.plant.shift_soc(fault.size)
        elif fault.kind == "reboot":
            self._forget()
        episode.acting, episode.began_s, episode.requests = fault, self.plant.now_s, 0
        episode.timer = self.timer(fault.for_seconds, partial(self._end, episode))
        self._note_change()
        if fault.kind == "second_client":
            self._meddle()
        if fault.kind == "soc_step" or (fault.kind == "reboot" and fault.for_seconds is None):
            self._end(episode)

    def _meddle(self) -> None:
        """Another client switches the droop off, just as its own timer would."""
        if fault := self.fault("second_client"):
            self.droop_timer.action()
            self._meddling_timer = self.timer(fault.size, self._meddle)

    def _end(self, episode: _Episode) -> None:
        episode.acting = None
        if episode.fault.every_seconds and episode.began_s is not None:
            episode.timer = Timer(
                episode.began_s + episode.fault.every_seconds, partial(self._begin, episode)
            )
        else:
            self._episodes.remove(episode)
        self._note_change()

    def _note_change(self) -> None:
        faults = [episode.acting for episode in self._episodes if episode.acting]
        if faults == self.faults:
            return
        self.faults = faults
        self._newest.clear()
        self._newest.update({fault.kind: fault for fault in faults})
        if not self.fault("frozen"):
            self._frozen = None
        for listener in self.on_fault_change:
            listener()

    def _forget(self) -> None:
        self.setpoint_mw, self.reserve_mw, self.droop_on = 0.0, 0.0, False
        self.written_ceiling = math.inf
        self.setpoint_timer, self.droop_timer, self.adoption_timer = Timer(), Timer(), Timer()
        for listener in self.on_reboot:
            listener()
