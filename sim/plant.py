"""The emulated site: a battery, the setpoint and droop that drive it, the grid frequency and the meter.

Time advances minute by minute on a fixed grid, and within a minute the droop follows the frequency second by second.
"""

import math
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from drivers.contract import Reading
from drivers.droop import Droop
from sim.activation import Telecontrol
from sim.battery.contract import LONGEST_RUN_S, Battery
from sim.battery.coupling import LEAST_ASKED, Coupling, Direct, Stepwise
from sim.battery.paper import PaperBattery, PaperSpec
from sim.frequency import Floats, RecordedFrequency, SyntheticFrequency

Foreseeable = SyntheticFrequency | RecordedFrequency
"""These can be read ahead, since they never change."""


class Frequency(Protocol):
    def window(self, start_s: int, seconds: int) -> Floats:
        """Grid frequency in Hz for each second. Asking twice gives the same answer."""


@dataclass(frozen=True, slots=True)
class PlantSpec(PaperSpec):
    """With another battery than the paper's, only the ratings, the meter and the droop apply."""

    droop: Droop = field(default_factory=Droop)
    reserve_load: float = 0.1
    """With no grid frequency, this share of the reserve ages the paper's estimate but moves no energy."""


class Plant:
    def __init__(
        self,
        spec: PlantSpec,
        start_s: float,
        seed: int = 0,
        frequency: Frequency | None = None,
        battery: Battery | None = None,
        telecontrol: Telecontrol | None = None,
    ) -> None:
        """With no `battery`, it is the paper's."""
        self.spec = spec
        self.frequency, self.telecontrol = frequency, telecontrol
        self.now_s = self._start_s = start_s
        battery_rng, self._meter_rng = np.random.default_rng([seed, 1]).spawn(2)
        self._coupling: Coupling = (
            Direct(PaperBattery(spec, start_s, battery_rng))
            if battery is None
            else Stepwise(battery, spec.power_mw)
        )
        self.battery = self._coupling.battery
        self._activation: list[float] = []
        self._activation_from_s = 0
        self._defers = False
        self._failure: Exception | None = None

        # Inputs, held until they are changed.
        self.setpoint_mw = 0.0
        self.reserve_mw = 0.0
        self.droop_on = True
        self.derating = 1.0
        self.racks_share = 1.0
        """Of the racks, those that are still connected. Above 0."""
        self.lets_through_mw = math.inf, math.inf
        """The most charge and discharge that the inverter passes, whatever limits it shows."""
        self.inverter_droop_mw = 0.0
        """A droop that the inverter works out itself, and has put into `setpoint_mw`."""

        # True totals at the grid connection.
        self.charged_mwh = 0.0
        self.discharged_mwh = 0.0
        self.peak_import_mw = self.peak_export_mw = 0.0
        self.activation_mwh = 0.0
        """Net energy that the grid frequency asked of the reserve."""
        self.armed_mwh = 0.0
        """The droop that the device had armed, times the hours."""

    @property
    def true_soc(self) -> float:
        return self.battery.true_soc

    @true_soc.setter
    def true_soc(self, soc: float) -> None:
        if not isinstance(self.battery, PaperBattery):
            raise TypeError("only the paper's battery can be put at an SOC")
        self.battery.true_soc = soc

    @property
    def reported_soc(self) -> float:
        """NaN while the BMS shows none."""
        soc = self._coupling.show(0.0).soc
        return math.nan if soc is None else soc

    @property
    def error(self) -> float:
        """True less reported SOC. Setting it makes the reported SOC jump."""
        if isinstance(self.battery, PaperBattery):
            return self.battery.error
        return self.true_soc - self.reported_soc

    @error.setter
    def error(self, error: float) -> None:
        self.shift_soc(self.error - error)

    def shift_soc(self, step: float) -> None:
        """Make the reported SOC jump, until the next recalibration."""
        self._coupling.shift_soc(step)

    def sustains(self, power_mw: float, seconds: float) -> bool:
        """Whether the racks that are connected could hold this power. `most_mw` has the inverter's side."""
        return self.battery.sustains(float(power_mw) / self.racks_share, seconds)

    def most_mw(self, sign: int) -> float:
        """The most discharge (1) or charge (-1) that would flow now, if the cells allow it."""
        return min(self._most_mw, self.lets_through_mw[sign > 0])

    def blocked(self, sign: int) -> bool:
        """Whether the battery refuses to discharge (1) or to charge (-1), by its deeds or by its limit."""
        shown = self._coupling.show(0.0)
        limit_mw = shown.discharge_limit_mw if sign > 0 else shown.charge_limit_mw
        closed = limit_mw is not None and limit_mw <= LEAST_ASKED * self.spec.power_mw
        return closed or self._coupling.refusing == sign

    @property
    def frequency_hz(self) -> float:
        if self.frequency is None:
            return self.spec.droop.nominal_hz
        shown_s = max(self._start_s, self.now_s - self._coupling.lag_s)
        return float(self.frequency.window(math.floor(shown_s), 1)[0])

    @property
    def power_mw(self) -> float:
        """NaN while the BMS shows none."""
        power_mw = self._show(self.frequency_hz).power_mw
        return math.nan if power_mw is None else power_mw * self.racks_share

    @property
    def afrr_setpoint_mw(self) -> float | None:
        """The plant only shows it. To follow it is the controller's job."""
        return self.telecontrol.setpoint_mw(self.now_s) if self.telecontrol else None

    def measure(self) -> Reading:
        """What the site's sensors show. The true SOC is not among it."""
        sensors, frequency_hz = self.spec.sensors, self.frequency_hz
        noise_mw = sensors.meter_noise and self._meter_rng.normal(0, sensors.meter_noise * self.spec.power_mw)
        shown, gain = self._show(frequency_hz), self.racks_share * sensors.meter_gain
        return Reading(
            soc=shown.soc,
            power_mw=None if shown.power_mw is None else shown.power_mw * gain + noise_mw,
            frequency_hz=frequency_hz,
            charge_limit_mw=self._derated(shown.charge_limit_mw),
            discharge_limit_mw=self._derated(shown.discharge_limit_mw),
            cell_max_v=shown.cell_max_v,
            cell_min_v=shown.cell_min_v,
            soh=shown.soh,
            afrr_setpoint_mw=self.afrr_setpoint_mw,
            charged_mwh=self.charged_mwh * sensors.meter_gain,
            discharged_mwh=self.discharged_mwh * sensors.meter_gain,
            remote=True,
            ready=True,
            heartbeat=int(self.now_s) % 65535,
        )

    def defer_failure(self) -> None:
        """From now on, an error of the battery stops it, and waits for `raise_failure`.

        Behind a server any request may advance the plant, and the server would log the error and go on.
        """
        self._defers = True

    def raise_failure(self) -> None:
        if self._failure:
            raise self._failure

    def advance(self, until_s: float) -> None:
        try:
            if not self._failure:
                self._advance(until_s)
        except Exception as error:
            if not self._defers:
                raise
            self._failure = error
        self.now_s = max(self.now_s, until_s)

    def _advance(self, until_s: float) -> None:
        if isinstance(self._coupling, Direct):
            self._coupling.charging = self.setpoint_mw < 0
            self._coupling.idle_mw = self.spec.reserve_load * self.reserve_mw * (self.frequency is None)
        armed_mw = self.reserve_mw * self.droop_on + self.inverter_droop_mw
        self.armed_mwh += armed_mw * max(until_s - self.now_s, 0) / 3600
        while self.now_s < until_s:
            end_s = min(until_s, (self.now_s // LONGEST_RUN_S + 1) * LONGEST_RUN_S)
            if self.frequency is None or not self.reserve_mw:
                self._run([self._asked_mw(self.setpoint_mw)], float(end_s - self.now_s), end_s == until_s)
            else:
                # Whole seconds go together, and a part of one goes alone.
                first_s = math.floor(self.now_s)
                count = max(1, math.floor(end_s) - first_s) if self.now_s == first_s else 1
                end_s = min(end_s, first_s + count)
                each_s = (end_s - self.now_s) / count
                self._run(self._with_droop(self.frequency, first_s, count, each_s), each_s, end_s == until_s)
            self.now_s = end_s

    def _with_droop(self, frequency: Frequency, first_s: int, count: int, each_s: float) -> list[float]:
        """What the battery is asked for in each of these seconds."""
        offset = first_s - self._activation_from_s
        if not (isinstance(frequency, Foreseeable) and 0 <= offset <= len(self._activation) - count):
            # An hour costs numpy little more than a minute does.
            ahead = min(3600, frequency.end_s - first_s) if isinstance(frequency, Foreseeable) else 0
            self._activation = self.spec.droop.activation(
                frequency.window(first_s, int(max(count, ahead)))
            ).tolist()
            self._activation_from_s, offset = first_s, 0
        shares, setpoint_mw = self._activation[offset : offset + count], float(self.setpoint_mw)
        self.activation_mwh += self.reserve_mw * sum(shares) * each_s / 3600
        droop_mw = float(self.reserve_mw) * self.droop_on
        powers_mw = [setpoint_mw + droop_mw * share for share in shares]
        if self.racks_share != 1 or abs(setpoint_mw) + abs(droop_mw) > min(
            self._most_mw, *self.lets_through_mw
        ):
            return [self._asked_mw(power_mw) for power_mw in powers_mw]
        return powers_mw

    def _run(self, powers_mw: list[float], each_s: float, last: bool) -> None:
        flow, share = self._coupling.follow(powers_mw, each_s, last=last), self.racks_share
        self.charged_mwh += share * flow.charged_mwh
        self.discharged_mwh += share * flow.discharged_mwh
        self.peak_import_mw = max(self.peak_import_mw, -share * flow.lowest_mw)
        self.peak_export_mw = max(self.peak_export_mw, share * flow.highest_mw)

    def _show(self, frequency_hz: float) -> Reading:
        wanted_mw = self.setpoint_mw
        if self.droop_on:
            wanted_mw += self.reserve_mw * self.spec.droop.share(frequency_hz)
        return self._coupling.show(self._asked_mw(wanted_mw))

    @property
    def _most_mw(self) -> float:
        return self.spec.power_mw * min(self.derating, self.racks_share)

    def _asked_mw(self, power_mw: float) -> float:
        """The model stands for every rack, so it is asked for more when some have dropped out."""
        return max(-self.most_mw(-1), min(self.most_mw(1), float(power_mw))) / self.racks_share

    def _derated(self, limit_mw: float | None) -> float | None:
        if limit_mw is None or self._most_mw == self.spec.power_mw:
            return limit_mw
        return min(self._most_mw, limit_mw * self.racks_share)
