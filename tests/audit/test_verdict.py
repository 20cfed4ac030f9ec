"""What the audit says of small batteries whose every figure is set by hand."""

import json
import math
from functools import cache

import numpy as np
import pytest

from controller.audit.changes import find_changes
from controller.audit.drift import Unknown, drift_of
from controller.audit.legs import Legs
from controller.audit.replay import Correction
from controller.availability.direction import HIGH
from controller.errors import InputError
from controller.margins.estimation.excursion import Recalibration
from controller.times import DAY_S, iso
from drivers.contract import Reading
from tests.audit.grading import run
from tests.support import at

START_S, STEP_S = at("2025-03-03T00:00Z"), 900


def drift(days, errors, turned=()):
    corrections = [
        Correction(
            Recalibration(at_s=0, side=HIGH, complete=True, error=error, centre=0, margin=1, covered=True),
            span_days,
            span_days,
            Reading(soc=1, power_mw=0),
            from_afar=True,
            turned_back=index in turned,
        )
        for index, (span_days, error) in enumerate(zip(days, errors, strict=True))
    ]
    return drift_of(corrections, 0.0)


def test_the_same_error_after_spans_alike_is_no_drift():
    found = drift([0.8, 0.75, 0.82, 0.79] * 3, [0.1, 0.095, 0.102, 0.099] * 3)
    assert (found.per_day, found.unknown) == (None, Unknown.ALIKE)


def test_spans_that_differ_tell_the_offset_from_the_drift():
    days = np.array([1, 1, 2, 5, 1, 8, 3, 1])
    found = drift(days, 0.06 - 0.004 * days + 0.002 * np.sin(np.arange(8)))
    assert (found.offset.value, found.per_day.value) == pytest.approx((0.06, -0.004), abs=0.001)
    assert found.per_day.high < 0


def test_a_count_that_is_lost_short_of_full_is_no_drift():
    days, turned = [1, 1, 1, 2, 4, 1, 6, 5, 1, 3, 7, 1], {4, 6, 9, 10}
    found = drift(days, [0.08 * (n in turned) + 0.002 * math.sin(n) for n in range(12)], turned)
    assert (found.per_day.is_clear, found.after_a_turn.value) == (False, pytest.approx(0.08, abs=0.005))


def test_small_errors_bound_a_drift_and_two_spans_say_nothing():
    assert drift([0.8] * 6, [0.001, -0.002, 0.0] * 2).per_day.high < 0.01
    assert drift([1, 9], [0.01, 0.09]).unknown is Unknown.TOO_FEW


@pytest.mark.parametrize(
    ("size", "low_soc", "steps"),
    [
        (lambda day, soc: 1 - 0.1 * (day >= 120), lambda day: 0.2, [120]),
        (lambda day, soc: 1 - 0.25 * (50 <= day < 60), lambda day: 0.2, [50, 60]),
        (lambda day, soc: 1 - day / 1200, lambda day: 0.2, []),
        (lambda day, soc: 0.8 if soc < 0.4 else 1, lambda day: 0.2 if day < 100 else 0.5, []),
    ],
    ids=["a rack less", "out for ten days", "fade", "a season at other SOCs"],
)
def test_only_a_sudden_change_is_a_step(size, low_soc, steps):
    days = np.arange(800) / 4
    socs = np.array([low_soc(day) + 0.1 * (index % 3) for index, day in enumerate(days)])
    sizes = np.array([size(day, soc + 0.075) for day, soc in zip(days, socs, strict=True)])
    legs = Legs(days * DAY_S, (days + 0.1) * DAY_S, socs, socs + 0.15, *[np.zeros(800)] * 3)
    found = find_changes(legs, sizes * np.random.default_rng(1).normal(1, 0.02, 800))
    assert [change.at_s / DAY_S for change in found] == pytest.approx(steps, abs=1)


@cache
def trading(days=4, sizes_mwh=(4.0,), out_from=None):
    """Rows of the time, and each unit's SOC in percent and MW. They share by size, and never reach an end.

    Each loses 2 % each way, and 0.2 % of its size an hour. From the day `out_from`, the first stands still.
    """
    socs, rows, way, rng = np.full(len(sizes_mwh), 0.5), [], 1, np.random.default_rng(2)
    for step in range(days * DAY_S // STEP_S):
        way = way if abs(socs[-1] - 0.5) < 0.27 else int(np.sign(socs[-1] - 0.5))
        works = np.arange(len(socs)) >= (out_from is not None and step * STEP_S >= out_from * DAY_S)
        load = way * rng.uniform(0.1, 0.3) * (step % 48 < 30) * works
        rows.append((START_S + step * STEP_S, (100 * socs).round(1), (load * sizes_mwh).round(4)))
        socs = socs - (load + 0.02 * np.abs(load) + 0.002 * works) * STEP_S / 3600
    return rows


def audited(tmp_path, heading, cells, rows, energy_mwh, *flags):
    lines = [",".join(map(str, [iso(at_s), *cells(socs, powers)])) for at_s, socs, powers in rows]
    (file := tmp_path / "log.csv").write_text("\n".join([f"time,{heading}", *lines]))
    result = run(file, "--energy-mwh", energy_mwh, "--power-mw", energy_mwh / 2, "--json", *flags)
    return json.loads(result.stdout)


def holds(figures, name, truth):
    return figures[f"{name}_range"][0] < truth < figures[f"{name}_range"][1]


def test_a_battery_that_is_never_full_shows_its_scale_and_losses(tmp_path):
    figures = audited(tmp_path, "soc,power_mw", lambda s, p: (*s, *p), trading(), 4.4)
    assert figures["scale_energy_mwh"] == pytest.approx(4, rel=0.01)
    assert figures["round_trip_efficiency"] == pytest.approx(0.98 / 1.02, abs=0.01)
    assert holds(figures, "idle_loss_mw", 0.008)
    assert (figures["trusted"], figures["drift_per_day"], figures["capacity_steps"]) == (None, None, [])
    assert figures["summary"].startswith("This log cannot tell whether the BMS can be trusted")


def test_a_current_alone_is_counted_in_ampere_hours(tmp_path):
    arguments = tmp_path, "soc,current [A]", lambda s, p: (*s, 1e3 * p[0]), trading(), 5
    figures = audited(*arguments)
    assert figures["scale_charge_ah"] == pytest.approx(4000, rel=0.01)
    assert (figures["usable_energy_mwh"], figures["round_trip_efficiency"], figures["battery"]) == (
        None,
        None,
        {},
    )
    assert "--voltage" in figures["assumed"][0]
    assert audited(*arguments, "--voltage", 1000)["scale_energy_mwh"] == pytest.approx(4, rel=0.01)


def test_a_power_with_a_little_pv_in_it_gets_no_verdict(tmp_path):
    with pytest.raises(InputError, match="probably includes the PV"):
        audited(tmp_path, "soc,power_mw", lambda s, p: (*s, max(p[0], 0.78 * p[0])), trading(), 4)


SITE = {"sizes_mwh": (1.0, 1.0, 0.85, 1.0), "out_from": 2}
RACKS = ",".join(f"rack{n} {name}" for name in ("soc", "power_mw") for n in range(1, 5))


def test_a_site_gets_a_row_for_each_unit(tmp_path):
    figures = audited(tmp_path, RACKS, lambda s, p: (*s, *p), trading(**SITE), 4)
    units = figures["units"]
    assert [unit["scale_energy_mwh"] for unit in units] == pytest.approx(SITE["sizes_mwh"], rel=0.015)
    assert (figures["weakest_unit"], figures["weakest_is_clear"], figures["soc_spread"]) == ("rack3", True, 0)
    assert [[(one["start"][:10], one["end"]) for one in unit["dropouts"]] for unit in units[1:]] == [[]] * 3
    (dropout,) = units[0]["dropouts"]
    assert (
        dropout["start_range"][0] <= "2025-03-05T00:00:00Z" <= dropout["start_range"][1],
        dropout["end"],
    ) == (True, None)
    assert figures["advice"].startswith("Check unit rack1")
    assert holds(figures, "scale_energy_mwh", 2.85)


def test_racks_with_only_a_current_follow_the_sites_soc(tmp_path):
    heading = "soc,voltage,total current," + ",".join(f"string{n} current" for n in range(1, 5))
    figures = audited(
        tmp_path, heading, lambda s, p: (s[1], 1000, 1e3 * p.sum(), *(1e3 * p)), trading(**SITE), 4
    )
    assert "'total current'" in figures["taken"]["power"]
    assert [unit["scale_energy_mwh"] for unit in figures["units"]] == pytest.approx(
        SITE["sizes_mwh"], rel=0.015
    )
    assert [len(unit["dropouts"]) for unit in figures["units"]] == [1, 0, 0, 0]


def test_a_step_in_the_capacity_is_dated(tmp_path):
    figures = audited(tmp_path, "soc,power_mw", lambda s, p: (s[1], p.sum()), trading(**SITE), 4)
    (step,) = figures["capacity_steps"]
    assert step["at_range"][0] <= "2025-03-05T00:00:00Z" <= step["at_range"][1]
    assert (step["before_mwh"], step["after_mwh"]) == pytest.approx((3.85, 2.85), rel=0.015)
    assert figures["battery"]["energy_mwh"] == pytest.approx(2.85, rel=0.015)
    assert figures["advice"].startswith("Find out why the battery lost 26 % of its capacity around 2025-03-0")


def test_stored_energy_beside_a_current_is_not_taken_for_a_low_percentage(tmp_path):
    figures = audited(tmp_path, "Inhalt,current [A]", lambda s, p: (s[0] / 25, 1e3 * p[0]), trading(), 3.5)
    assert "as stored energy" in figures["taken"]["soc"]
    assert figures["empty_arrivals"] == 0
