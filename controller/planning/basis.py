"""Move an LP's basis along with the horizon.

A new plan is mostly the last one, a few steps on. Started from the basis as it stands, the simplex would have to
find every block edge and every trade again in its new place.
"""

from collections.abc import Iterable
from typing import Any

import highspy
import numpy as np

SOLVED = (highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kObjectiveBound)
STATUSES = np.array([highspy.HighsBasisStatus.kNonbasic, highspy.HighsBasisStatus.kBasic], object)


class Basis:
    """`items` are the Pyomo variable of each column and then the constraint of each row. Time is their last index."""

    def __init__(self, highs: highspy.Highs, items: Iterable[Any]) -> None:
        self._highs, self._first_step = highs, 0
        series: dict[Any, list[int]] = {}
        for slot, item in enumerate(items):
            others = item.index()[:-1] if isinstance(item.index(), tuple) else ()
            series.setdefault((id(item.parent_component()), others), []).append(slot)
        self._next = np.zeros(sum(map(len, series.values())), np.intp)
        """For each slot, the one a step later. The first follows the last, so the count of basic variables stays."""
        for slots in series.values():
            self._next[slots] = np.roll(slots, -1)

    def move_to(self, first_step: int) -> None:
        """The horizon now begins at this step since 1970."""
        highs, width = self._highs, self._highs.getNumCol()
        steps, self._first_step = first_step - self._first_step, first_step
        if not 0 < steps < width or highs.getModelStatus() not in SOLVED:
            return
        _, basic = highs.getBasicVariables()
        is_basic = np.zeros(len(self._next), np.intp)
        is_basic[np.where(basic >= 0, basic, width - 1 - basic)] = 1
        for _ in range(steps):
            is_basic = is_basic[self._next]
        statuses, basis = STATUSES[is_basic].tolist(), highspy.HighsBasis()
        basis.col_status, basis.row_status, basis.alien = statuses[:width], statuses[width:], False
        highs.setBasis(basis)
