"""The SOC, its margins, and the recalibrations that they are learned from."""

from collections.abc import Mapping
from dataclasses import asdict

from controller.availability.direction import SIDES
from controller.core.core import Core
from controller.daemon.tick import Daemon
from controller.daemon.web.topics.metric import JOULES, WATTS, Json, Metric, field_of
from controller.margins.estimation.excursion import Recalibration
from controller.times import HOUR_S, iso


def status(daemon: Daemon) -> Json:
    return {
        "soc": _soc(daemon.core),
        "learned": asdict(daemon.core.learning.findings),
        "recalibration": _recalibrations(daemon.core),
    }


def recalibration(found: Recalibration) -> Json:
    return {
        "time": iso(found.at_s),
        "side": SIDES[found.side],
        "complete": found.complete,
        "error": found.error,
        "centre": found.centre,
        "margin": found.margin,
        "covered": bool(found.covered),
    }


def _soc(core: Core) -> Json:
    return {
        "reported": core.snapshot.soc,
        "estimated": field_of(core.learning.soc_range, "estimated"),
        "centre": core.learning.policy.centre,
        "margin": core.learning.policy.margin,
        "discharge_margin": field_of(core.learning.soc_range, "discharge_margin"),
        "charge_margin": field_of(core.learning.soc_range, "charge_margin"),
        "estimated_error": core.learning.estimator.error,
    }


def _recalibrations(core: Core) -> Json:
    state, visit = core.learning.estimator.state, core.next_visit
    return {
        "last": state.last_recalibration and recalibration(state.last_recalibration),
        "next": visit and {"time": iso(visit[0]), "side": SIDES[visit[1]]},
        "covered": int(state.covered),
        "exceeded": int(state.exceeded),
    }


def _drift(d: Daemon) -> Mapping[str, float]:
    belief = d.core.learning.estimator.belief
    return {"throughput": belief.drift(1, 0), "time": belief.drift(0, 1)}


# fmt: off
METRICS: dict[str, list[Metric]] = {
    "SOC": [
        Metric("soc_reported_ratio", "The SOC that the BMS reports.", lambda d: d.core.snapshot.soc, live=True),
        Metric("soc_estimated_ratio", "The estimate of the true SOC: the reported SOC plus the centre.",
               lambda d: field_of(d.core.learning.soc_range, "estimated"), live=True),
        Metric("soc_centre_ratio", "How far the policy's estimate lies from the reported SOC.",
               lambda d: d.core.learning.policy.centre),
        Metric("soc_margin_ratio", "How far the true SOC may lie from that estimate.",
               lambda d: d.core.learning.policy.margin),
        Metric("soc_discharge_margin_ratio", "What is held back below the estimate: doubt, lost capacity and taper.",
               lambda d: field_of(d.core.learning.soc_range, "discharge_margin"), live=True),
        Metric("soc_charge_margin_ratio", "What is held back above it.",
               lambda d: field_of(d.core.learning.soc_range, "charge_margin"), live=True),
        Metric("soc_estimated_error_ratio", "The estimate of true minus reported SOC, under every policy.",
               lambda d: d.core.learning.estimator.error),
        Metric("soc_estimated_drift_ratio_per_second",
               "How fast that error grows: with `throughput` at rated power, and with `time` alone.",
               _drift, ("cause",), scale=1 / HOUR_S),
        Metric("soc_ignored_samples_total", "Single SOC samples that power could not explain.",
               lambda d: d.core.sensing.validator.ignored_samples),
    ],
    "Capacity": [
        Metric("usable_energy_joules", "The energy between physically full and empty, once both have been reached.",
               lambda d: d.core.learning.findings.usable_mwh, scale=JOULES),
        Metric("usable_energy_margin_joules", "How far that may be wrong.",
               lambda d: d.core.learning.findings.usable_margin_mwh, scale=JOULES),
        Metric("round_trip_efficiency_ratio", "As learned from the meter and the SOC, without the idle loss.",
               lambda d: d.core.learning.findings.round_trip_efficiency),
        Metric("idle_loss_watts", "What time alone takes from the battery, as learned.",
               lambda d: d.core.learning.findings.idle_loss_mw, scale=WATTS),
        Metric("taper_ratio", "So near to an end, the power no longer carries the largest reserve.",
               lambda d: {"charge": d.core.learning.findings.charge_taper_soc,
                          "discharge": d.core.learning.findings.discharge_taper_soc},
               ("direction",)),
        Metric("cell_voltage_volts", "The highest and the lowest cell voltage, where the device shows them.",
               lambda d: {"max": d.core.snapshot.cell_max_v, "min": d.core.snapshot.cell_min_v}, ("cell",), live=True),
        Metric("soh_ratio", "The state of health that the BMS reports.", lambda d: d.core.snapshot.soh, live=True),
    ],
    "Recalibration": [
        Metric("recalibrations_total", "Recalibrations, by whether the margin had covered the error they revealed.",
               lambda d: {"covered": d.core.learning.estimator.state.covered,
                          "exceeded": d.core.learning.estimator.state.exceeded},
               ("result",)),
        Metric("recalibration_error_ratio", "True minus reported SOC, as the last recalibration revealed it.",
               lambda d: field_of(d.core.learning.estimator.state.last_recalibration, "error")),
        Metric("recalibration_centre_ratio", "The centre just before it.",
               lambda d: field_of(d.core.learning.estimator.state.last_recalibration, "centre")),
        Metric("recalibration_margin_ratio", "The margin just before it.",
               lambda d: field_of(d.core.learning.estimator.state.last_recalibration, "margin")),
        Metric("recalibration_covered", "1 if that error lay inside the margin.",
               lambda d: field_of(d.core.learning.estimator.state.last_recalibration, "covered")),
        Metric("recalibration_last_timestamp_seconds", "When the last recalibration ended.",
               lambda d: field_of(d.core.learning.estimator.state.last_recalibration, "at_s")),
        Metric("recalibration_next_timestamp_seconds", "When the plan foresees the next, if it does.",
               lambda d: (d.core.next_visit or [None])[0]),
        Metric("recalibration_failed_visits", "Planned visits in a row that the device did not confirm.",
               lambda d: d.core.learning.estimator.state.visits.failed),
    ],
}
# fmt: on
