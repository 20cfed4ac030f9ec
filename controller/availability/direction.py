"""Charge and discharge, as two cases of one thing."""

from collections.abc import Callable
from enum import IntEnum
from typing import TypeVar

from controller.config.battery import BatteryConfig
from controller.config.reserves import Reserve

T = TypeVar("T")
Both = tuple[T, T]
"""One value for each direction. A direction is its index, and also the row of an array that has both."""


HIGH, LOW = 1, -1
SIDES = {HIGH: "high", LOW: "low"}
"""The two ends of the SOC range, in the order of the directions that lead there. `side * soc` grows toward a side."""


class Direction(IntEnum):
    CHARGE = 0
    DISCHARGE = 1

    @staticmethod
    def of(power_mw: float) -> "Direction":
        return DISCHARGE if power_mw > 0 else CHARGE

    @staticmethod
    def toward(side: int) -> "Direction":
        return CHARGE if side == HIGH else DISCHARGE

    @property
    def sign(self) -> int:
        """Of the power."""
        return 2 * self - 1

    @property
    def opposite(self) -> "Direction":
        return DIRECTIONS[1 - self]

    def calls(self, reserve: Reserve) -> bool:
        """Whether this reserve can be called in this direction."""
        return reserve.up if self else reserve.down

    def soc_per_mwh(self, battery: BatteryConfig) -> float:
        """How far one MWh at the meter moves the SOC."""
        return (1 / battery.discharge_efficiency if self else battery.charge_efficiency) / battery.energy_mwh


CHARGE, DISCHARGE = DIRECTIONS = Direction.CHARGE, Direction.DISCHARGE


def both(value: Callable[[Direction], T]) -> Both[T]:
    return value(CHARGE), value(DISCHARGE)


def within(power_mw: float, most_mw: Both[float]) -> float:
    return max(-most_mw[CHARGE], min(most_mw[DISCHARGE], power_mw)) + 0.0
