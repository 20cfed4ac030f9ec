"""Count how often the battery truly was full or empty, whatever the controller planned or noticed."""

from sim.plant import Plant

AT_END_SOC = 0.02
BLOCKED_SOC = 0.25
"""This near an end, a battery that takes no more power toward it has reached it too."""
AWAY_SOC = 0.1
"""The SOC has to move back this far before the next arrival counts."""


class Ends:
    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self.full_visits = self.empty_visits = 0
        self.empty_s = 0.0
        self._arrived_soc = plant.true_soc if self._at_end(plant.true_soc) else None

    def add(self, seconds: float) -> None:
        soc = self._plant.true_soc
        self.empty_s += seconds * (soc < AT_END_SOC)
        if self._arrived_soc is not None and abs(soc - 0.5) < abs(self._arrived_soc - 0.5) - AWAY_SOC:
            self._arrived_soc = None
        if (self._arrived_soc is None or abs(soc - self._arrived_soc) > 0.5) and self._at_end(soc):
            self._arrived_soc = soc
            self.full_visits += soc > 0.5
            self.empty_visits += soc < 0.5

    def _at_end(self, soc: float) -> bool:
        room = min(soc, 1 - soc)
        return room < AT_END_SOC or (room < BLOCKED_SOC and self._plant.blocked(1 if soc < 0.5 else -1))
