"""The battery's physics: true SOC, reported SOC, and the droop.

Time advances in cells of one minute on a fixed grid, and each cell has its own random draw. So a seed gives
the same path however often the plant is asked, and the tick length does not change the result.
"""

import math
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from drivers.contract import Reading
from drivers.droop import Droop
from sim.battery.bms import Bms, PaperBms
from sim.battery.sensors import IDEAL, Sensors

CELL_S = 60


class Frequency(Protocol):
    def window(self, start_s: int, seconds: int) -> NDArray[np.float64]:
        """Grid frequency in Hz for each second. Asking twice gives the same answer."""


@dataclass(frozen=True, slots=True)
class PlantSpec:
    power_mw: float = 10.0
    energy_mwh: float = 10.0
    charge_efficiency: float = 0.99
    discharge_efficiency: float = 0.99
    soc: float = 0.5
    error: float = 0.0
    bms: Bms = field(default_factory=PaperBms)
    sensors: Sensors = IDEAL
    droop: Droop = field(default_factory=Droop)
    reserve_load: float = 0.1
    """With no grid frequency, this share of the reserve ages the estimate but moves no energy."""


class Plant:
    def __init__(
        self, spec: PlantSpec, start_s: float, seed: int = 0, frequency: Frequency | None = None
    ) -> None:
        self.spec = spec
        self.frequency = frequency
        self.now_s = start_s
        self.true_soc = spec.soc
        self.error = spec.error

        # Inputs, held until they are changed.
        self.setpoint_mw = 0.0
        self.reserve_mw = 0.0
        self.droop_on = True
        self.derating = 1.0

        # True totals at the grid connection.
        self.charged_mwh = 0.0
        self.discharged_mwh = 0.0
        self.activation_mwh = 0.0
        """Net energy that the grid frequency asked of the reserve."""

        self._cell_rng, self._meter_rng = np.random.default_rng([seed, 1]).spawn(2)
        self._cell_end_s = start_s
        self._cell_draw = 0.0

    @property
    def reported_soc(self) -> float:
        soc = min(1.0, max(0.0, self.true_soc - self.error))
        step = self.spec.sensors.soc_resolution
        return round(soc / step) * step if step else soc

    @property
    def frequency_hz(self) -> float:
        if self.frequency is None:
            return self.spec.droop.nominal_hz
        return float(self.frequency.window(math.floor(self.now_s), 1)[0])

    @property
    def limits_mw(self) -> tuple[float, float]:
        """What the BMS allows now, to charge and to discharge."""
        rated_mw, share = self.spec.power_mw * self.derating, self.spec.sensors.power_share
        return rated_mw * share(1 - self.true_soc), rated_mw * share(self.true_soc)

    @property
    def power_mw(self) -> float:
        wanted_mw = self.setpoint_mw
        if self.droop_on and self.frequency is not None:
            wanted_mw += self.reserve_mw * self.spec.droop.share(self.frequency_hz)
        charge_mw, discharge_mw = self.limits_mw
        return max(-charge_mw, min(discharge_mw, wanted_mw))

    def measure(self) -> Reading:
        """What the site's sensors show. The true SOC is not among it."""
        sensors = self.spec.sensors
        noise_mw = sensors.meter_noise and self._meter_rng.normal(0, sensors.meter_noise * self.spec.power_mw)
        charge_mw, discharge_mw = self.limits_mw
        return Reading(
            soc=self.reported_soc,
            power_mw=self.power_mw * sensors.meter_gain + noise_mw,
            frequency_hz=self.frequency_hz,
            charge_limit_mw=charge_mw,
            discharge_limit_mw=discharge_mw,
            charged_mwh=self.charged_mwh * sensors.meter_gain,
            discharged_mwh=self.discharged_mwh * sensors.meter_gain,
            remote=True,
            ready=True,
            heartbeat=int(self.now_s) % 65535,
        )

    def advance(self, until_s: float) -> None:
        while self.now_s < until_s:
            if self.now_s >= self._cell_end_s:
                self._cell_end_s = (self.now_s // CELL_S + 1) * CELL_S
                self._cell_draw = self._cell_rng.standard_normal()
            end_s = min(until_s, self._cell_end_s)
            self._run(*self._flows_mw(end_s), (end_s - self.now_s) / 3600)
            self.now_s = end_s

    def _flows_mw(self, end_s: float) -> tuple[float, float]:
        """Mean charging and discharging power until `end_s`, following the frequency second by second."""
        charge_limit_mw, discharge_limit_mw = self.limits_mw
        if self.frequency is None or not self.reserve_mw:
            power_mw = max(-charge_limit_mw, min(discharge_limit_mw, self.setpoint_mw))
            return max(-power_mw, 0.0), max(power_mw, 0.0)

        first_s = math.floor(self.now_s)
        seconds = np.ones(math.ceil(end_s) - first_s)
        seconds[0] -= self.now_s - first_s
        seconds[-1] -= math.ceil(end_s) - end_s
        called_mw = self.reserve_mw * self.spec.droop.activation(self.frequency.window(first_s, len(seconds)))
        self.activation_mwh += float(called_mw @ seconds) / 3600
        wanted_mw = self.setpoint_mw + called_mw * self.droop_on
        powers_mw = np.minimum(np.maximum(wanted_mw, -charge_limit_mw), discharge_limit_mw)
        weights = seconds / (end_s - self.now_s)
        return float(np.maximum(-powers_mw, 0) @ weights), float(np.maximum(powers_mw, 0) @ weights)

    def _run(self, charge_mw: float, discharge_mw: float, hours: float) -> None:
        spec, sensors = self.spec, self.spec.sensors
        gain_per_mw = (spec.charge_efficiency + sensors.efficiency_error) * hours / spec.energy_mwh
        loss_per_mw = hours / (spec.discharge_efficiency + sensors.efficiency_error) / spec.energy_mwh
        soc = self.true_soc + charge_mw * gain_per_mw - discharge_mw * loss_per_mw
        # The auxiliaries run from the grid while the BMS holds the cells at full.
        if self.true_soc < 1 or self.setpoint_mw >= 0:
            soc -= sensors.auxiliary_load * spec.power_mw * hours / spec.energy_mwh
        if soc > 1:
            charge_mw -= (soc - 1) / gain_per_mw
        elif soc < 0:
            discharge_mw = max(0.0, discharge_mw + soc / loss_per_mw)
        self.true_soc = min(1.0, max(0.0, soc))
        self.charged_mwh += charge_mw * hours
        self.discharged_mwh += discharge_mw * hours

        idle_mw = spec.reserve_load * self.reserve_mw if self.frequency is None else 0.0
        load = (charge_mw + discharge_mw + idle_mw) / spec.power_mw
        shock = self._cell_draw * hours / math.sqrt(CELL_S / 3600)
        self.error = spec.bms.next_error(self.error, self.true_soc, load, hours, shock)
