"""The energy that there is: the way from an SOC to each end.

`kept` is the SOC that is kept free inside the operator's limit at each end, for doubt, lost capacity or the taper.
"""

from typing import Any

from controller.availability.direction import DISCHARGE, Both, Direction, both
from controller.availability.power import Bound, Cause
from controller.config.battery import BatteryConfig

NOTHING = 0.0, 0.0


def end_soc(battery: BatteryConfig, direction: Direction, kept: Any = 0.0) -> Any:
    """Where the energy in this direction runs out. `kept` may be an array."""
    return (battery.soc_max, battery.soc_min)[direction] + direction.sign * kept


def has_soc_limit(battery: BatteryConfig, direction: Direction) -> bool:
    return battery.soc_min > 0 if direction is DISCHARGE else battery.soc_max < 1


def energy_from(battery: BatteryConfig, soc: float, kept: Both[float] = NOTHING) -> Both[Bound]:
    """Negative past an end."""

    def toward(direction: Direction) -> Bound:
        way_soc = direction.sign * (soc - end_soc(battery, direction, kept[direction]))
        cause = Cause.SOC_LIMIT if has_soc_limit(battery, direction) else Cause.SOC
        return Bound(way_soc / direction.soc_per_mwh(battery), cause)

    return both(toward)
