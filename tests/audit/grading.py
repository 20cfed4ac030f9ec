"""Audit a random log as a user would, and hold what it says against the truth."""

import json
import shlex
from dataclasses import dataclass, field, replace

import numpy as np
from typer.testing import CliRunner

from controller.cli import app
from controller.errors import InputError
from tests.audit import sites
from tests.audit.exports import USELESS, random_export
from tests.support import at

GROSS = {
    "scale": 0.03,
    "capacity": 0.03,
    "round trip": 0.03,
    "idle loss": 0.003,
    "drift": 0.003,
    "step": 86400,
    "dropout": 86400,
}
"""A figure is wrong if the truth lies so far outside its range: in shares of itself for the first two, then of 1,
of rated power, of the SOC a day, and in seconds."""
TRUSTED_WITH, DISTRUSTED_WITH = 0.07, 0.03
"""The audit draws its line at 5 points. It is wrong to trust a BMS that errs more than the first at a fifth of its
arrivals, or to distrust one that never errs by the second."""


@dataclass
class Grade:
    label: str
    read: bool = False
    """With no flag but the nameplate."""
    refusal: str = ""
    is_readable: bool = True
    """Whether the log has what a verdict needs."""
    faults: list = field(default_factory=list)
    covered: list = field(default_factory=list)
    """For each range that was stated, its figure's name and whether it held the truth."""
    trusted: bool | None = None

    def check(self, name, stated, truth, unit=1.0):
        if stated:
            beyond = max(stated[0] - truth, truth - stated[1]) / unit
            self.covered.append((name, beyond <= 0, f"{truth:.4g} in {stated[0]:.4g} to {stated[1]:.4g}"))
            self.fault(beyond > GROSS[name.removeprefix("unit's ")], f"{name} {self.covered[-1][2]}")

    def fault(self, is_wrong, words):
        self.faults += [words] if is_wrong else []


def run(*arguments):
    return CliRunner().invoke(app, ["audit", *map(str, arguments)], catch_exceptions=False)


def offered(error):
    """The arguments of the command that a refusal ends with, if it does."""
    command = str(error).partition("\n  truesoc audit ")[2]
    return shlex.split(command) if command else None


def grade(seed, folder, days=None):
    export = random_export(seed, days)
    (file := folder / f"{seed}.csv").write_text(export.text)
    found = Grade(f"{seed}: {export}", is_readable=export.form not in USELESS and export.shape != "separate")
    site = export.site
    if export.shape == "separate":
        site = replace(site, units=site.units[:1])
    try:
        result = run(file, "--energy-mwh", site.energy_mwh, "--power-mw", site.power_mw, "--json")
        found.read = True
        found.fault(not found.is_readable, "a verdict where there can be none")
    except InputError as error:
        found.refusal = str(error)
        if not (arguments := offered(error)):
            return found
        try:
            result = run(*arguments)
        except InputError as again:
            found.faults.append(f"the command that it offered fails: {again}")
            return found
    figures = json.loads(result.stdout)
    found.trusted = figures["trusted"]
    _figures(found, figures, site, export.volts)
    _trust(found, figures, site)
    if export.shape not in ("one", "hidden units", "separate"):
        _units(found, figures, export)
    return found


def _scale_range(figures, volts):
    if figures["scale_energy_mwh"] is None and figures["scale_charge_ah"]:
        return [ah * volts / 1e6 for ah in figures["scale_charge_ah_range"]]
    return figures["scale_energy_mwh_range"]


def _figures(found, figures, site, volts):
    as_of = np.searchsorted(site.instants_s, at(figures["scale_as_of"] or figures["end"]))
    units = [unit for unit in site.units if not unit.out[as_of]]
    scale_mwh = sum(unit.scale_mwh for unit in units)
    found.check("scale", _scale_range(figures, volts), scale_mwh, scale_mwh)
    usable_mwh = sum(unit.usable_mwh for unit in units)
    found.check("capacity", figures["usable_energy_mwh_range"], usable_mwh, usable_mwh)
    lost_mwh, moved_mwh = np.sum([unit.lost_and_moved_mwh for unit in site.units], axis=0)
    found.check(
        "round trip", figures["round_trip_efficiency_range"], (moved_mwh - lost_mwh) / (moved_mwh + lost_mwh)
    )
    idle_mw = sum(unit.idle_mw * np.mean(~unit.out) for unit in site.units)
    found.check("idle loss", figures["idle_loss_mw_range"], idle_mw, site.power_mw)
    found.check("drift", figures["drift_per_day_range"], np.mean([unit.drift_per_day for unit in units]))
    steps = figures["capacity_steps"]
    found.fault(len(steps) > bool(site.dropout), f"a step that never was: {steps}")
    if site.dropout and steps:
        found.check("step", [at(text) for text in steps[0]["at_range"]], site.dropout[1])
    stopped = any(unit.rows[:, sites.STOPPED].max() > 0 for unit in site.units)
    lowest = min(unit.rows[:, sites.TRUE_SOC].min() for unit in site.units)
    found.fault(
        figures["empty_arrivals"] and lowest > 0.08 and not stopped, "an arrival at empty that never was"
    )


def _trust(found, figures, site):
    units = site.in_service
    if figures["trusted"]:
        # The verdict says so where it does not speak for an end.
        for side in (side for side, end in ((1, "full"), (-1, "empty")) if figures[f"{end}_arrivals"]):
            errors = [np.abs(unit.errors(side)) for unit in units]
            large = np.mean([np.mean(own > TRUSTED_WITH) if len(own) else 0 for own in errors])
            found.fault(large > 0.2, f"trusted, with errors of {np.round(errors[0], 2)}")
    elif figures["trusted"] is False:
        worst = max(
            np.abs(
                [*(unit.rows[:, sites.SOC] - unit.rows[:, sites.TRUE_SOC]), *unit.errors(1), *unit.errors(-1)]
            ).max()
            for unit in units
        )
        found.fault(
            worst < DISTRUSTED_WITH, f"distrusted, though never {worst:.3f} off: {figures['summary']}"
        )


def _units(found, figures, export):
    site, rows = export.site, figures["units"]
    if not rows:
        return found.covered.append(("units seen", False, ""))
    found.fault([row["name"] for row in rows] != export.names, f"units named {[row['name'] for row in rows]}")
    for index, (row, unit) in enumerate(zip(rows, site.units, strict=False)):
        found.check("unit's scale", _scale_range(row, export.volts), unit.scale_mwh, unit.scale_mwh)
        if row["dropouts"] is None:
            continue
        true_s = [site.dropout[1]] if site.dropout and site.dropout[0] == index else []
        # A dropout shows only if the others go on working.
        shows = true_s and np.abs(np.diff(site.column(sites.SOC)[unit.out])).sum() > 0.6
        found.fault(
            not bool(shows) <= len(row["dropouts"]) <= len(true_s),
            f"unit {row['name']} out at {true_s}: {row['dropouts']}",
        )
        for dropout, start_s in zip(row["dropouts"], true_s, strict=False):
            found.check("dropout", [at(text) for text in dropout["start_range"]], start_s)
    weakest = export.names[int(np.argmin([unit.scale_mwh for unit in site.units]))]
    found.fault(
        figures["weakest_is_clear"] and figures["weakest_unit"] != weakest, "the wrong unit as the weakest"
    )
    return None
