"""The paper's battery: a store of energy with two efficiencies, and an error on its reported SOC.

Each minute of the clock has its own random draw. So a seed gives the same path however often the battery is
asked, and the tick length does not change the result.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from drivers.contract import Reading
from sim.battery.bms import Bms, PaperBms
from sim.battery.sensors import IDEAL, Sensors

DRAW_S = 60


@dataclass(frozen=True, slots=True)
class PaperSpec:
    power_mw: float = 10.0
    energy_mwh: float = 10.0
    charge_efficiency: float = 0.99
    discharge_efficiency: float = 0.99
    soc: float = 0.5
    error: float = 0.0
    bms: Bms = field(default_factory=PaperBms)
    sensors: Sensors = IDEAL


class PaperBattery:
    def __init__(self, spec: PaperSpec, start_s: float, rng: np.random.Generator) -> None:
        self.spec = spec
        self.true_soc, self.error = spec.soc, spec.error
        self._rng = rng
        self._now_s = self._draw_end_s = start_s
        self._draw = self._power_mw = 0.0

    @property
    def reported_soc(self) -> float:
        soc = min(1.0, max(0.0, self.true_soc - self.error))
        step = self.spec.sensors.soc_resolution
        return round(soc / step) * step if step else soc

    @property
    def limits_mw(self) -> tuple[float, float]:
        """What the BMS allows now, to charge and to discharge."""
        rated_mw, share = self.spec.power_mw, self.spec.sensors.power_share
        return rated_mw * share(1 - self.true_soc), rated_mw * share(self.true_soc)

    def run(self, power_mw: float, seconds: float) -> float:
        charge_limit_mw, discharge_limit_mw = self.limits_mw
        allowed_mw = max(-charge_limit_mw, min(discharge_limit_mw, power_mw))
        charge_mw, discharge_mw = self.exchange(
            max(-allowed_mw, 0.0), max(allowed_mw, 0.0), seconds, charging=power_mw < 0
        )
        self._power_mw = discharge_mw - charge_mw
        return self._power_mw

    def measure(self) -> Reading:
        charge_mw, discharge_mw = self.limits_mw
        return Reading(
            soc=self.reported_soc,
            power_mw=max(-charge_mw, min(discharge_mw, self._power_mw)),
            charge_limit_mw=charge_mw,
            discharge_limit_mw=discharge_mw,
        )

    def sustains(self, power_mw: float, seconds: float) -> bool:
        gain_per_mw, loss_per_mw = self._soc_per_mw(seconds / 3600)
        soc = self.true_soc - power_mw * (loss_per_mw if power_mw > 0 else gain_per_mw)
        room = soc if power_mw > 0 else 1 - soc
        # A plan may use the last of the room, to within its solver's tolerance.
        return abs(power_mw) <= self.spec.power_mw * self.spec.sensors.power_share(room + 1e-6)

    def exchange(
        self, charge_mw: float, discharge_mw: float, seconds: float, *, charging: bool, idle_mw: float = 0.0
    ) -> tuple[float, float]:
        """`run` for both directions at once, which this model's linear losses allow. Returns what flowed.

        `idle_mw` ages the estimate like a flow, but moves no energy.
        """
        spec, hours = self.spec, seconds / 3600
        gain_per_mw, loss_per_mw = self._soc_per_mw(hours)
        soc = self.true_soc + charge_mw * gain_per_mw - discharge_mw * loss_per_mw
        # The auxiliaries run from the grid while the BMS holds the cells at full.
        if self.true_soc < 1 or not charging:
            soc -= spec.sensors.auxiliary_load * spec.power_mw * hours / spec.energy_mwh
        if soc > 1:
            charge_mw -= (soc - 1) / gain_per_mw
        elif soc < 0:
            discharge_mw = max(0.0, discharge_mw + soc / loss_per_mw)
        self.true_soc = min(1.0, max(0.0, soc))

        if (now_s := round(self._now_s, 3)) >= self._draw_end_s - 1e-3:
            self._draw_end_s, self._draw = (now_s // DRAW_S + 1) * DRAW_S, self._rng.standard_normal()
        self._now_s += seconds
        load = (charge_mw + discharge_mw + idle_mw) / spec.power_mw
        shock = self._draw * hours / math.sqrt(DRAW_S / 3600)
        self.error = spec.bms.next_error(self.error, self.true_soc, load, hours, shock)
        return charge_mw, discharge_mw

    def _soc_per_mw(self, hours: float) -> tuple[float, float]:
        """What 1 MW adds when charging, and takes when discharging."""
        spec, off = self.spec, self.spec.sensors.efficiency_error
        return (
            (spec.charge_efficiency + off) * hours / spec.energy_mwh,
            hours / (spec.discharge_efficiency + off) / spec.energy_mwh,
        )
