"""A plug-in battery on PyBaMM's LFP cell, and a template for your own.

    pip install '.[pybamm]'
    truesoc backtest --plant sim/examples/pybamm_lfp.py:battery

The cell is PyBaMM's single particle model with the parameters of Prada et al. (2013). Its diffusion is linear, so
the equations that PyBaMM builds are stepped exactly here, which is far quicker than calling its solver each time.
The converter and the BMS are this file's own. The BMS counts charge with an offset, and resets only at full.
"""

import os
import random
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from drivers import Reading

os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"  # It is read on import.

import casadi  # type: ignore[import-not-found, unused-ignore]
import pybamm  # type: ignore[import-not-found, unused-ignore]

State = NDArray[np.float64]

LOWEST_V, NOMINAL_V, HIGHEST_V = 2.5, 3.25, 3.6
STEP_S = 15.0
"""The BMS allows the current that keeps the voltage within its limits for this long."""
TAIL = 0.04
"""Of the rated current. When the voltage limit allows less, the battery is full or empty."""
RELEASE_SOC = 0.01
NO_LOAD, LOAD_LOSS = 0.006, 0.015
"""The converter loses the first share of its rating at all times, and the second of the power."""


class Cell:
    """PyBaMM's equations. A state is the lithium in each shell of the two particles; discharge is positive."""

    def __init__(self) -> None:
        values = pybamm.ParameterValues("Prada2013")
        values.set_initial_state(0.5)
        self.capacity_ah = float(_electrode_balance(values)["Capacity [A.h]"])
        values["Current function [A]"] = "[input]"
        simulation = pybamm.Simulation(pybamm.lithium_ion.SPM(), parameter_values=values)
        simulation.build()
        model = simulation.built_model
        self.half_full: State = model.concatenated_initial_conditions.evaluate().ravel()

        time, current = casadi.MX.sym("t"), casadi.MX.sym("i")
        state = casadi.MX.sym("y", len(self.half_full))
        rate, voltage = (
            symbol.to_casadi(time, state, inputs={"Current function [A]": current})
            for symbol in (model.concatenated_rhs, model.get_processed_variable("Voltage [V]"))
        )
        self._voltage = casadi.Function("voltage", [state, current], [voltage]).expand()
        slopes = casadi.Function(
            "slopes", [state, current], [casadi.jacobian(rate, part) for part in (state, current)]
        )
        by_state, by_current = (matrix.full() for matrix in slopes(self.half_full, 1.0))
        rates, modes = np.linalg.eig(by_state)
        # The amount of lithium is a mode that never decays. A rate of exactly zero could not be divided by.
        self._rates, self._modes = np.minimum(rates.real, -1e-15), modes.real
        self._to_modes = np.linalg.inv(self._modes)
        self._drive = self._to_modes @ by_current.ravel()

    def after(self, state: State, current_a: float, seconds: float) -> State:
        target = self._to_modes @ state + self._drive * current_a / self._rates
        return state + self._modes @ (np.expm1(self._rates * seconds) * target)  # type: ignore[no-any-return]

    def voltage_v(self, state: State, current_a: float) -> float:
        return float(self._voltage(state, current_a))


def _electrode_balance(values: Any) -> Any:
    symbols = pybamm.LithiumIonParameters()
    amounts = {"Q_n": symbols.n.Q_init, "Q_p": symbols.p.Q_init, "Q_Li": symbols.Q_Li_particles_init}
    solver = pybamm.lithium_ion.ElectrodeSOHSolver(values, param=symbols)
    return solver.solve({name: values.evaluate(symbol) for name, symbol in amounts.items()})


class PybammBattery:
    """So many of these cells, all alike, that they hold `energy_mwh`."""

    def __init__(self, cell: Cell, power_mw: float, energy_mwh: float, seed: int) -> None:
        self._cell, self._state, self._rated_mw = cell, cell.half_full, power_mw
        self._watts_per_mw = cell.capacity_ah * NOMINAL_V / energy_mwh
        self._tail_a = TAIL * power_mw * self._watts_per_mw / NOMINAL_V
        self._drift_per_s = random.Random(seed).uniform(0.003, 0.007) / 86400
        self.true_soc = self._counted_soc = 0.5
        self._power_mw, self._voltage_v = 0.0, cell.voltage_v(self._state, 0.0)
        self._stopped, self._stopped_soc = 0, 0.0
        """The sign of the current that the BMS has cut off, and the SOC at which it did."""

    def run(self, power_mw: float, seconds: float) -> float:
        power_mw = max(-self._rated_mw, min(self._rated_mw, power_mw))
        steps = int(np.ceil(seconds / STEP_S))
        return sum(self._step(power_mw, seconds / steps) for _ in range(steps)) / steps

    def measure(self) -> Reading:
        volts = round(self._voltage_v, 3)
        return Reading(
            soc=round(self._counted_soc, 3),
            power_mw=self._power_mw,
            charge_limit_mw=self._limit_mw(-1),
            discharge_limit_mw=self._limit_mw(1),
            cell_max_v=volts,
            cell_min_v=volts,
        )

    def sustains(self, power_mw: float, seconds: float) -> bool:
        watts, state, volts = self._cell_w(power_mw), self._state, self._voltage_v
        if abs(power_mw) > self._rated_mw or watts * self._stopped > 0:
            return False
        volts = self._cell.voltage_v(state, watts / volts)
        for share in (0.25, 0.25, 0.25, 0.125, 0.125):
            if not LOWEST_V <= volts <= HIGHEST_V:
                return False
            state = self._cell.after(state, watts / volts, share * seconds)
            volts = self._cell.voltage_v(state, watts / volts)
        return LOWEST_V <= volts <= HIGHEST_V

    def _step(self, asked_mw: float, seconds: float) -> float:
        self._power_mw, current_a = self._allowed(asked_mw)
        if not current_a and not self._stopped and self._power_mw != asked_mw:
            self._stopped, self._stopped_soc = (1 if self._cell_w(asked_mw) > 0 else -1), self.true_soc
        self._state = self._cell.after(self._state, current_a, seconds)
        self._voltage_v = self._cell.voltage_v(self._state, current_a)
        change = -current_a * seconds / 3600 / self._cell.capacity_ah
        self.true_soc = min(1.0, max(0.0, self.true_soc + change))
        self._counted_soc = min(1.0, max(0.0, self._counted_soc + change + self._drift_per_s * seconds))
        if self._stopped < 0 and self.true_soc == self._stopped_soc:
            self._counted_soc = 1.0
        if abs(self.true_soc - self._stopped_soc) > RELEASE_SOC:
            self._stopped = 0
        return self._power_mw

    def _allowed(self, asked_mw: float) -> tuple[float, float]:
        """The AC power and the cell current that the BMS lets through. At a cut-off the grid feeds the converter."""
        watts, idle_mw = self._cell_w(asked_mw), -NO_LOAD * self._rated_mw
        if watts * self._stopped > 0:
            return idle_mw, 0.0
        high_a = watts / self._voltage_v
        if LOWEST_V <= (volts := self._voltage_soon_v(high_a)) <= HIGHEST_V:
            return asked_mw, watts / volts
        low_a = 0.0
        for _ in range(10):
            middle_a = (low_a + high_a) / 2
            within = LOWEST_V <= self._voltage_soon_v(middle_a) <= HIGHEST_V
            low_a, high_a = (middle_a, high_a) if within else (low_a, middle_a)
        if abs(low_a) < self._tail_a:
            return idle_mw, 0.0
        net_mw = low_a * self._voltage_soon_v(low_a) / self._watts_per_mw + idle_mw
        allowed_mw = net_mw / (1 + LOAD_LOSS if net_mw > 0 else 1 - LOAD_LOSS)
        return min(asked_mw, allowed_mw, key=abs), low_a

    def _limit_mw(self, sign: int) -> float:
        power_mw, current_a = self._allowed(sign * self._rated_mw)
        return max(0.0, sign * power_mw) if current_a else 0.0

    def _voltage_soon_v(self, current_a: float) -> float:
        return self._cell.voltage_v(self._cell.after(self._state, current_a, STEP_S), current_a)

    def _cell_w(self, power_mw: float) -> float:
        return (power_mw + NO_LOAD * self._rated_mw + LOAD_LOSS * abs(power_mw)) * self._watts_per_mw


_shared_cell = cache(Cell)


def battery(power_mw: float, energy_mwh: float, seed: int) -> PybammBattery:
    return PybammBattery(_shared_cell(), power_mw, energy_mwh, seed)
