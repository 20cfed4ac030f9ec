"""Move an LP's basis along with the horizon.

A new plan is mostly the last one, a few steps on. Started from the basis as it stands, the simplex would have to
find every block edge and every trade again in its new place.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import highspy
import numpy as np

TIME_SETS = ("steps", "later_steps", "points")
SOLVED = (highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kObjectiveBound)
STATUSES = np.array([highspy.HighsBasisStatus.kNonbasic, highspy.HighsBasisStatus.kBasic], object)


class Basis:
    """`items` are the Pyomo variable of each column, and after them the constraint of each row."""

    def __init__(self, highs: highspy.Highs, items: Iterable[Any]) -> None:
        self._highs = highs
        other_axes: dict[int, list[int]] = {}
        series = defaultdict(list)
        for slot, item in enumerate(items):
            component, index = item.parent_component(), item.index()
            if id(component) not in other_axes:
                sets = component.index_set().subsets() if component.is_indexed() else []
                other_axes[id(component)] = [
                    axis for axis, one in enumerate(sets) if one.name not in TIME_SETS
                ]
            index = index if isinstance(index, tuple) else (index,)
            series[id(component), *(index[axis] for axis in other_axes[id(component)])].append(slot)
        self._series = [np.array(slots) for slots in series.values()]
        """The slots that differ only in their time, in its order."""

    def advance(self, steps: int) -> None:
        """What falls off the front goes to the back, which keeps the count of basic variables right."""
        highs, width = self._highs, self._highs.getNumCol()
        if highs.getModelStatus() not in SOLVED:
            return
        _, basic = highs.getBasicVariables()
        is_basic = np.zeros(width + highs.getNumRow(), np.intp)
        is_basic[np.where(basic >= 0, basic, width - 1 - basic)] = 1
        for slots in self._series:
            is_basic[slots] = np.roll(is_basic[slots], -steps)
        statuses, basis = STATUSES[is_basic].tolist(), highspy.HighsBasis()
        basis.col_status, basis.row_status, basis.alien = statuses[:width], statuses[width:], False
        highs.setBasis(basis)
