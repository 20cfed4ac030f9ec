"""Small logs in the layouts of real exports. Most hold one home battery of 10 kWh, whose BMS has no error."""

import json

import pytest

from controller.errors import InputError
from tests.audit.grading import offered, run
from tests.support import real_data


def audited(name, *flags, nameplate=(0.01, 0.005)):
    file = real_data(f"cases/logs/{name}")
    return json.loads(
        run(file, "--energy-mwh", nameplate[0], "--power-mw", nameplate[1], "--json", *flags).stdout
    )


def assert_is_the_home_battery(figures, full_charges=8):
    assert (figures["full_charges"], figures["empty_arrivals"], figures["coverage"]) == (full_charges, 0, 1)
    assert 0.0096 <= figures["usable_energy_mwh"] <= 0.0101
    assert full_charges < 8 or abs(figures["drift_per_day"]) < 0.005
    assert figures["trusted"]


@pytest.mark.parametrize(
    ("name", "full_charges"),
    [("hybrid_inverter_power.csv", 8), ("powerwall_dashboard.csv", 8), ("home_assistant_solax.csv", 4)],
)
def test_the_home_battery_needs_no_flag(name, full_charges):
    assert_is_the_home_battery(audited(name), full_charges)


def test_two_batteries_are_not_mixed():
    with pytest.raises(InputError, match="the column 'inverter'") as refusal:
        audited("two_batteries.csv")
    assert_is_the_home_battery(json.loads(run(*offered(refusal.value)).stdout))


def test_the_same_jump_at_every_full_charge_is_not_taken_for_a_drift():
    figures = audited("same_jump_at_every_full.csv")
    assert (figures["trusted"], figures["drift_per_day"]) == (False, None)
    assert 0.09 <= figures["error_at_full"] <= 0.1


def test_a_short_log_gives_what_the_meter_shows_and_names_what_it_assumed():
    figures = audited("assumed_losses.csv")
    assert (figures["deepest_discharge_mwh"], figures["scale_energy_mwh"]) == pytest.approx(
        (0.0077, 0.0099), rel=0.01
    )
    assert any("assumed efficiency" in text for text in figures["assumed"])
