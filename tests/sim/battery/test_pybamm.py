"""The example plug-in against PyBaMM's own solver."""

import importlib.util

import pytest
from pytest import approx

pytestmark = pytest.mark.skipif(
    not importlib.util.find_spec("pybamm"), reason="the extra pybamm is not installed"
)


def test_the_exact_steps_give_the_voltage_of_pybamms_solver():
    from sim.examples.pybamm_lfp import Cell, pybamm

    cell, values = Cell(), pybamm.ParameterValues("Prada2013")
    values["Current function [A]"] = 1.5
    simulation = pybamm.Simulation(pybamm.lithium_ion.SPM(), parameter_values=values)
    solved_v = simulation.solve([0, 1500], initial_soc=0.5)["Voltage [V]"]
    for seconds in (60, 600, 1500):
        assert cell.voltage_v(cell.after(cell.half_full, 1.5, seconds), 1.5) == approx(
            solved_v(seconds), abs=1e-4
        )
    assert pybamm.config.check_opt_out()


@pytest.mark.parametrize("power_mw", [8, -8])
def test_sustains_foretells_when_the_power_begins_to_taper(power_mw):
    from sim.examples.pybamm_lfp import battery

    plant, minutes = battery(10, 10, 0), 0
    foretold = max(count for count in range(1, 60) if plant.sustains(power_mw, 60 * count))
    while plant.run(power_mw, 60) == approx(power_mw):
        minutes += 1
    assert abs(minutes - foretold) <= 1
    assert 15 < minutes < 40
