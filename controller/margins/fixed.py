"""`fixed`: the same margin at all times (Eq. 16). `none` is this with a margin of zero."""

from dataclasses import dataclass

import numpy as np

from controller.arrays import Floats
from controller.margins.policy import Observation, Outlook, steady_tube
from controller.planning.problem import Tube


@dataclass(frozen=True)
class Fixed:
    margin: float
    centre = 0.0
    rule = None

    def observe(self, seen: Observation) -> None:
        """Readings change nothing."""

    def tube(self, outlook: Outlook) -> Tube:
        return steady_tube(self.margin, 0.0, outlook)

    def soc_drift(self, outlook: Outlook) -> Floats:
        return np.zeros_like(outlook.load)
