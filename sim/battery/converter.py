"""The converter and its transformer. Powers are shares of the rating, and positive is discharge."""

import math
from dataclasses import dataclass


@dataclass(frozen=True, slots=True, kw_only=True)
class Converter:
    """By default it is 89 % efficient at 5 % load, where FCR runs, and 97.6 % at half and at full load."""

    no_load: float = 0.006
    """Drawn from the cells, or from the grid when they are empty."""
    switching: float = 0.005
    """Lost in proportion to the power."""
    copper: float = 0.013
    """Lost in proportion to its square."""
    auxiliary: float = 0.0
    """Cooling and controls on the AC side. They show in the measured power."""

    def dc(self, ac: float) -> float:
        return ac + self.no_load + self.switching * abs(ac) + self.copper * ac * ac

    def ac(self, dc: float) -> float:
        net = dc - self.no_load
        slope = 1 + math.copysign(self.switching, net)
        return 2 * net / (slope + math.sqrt(slope * slope + 4 * self.copper * net))
