"""What has been learned about the battery, in an engineer's units."""

import math
from dataclasses import dataclass
from typing import Self

from controller.availability.direction import HIGH, LOW
from controller.config.battery import BatteryConfig
from controller.margins.estimation.belief import CAPACITY
from controller.margins.estimation.estimator import Estimator


@dataclass(frozen=True, kw_only=True)
class Findings:
    """A value is None until there is evidence for it."""

    usable_mwh: float | None
    """Between physically full and empty, in the terms of `battery.energy_mwh`."""
    usable_margin_mwh: float | None
    scale_mwh: float | None
    """What 100 points of the BMS's SOC hold."""
    round_trip_efficiency: float | None
    idle_loss_mw: float | None
    charge_taper_soc: float | None
    """So near to full, the power no longer carries the largest reserve."""
    discharge_taper_soc: float | None

    @classmethod
    def of(cls, estimator: Estimator, battery: BatteryConfig) -> Self:
        capacity, state = estimator.capacity, estimator.state.capacity
        scale_mwh = capacity.scale * battery.energy_mwh
        fitted = state.settled_scale is not None
        measured = fitted and state.measured_s is not None and state.charge_taper is not None
        doubt = math.hypot(estimator.margin(CAPACITY), estimator.belief.z * capacity.scale_sd)
        return cls(
            usable_mwh=capacity.usable * battery.energy_mwh if measured else None,
            usable_margin_mwh=doubt * scale_mwh if measured else None,
            scale_mwh=scale_mwh if fitted else None,
            round_trip_efficiency=estimator.baseline.round_trip if fitted else None,
            idle_loss_mw=-scale_mwh * estimator.baseline.predict(0, 0, 1) if fitted else None,
            charge_taper_soc=None if state.charge_taper is None else capacity.taper(HIGH),
            discharge_taper_soc=None if state.discharge_taper is None else capacity.taper(LOW),
        )
