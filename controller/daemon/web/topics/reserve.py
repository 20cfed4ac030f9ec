"""The reserve that is sold, and whether it is there."""

from controller.core.reserve.compliance import View
from controller.core.reserve.standing import Shortfall
from controller.daemon.tick import Daemon
from controller.daemon.web.topics.metric import JOULES, WATTS, Json, Metric, field_of


def status(daemon: Daemon) -> Json:
    return {
        "fcr": _fcr(daemon),
    }


def _fcr(daemon: Daemon) -> Json:
    core, command, totals = daemon.core, daemon.device.in_force, daemon.core.memory.compliance
    reported, worst_case = core.views(core.committed_mw) or (None, None)
    window_low, window_high = core.site.window(core.committed_mw)
    return {
        "committed_mw": core.committed_mw,
        "headroom_mw": command and command.fcr_mw,
        "window_low": window_low,
        "window_high": window_high,
        "alert_state": core.compliance.alert.active,
        "excused": core.compliance.alert.excused,
        "committed_seconds": totals.committed_seconds,
        "unknown_seconds": totals.unknown_seconds,
        "excused_seconds": totals.excused_seconds,
        "reported": _view(reported, totals.reported),
        "worst_case": _view(worst_case, totals.worst_case),
    }


def _view(view: View | None, total: Shortfall) -> Json:
    return {
        "deliverable_mw": view and view.deliverable_mw,
        "distance_soc": view and view.distance_soc,
        "short": view and bool(view.short),
        "shortfall_seconds": total.seconds,
        "shortfall_mwh": total.energy_mwh,
    }


def _compliance(prefix: str, basis: str, index: int) -> list[Metric]:
    def view(d: Daemon) -> View | None:
        views = d.core.views(d.core.committed_mw)
        return views[index] if views else None

    def total(d: Daemon) -> Shortfall:
        return (d.core.memory.compliance.reported, d.core.memory.compliance.worst_case)[index]

    # fmt: off
    return [
        Metric(f"{prefix}_deliverable_watts", f"The largest reserve that energy and power allow, {basis}.",
               lambda d: field_of(view(d), "deliverable_mw"), scale=WATTS, live=True),
        Metric(f"{prefix}_distance_ratio", f"SOC to the nearer edge of the FCR window, {basis}. Negative outside.",
               lambda d: field_of(view(d), "distance_soc"), live=True),
        Metric(f"{prefix}_missing_joules", f"Energy, or room for it, that the reserve lacks now, {basis}.",
               lambda d: field_of(view(d), "shortfall_mwh"), scale=JOULES, live=True),
        Metric(f"{prefix}_shortfall_seconds_total", f"Time in which the reserve was short, {basis}.",
               lambda d: total(d).seconds),
        Metric(f"{prefix}_shortfall_joules_total", f"The missing energy, {basis}. Each hour adds its mean.",
               lambda d: total(d).energy_mwh, scale=JOULES),
    ]
    # fmt: on


# fmt: off
METRICS: dict[str, list[Metric]] = {
    "Reserve": [
        Metric("fcr_committed_watts", "FCR sold for now. A bid with no result yet counts.",
               lambda d: d.core.committed_mw, scale=WATTS, live=True),
        Metric("fcr_headroom_watts", "The FCR headroom that the device last took.",
               lambda d: field_of(d.device.in_force, "fcr_mw"), scale=WATTS, live=True),
        Metric("fcr_window_low_ratio", "The lowest true SOC that sustains the reserve sold.",
               lambda d: d.core.site.window(d.core.committed_mw)[0], live=True),
        Metric("fcr_window_high_ratio", "The highest true SOC that sustains the reserve sold.",
               lambda d: d.core.site.window(d.core.committed_mw)[1], live=True),
        *_compliance("fcr_reported", "taking the BMS at its word", 0),
        *_compliance("fcr_worst_case", "at the worst SOC within the margin", 1),
        Metric("fcr_committed_seconds_total", "Time with FCR sold.",
               lambda d: d.core.memory.compliance.committed_seconds),
        Metric("fcr_unknown_seconds_total", "The part of it with no trusted SOC.",
               lambda d: d.core.memory.compliance.unknown_seconds),
        Metric("fcr_excused_seconds_total", "The part of it in alert state or its recovery.",
               lambda d: d.core.memory.compliance.excused_seconds),
        Metric("fcr_alert_state", "1 while the grid is in alert state.",
               lambda d: d.core.compliance.alert.active, live=True),
        Metric("fcr_excused", "1 in alert state and its recovery, when the FCR window may be left.",
               lambda d: d.core.compliance.alert.excused, live=True),
    ],
}
# fmt: on
