"""The cell-level battery: cells, a counting BMS and a converter, behind the plug-in protocol."""

from dataclasses import dataclass, field

from drivers.contract import Reading
from sim.battery.cells import Cells, CellSpec
from sim.battery.converter import Converter
from sim.battery.counting import CountingBms, Habits

TAPER_STEP = 0.002
"""Near an end, a step moves no more charge than this."""
LOOKAHEAD_STEPS = 6
WORST_CURRENT_PER_POWER = 1.3


@dataclass(frozen=True, slots=True)
class PackSpec:
    cells: CellSpec = field(default_factory=CellSpec)
    bms: Habits = field(default_factory=Habits)
    converter: Converter = field(default_factory=Converter)


class Pack:
    def __init__(
        self,
        spec: PackSpec,
        power_mw: float,
        energy_mwh: float,
        seed: int,
        soc: float = 0.5,
        error: float = 0.0,
    ) -> None:
        """`error` is the true less the reported SOC at the start."""
        self.spec, self._rated_mw = spec, power_mw
        self.cells = Cells(spec.cells, power_mw / energy_mwh, soc)
        self.bms = CountingBms(spec.bms, soc - error, seed)
        self._power = 0.0

    @property
    def true_soc(self) -> float:
        """0 when the first cell is empty, and 1 when the first is full."""
        return max(0.0, self.cells.room(1) / self.cells.usable)

    def run(self, power_mw: float, seconds: float) -> float:
        cells, converter = self.cells, self.spec.converter
        asked = max(-1.0, min(1.0, power_mw / self._rated_mw))
        dc = converter.dc(asked)
        sign = 1 if dc > 0 else -1
        left_h, energy = seconds / 3600, 0.0
        while left_h > 0:
            hours, room = left_h, cells.room(sign)
            current = wanted = cells.current_for(dc)
            per_hour = abs(wanted) * cells.c_rate
            if self.bms.stopped == sign:
                current = 0.0
            elif room - per_hour * hours < cells.taper_room:
                if per_hour * hours > TAPER_STEP:
                    hours = TAPER_STEP / per_hour
                current = sign * self._allowed(sign, abs(wanted), room)
            self._power = asked if current == wanted else self._held_back(asked, current)
            self.bms.count(cells.flow(current, hours), hours, cells.health)
            energy += self._power * hours
            left_h -= hours
        if sign > 0 and self.spec.bms.steps_down:
            self.bms.watch(cells.voltages_v()[1])
        mean = energy * 3600 / seconds if seconds else self._power
        return (mean - converter.auxiliary) * self._rated_mw

    def measure(self) -> Reading:
        habits, rated_mw = self.spec.bms, self._rated_mw
        high_v = low_v = soh = None
        if habits.shows_cells:
            high_v, low_v = (round(volts, 3) for volts in self.cells.voltages_v())
        if habits.soh != "hidden":
            soh = round(self.cells.health, 3) if habits.soh == "known" else 1.0
        return Reading(
            soc=self.bms.soc,
            power_mw=(self._power - self.spec.converter.auxiliary) * rated_mw,
            charge_limit_mw=self._limit(-1) * rated_mw if habits.shows_limits else None,
            discharge_limit_mw=self._limit(1) * rated_mw if habits.shows_limits else None,
            cell_max_v=high_v,
            cell_min_v=low_v,
            soh=soh,
        )

    def sustains(self, power_mw: float, seconds: float) -> bool:
        if not power_mw:
            return True
        cells, dc = self.cells, self.spec.converter.dc(power_mw / self._rated_mw)
        sign = 1 if dc > 0 else -1
        if abs(power_mw) > self._rated_mw * (1 + 1e-9) or self.bms.stopped == sign:
            return False
        room, per_current = cells.room(sign), cells.c_rate * seconds / 3600
        if room - WORST_CURRENT_PER_POWER * abs(dc) * per_current > cells.taper_room:
            return True
        moved, step = 0.0, per_current / LOOKAHEAD_STEPS
        current = cells.current_for(dc)
        for _ in range(LOOKAHEAD_STEPS):
            current = cells.current_for(dc, moved + current * step / 2)
            moved += current * step
        needed = max(abs(cells.current_for(dc, moved)), self.spec.bms.tail_current)
        return cells.most_current(sign, room - abs(moved)) >= needed

    def _allowed(self, sign: int, wanted: float, room: float) -> float:
        """The magnitude of the current that the BMS lets through near an end. It stops at the end itself."""
        most, habits = self.cells.most_current(sign, room), self.spec.bms
        if most < habits.tail_current or (most < wanted and sign > 0 and not habits.tapers_at_empty):
            self.bms.stop(sign)
            return 0.0
        return min(wanted, most)

    def _held_back(self, asked: float, current: float) -> float:
        """The AC power while the cells take or give less than was asked."""
        power = self.spec.converter.ac(self.cells.power_at(current))
        if self.bms.stopped < 0 and self.spec.bms.at_full == "trickle":
            return min(power, max(asked, -self.spec.bms.trickle))  # The balancers burn it.
        return power

    def _limit(self, sign: int) -> float:
        cells = self.cells
        if self.bms.stopped == sign:
            return self.bms.limit_at_full if sign < 0 else 0.0
        room = cells.room(sign)
        if room > cells.taper_room or (sign > 0 and not self.spec.bms.tapers_at_empty):
            return 1.0
        current = sign * max(cells.most_current(sign, room), self.spec.bms.tail_current)
        return max(0.0, min(1.0, sign * self.spec.converter.ac(cells.power_at(current))))
