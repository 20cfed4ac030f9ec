"""The Grafana dashboard. `python -m deploy.generate` writes it to truesoc.json.

It is in the classic format, which the SDK calls deprecated, because older Grafana servers read no other.
"""

from grafana_foundation_sdk.builders import stat
from grafana_foundation_sdk.builders.dashboard import Dashboard, DatasourceVariable, QueryVariable, Row
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import dashboard as model
from grafana_foundation_sdk.models.common import VisibilityMode

from controller.core.reserve.standing import State
from deploy.grafana.panels import (
    SOURCE,
    UNKNOWN,
    AnyPanel,
    Series,
    band,
    chart,
    colour,
    dashed,
    fleet_table,
    good_below,
    number,
    numbers,
    right_axis,
    thresholds,
    timeline,
    verdict,
    words,
)
from deploy.grafana.queries import (
    NO_VALUE,
    STATE_CODES,
    STATE_SHADES,
    count,
    gain,
    if_ever_sold,
    or_no_value,
    slowest,
    state_codes,
    time_in,
)

UID = "truesoc"
SITE_LINK = (
    f"/d/{UID}?" + "var-site=${__value.raw:percentencode}&${datasource:queryparam}&${__url_time_range}"
)
RATIO, WATTS, EUROS, SECONDS, WHEN = "percentunit", "watt", "currencyEUR", "s", "dateTimeFromNow"
WATT_HOURS = "watth"
STATES = words(dict(enumerate(STATE_SHADES)), STATE_SHADES)
UP = {**verdict(thresholds("red", (1, "green"))), "mappings": words({0: "down", 1: "up"})}
# Alarms outlive the tick, and states do not. So a stopped tick reads as unknown.
AT_RISK = (
    f'truesoc_alarm{{alarm="reserve_at_risk"}} * {STATE_CODES["at risk"]} and on (site) truesoc_reserve_state'
)


def learned(title: str, about: str, unit: str, query: str) -> AnyPanel:
    return number(title, about, unit, 4, or_no_value(query)).mappings(words({NO_VALUE: "not measured yet"}))


def time_spent(state: State, about: str) -> stat.Panel:
    title = state.replace("_", " ").capitalize()
    return numbers(title, f"{about} In the time shown.", SECONDS, 4, Series("{{product}}", time_in(state)))


# fmt: off
FLEET = [
    Series("Daemon", 'min by (site) (up{job="truesoc"})', UP),
    Series("Reserve", f"max by (site) ({state_codes()} or {AT_RISK})",
           {**verdict(thresholds(UNKNOWN)), "mappings": STATES}),
    Series("Alarms", "sum by (site) (truesoc_alarm)", verdict(good_below(1, "orange"))),
    Series("Device", "min by (site) (truesoc_device_up)", UP),
    Series("Control", "max by (site) (truesoc_shadow * 2 + truesoc_standing_by)",
           {"mappings": words({0: "live", 1: "standing by", 2: "shadow", 3: "shadow"})}),
    Series("FCR sold", "max by (site) (truesoc_fcr_committed_watts)", {"unit": WATTS}),
    Series("SOC", "max by (site) (truesoc_soc_estimated_ratio)", {"unit": RATIO, "decimals": 1}),
    Series("Discharge margin", "max by (site) (truesoc_soc_discharge_margin_ratio)", {"unit": RATIO, "decimals": 1}),
    Series("Charge margin", "max by (site) (truesoc_soc_charge_margin_ratio)", {"unit": RATIO, "decimals": 1}),
    Series("Power", "max by (site) (truesoc_power_watts)", {"unit": WATTS}),
    Series("Net revenue", "sum by (site) (delta(truesoc_net_revenue_euros[$__range]))", {"unit": EUROS}),
]

ROWS: dict[str, list[AnyPanel]] = {
    "Fleet": [
        fleet_table("All sites", "Now, with the revenue over the time shown. A site's name opens it below.",
                    SITE_LINK, FLEET),
    ],
    "Compliance": [
        time_spent(State.DELIVERED, "The measured power answered a call."),
        time_spent(State.HELD, "Energy and power were there, and too little was called to prove more."),
        time_spent(State.NOT_DELIVERED, "The measured power did not answer a call.").thresholds(good_below(1, "red")),
        time_spent(State.NOT_HELD, "Energy or power was lacking.").thresholds(good_below(1, "red")),
        time_spent(State.UNKNOWN, "Nothing could be checked.").thresholds(good_below(1, UNKNOWN)),
        number("Pay forfeited", "For reserve that was not held, not delivered or unknown, in the time shown.",
               EUROS, 4, gain("truesoc_forfeited_euros"))
        .thresholds(good_below(1, "orange")),
        timeline("State of each reserve", "The worst state at each time. A gap is unknown: the daemon was away.", 24,
                 UNKNOWN, Series("{{product}}", if_ever_sold(
                     f"max by (product) ({state_codes('max_over_time({}[$__rate_interval])')})")))
        .mappings(STATES).show_value(VisibilityMode.AUTO).no_value("unknown"),
        chart("Sold and called", "A call is positive for discharge.", WATTS, 12,
              Series("{{product}} sold", if_ever_sold("truesoc_reserve_sold_watts"), {"custom.fillOpacity": 15}),
              Series("{{product}} called", if_ever_sold("truesoc_reserve_called_watts"))),
        chart("Spare reserve", "What the worst SOC within the margins can deliver, less what is sold. "
              "Below zero the reserve is at risk.", WATTS, 12,
              Series("{{product}}", if_ever_sold("truesoc_reserve_deliverable_watts - truesoc_reserve_sold_watts")))
        .axis_soft_min(0),
        timeline("Alarms", "Empty while all is well.", 12, "red",
                 Series("{{alarm}}", "max_over_time(truesoc_alarm[$__rate_interval]) == 1")),
        timeline("Mode", "The operating mode.", 12, "blue", Series("{{mode}}", "truesoc_mode == 1")),
    ],
    "FCR": [
        number("FCR sold", "For now. A bid with no result yet counts.", WATTS, 4, "truesoc_fcr_committed_watts"),
        number("Spare FCR", "What the worst SOC within the margins can deliver, less what is sold.", WATTS, 4,
               "truesoc_fcr_worst_case_deliverable_watts - truesoc_fcr_committed_watts")
        .thresholds(thresholds("red", (0, "green"))),
        number("Short, worst case", "How long the worst SOC within the margins fell short, in the time shown.",
               SECONDS, 4, gain("truesoc_fcr_worst_case_shortfall_seconds_total"))
        .thresholds(good_below(1, "orange")),
        number("Short, as reported", "How long the reported SOC fell short, in the time shown.",
               SECONDS, 4, gain("truesoc_fcr_reported_shortfall_seconds_total"))
        .thresholds(good_below(1, "red")),
        number("Reserve mode", "How far FCR has changed to reserve mode.", RATIO, 4,
               or_no_value("truesoc_fcr_reserve_mode_ratio"))
        .mappings(words({NO_VALUE: "switched off"})),
        number("Excused", "How long the grid was in alert state or its recovery, in the time shown.",
               SECONDS, 4, gain("truesoc_fcr_excused_seconds_total")),
        chart("FCR sold and deliverable", "It is there while the worst case is at or above what is sold.", WATTS, 12,
              Series("sold", "truesoc_fcr_committed_watts", {**colour("blue"), "custom.fillOpacity": 15}),
              Series("headroom in the device", "truesoc_fcr_headroom_watts", dashed("purple")),
              Series("deliverable, worst case", "truesoc_fcr_worst_case_deliverable_watts", colour("green")),
              Series("deliverable, as reported", "truesoc_fcr_reported_deliverable_watts", dashed("green"))),
        chart("Distance to the edge of the reserve window", "Below zero the SOC is outside.", RATIO, 12,
              Series("worst case", "truesoc_fcr_worst_case_distance_ratio", colour("green")),
              Series("as reported", "truesoc_fcr_reported_distance_ratio", dashed("green")))
        .axis_soft_min(0),
    ],
    "SOC": [
        chart("SOC, margins and reserve window", "The band should stay between the dashed lines.", RATIO, 16,
              Series("charge margin", "truesoc_soc_estimated_ratio + truesoc_soc_charge_margin_ratio",
                     band("blue", down_to="discharge margin")),
              Series("discharge margin", "truesoc_soc_estimated_ratio - truesoc_soc_discharge_margin_ratio",
                     {**colour("blue"), "custom.lineWidth": 0}),
              Series("estimated", "truesoc_soc_estimated_ratio", {**colour("blue"), "custom.lineWidth": 2}),
              Series("reported", "truesoc_soc_reported_ratio", colour("gray")),
              Series("window high", "truesoc_fcr_window_high_ratio", dashed("red")),
              Series("window low", "truesoc_fcr_window_low_ratio", dashed("red")),
              Series("true (emulator)", "truesoc_emulator_true_soc_ratio", colour("orange")))
        .min(0).max(1),
        chart("Error of the BMS", "True minus reported SOC. The band is what the margin covers.", RATIO, 8,
              Series("margin above", "truesoc_soc_centre_ratio + truesoc_soc_margin_ratio",
                     band("blue", down_to="margin below")),
              Series("margin below", "truesoc_soc_centre_ratio - truesoc_soc_margin_ratio",
                     {**colour("blue"), "custom.lineWidth": 0}),
              Series("estimated", "truesoc_soc_estimated_error_ratio", colour("blue")),
              Series("at the last recalibration", "truesoc_recalibration_error_ratio", dashed("purple")),
              Series("true (emulator)", "truesoc_emulator_soc_error_ratio", colour("orange"))),
        number("Last recalibration", "When it ended.", WHEN, 6,
               or_no_value("truesoc_recalibration_last_timestamp_seconds * 1000"))
        .mappings(words({NO_VALUE: "none yet"})),
        number("Next recalibration", "As the plan foresees it.", WHEN, 6,
               or_no_value("truesoc_recalibration_next_timestamp_seconds * 1000"))
        .mappings(words({NO_VALUE: "none planned"})),
        number("Covered", "Recalibrations whose error lay within the margin, since the first start.", "none", 6,
               'truesoc_recalibrations_total{result="covered"}'),
        number("Exceeded", "Recalibrations whose error lay outside it.", "none", 6,
               'truesoc_recalibrations_total{result="exceeded"}')
        .thresholds(good_below(1, "orange")),
    ],
    "Battery": [
        learned("Usable energy", "Between physically full and empty.", WATT_HOURS,
                "truesoc_usable_energy_joules / 3600"),
        learned("Round-trip efficiency", "Without the idle loss.", RATIO, "truesoc_round_trip_efficiency_ratio"),
        learned("Idle loss", "What time alone takes from the battery.", WATTS, "truesoc_idle_loss_watts"),
        learned("Taper at full", "This near to full, the power no longer carries the largest reserve.", RATIO,
                'truesoc_taper_ratio{direction="charge"}'),
        learned("Taper at empty", "This near to empty, the power no longer carries the largest reserve.", RATIO,
                'truesoc_taper_ratio{direction="discharge"}'),
        number("Cycles left", "Of the warranty's budget for the rolling period.", "none", 4,
               or_no_value("clamp_min(truesoc_period_cycles_budget - truesoc_period_cycles, 0)"))
        .decimals(2).mappings(words({NO_VALUE: "no budget"}))
        .thresholds(thresholds("text", (0, "red"), (0.005, "green"))),
        chart("Usable energy over time", "It shows once the battery has been both full and empty.", WATT_HOURS, 8,
              Series("at most", "(truesoc_usable_energy_joules + truesoc_usable_energy_margin_joules) / 3600",
                     band("blue", down_to="at least")),
              Series("at least", "(truesoc_usable_energy_joules - truesoc_usable_energy_margin_joules) / 3600",
                     {**colour("blue"), "custom.lineWidth": 0}),
              Series("measured", "truesoc_usable_energy_joules / 3600", colour("blue")),
              Series("configured", "truesoc_rated_energy_joules / 3600", dashed("gray"))),
        chart("Cycles", "In the warranty's rolling period, activation included.", "none", 8,
              Series("cycles", "truesoc_period_cycles", {**colour("blue"), "custom.fillOpacity": 15}),
              Series("budget", "truesoc_period_cycles_budget", dashed("red")))
        .min(0),
        chart("Cell voltages", "Empty if the device does not show them.", "volt", 8,
              Series("{{cell}}", "truesoc_cell_voltage_volts"))
        .decimals(3),
    ],
    "Power": [
        chart("Power", "Positive is discharge. What is measured includes the activation of reserves.", WATTS, 16,
              Series("measured", "truesoc_power_watts", {**colour("blue"), "custom.fillOpacity": 15}),
              Series("setpoint", "truesoc_setpoint_watts", colour("orange")),
              Series("discharge limit", 'truesoc_power_limit_watts{direction="discharge"}', dashed("gray")),
              Series("charge limit", '-truesoc_power_limit_watts{direction="charge"}', dashed("gray"))),
        chart("Grid frequency", "Empty if the device does not measure it.", "hertz", 8,
              Series("frequency", "truesoc_grid_frequency_hertz"))
        .decimals(3),
    ],
    "Bids": [
        numbers("Next gates", "When they close.", WHEN, 9,
                Series("{{market}}", "truesoc_next_gate_timestamp_seconds * 1000"))
        .no_value("none"),
        number("Positions", "The trader's own, whose delivery is not over.", "none", 5, "sum(truesoc_positions)"),
        number("Waiting for a result", "Bids that count as awarded until the trader answers.", "none", 5,
               'sum(truesoc_bids{status="pending"})'),
        number("Messages refused", "Awards and positions from the trader, in the time shown.", "none", 5,
               "increase(truesoc_awards_refused_total[$__range])")
        .decimals(0).thresholds(good_below(0.5, "orange")),
        chart("Traded power", "Positive is sold.", WATTS, 8, Series("{{market}}", "truesoc_traded_watts")),
        chart("Open bids", "Those whose delivery is not over.", "none", 8,
              Series("{{status}}", "sum by (status) (truesoc_bids)")),
        chart("Prices", "For delivery at the time.", "suffix: €/MWh", 8,
              Series("day-ahead", 'truesoc_price_euros_per_joule{market="day_ahead"} * 3.6e9'),
              Series("{{market}}", 'truesoc_price_euros_per_joule{market!="day_ahead"} * 3.6e9',
                     right_axis("suffix: €/MW/h"))),
    ],
    "Revenue": [
        number("Net revenue", "After wear, in the time shown. An estimate, not an invoice.", EUROS, 8,
               "delta(truesoc_net_revenue_euros[$__range])"),
        number("Net revenue in all", "Since the first start, or since going live.", EUROS, 8,
               "truesoc_net_revenue_euros"),
        number("Left out", "Time with no price, award or reading to settle on, in the time shown.", SECONDS, 8,
               gain("truesoc_revenue_unsettled_seconds_total")),
        chart("Revenue of the past day", "Each point covers the 24 hours before it.", EUROS, 24,
              Series("{{market}}", "delta(truesoc_revenue_euros[1d]) "
                     'and (truesoc_revenue_euros != 0 or truesoc_revenue_euros{market="day_ahead"})'),
              Series("wear", "-delta(truesoc_degradation_euros[1d])"),
              Series("net", "delta(truesoc_net_revenue_euros[1d])", {**colour("text"), "custom.lineWidth": 2})),
    ],
    "Solver": [
        chart("Planning", "A plan is made at least once an hour.", SECONDS, 8,
              Series("time to plan", "truesoc_plan_last_seconds"),
              Series("age of the plan", "truesoc_plan_age_seconds", right_axis(SECONDS))),
        chart("Plans in the past hour", "By how they ended.", "none", 8,
              Series("{{outcome}}", "round(increase(truesoc_plans_total[1h]))")),
        chart("Memory and store", "None of them should keep growing.", "bytes", 8,
              Series("{{process}}", "truesoc_resident_memory_bytes"),
              Series("store", "truesoc_store_size_bytes")),
    ],
    "Link": [
        chart("Failed requests", "The share of reads and writes.", RATIO, 8,
              Series("{{operation}}", f"{count('truesoc_device_errors_total')}"
                     f" / clamp_min({count('truesoc_device_request_duration_seconds_count')}, 1)"))
        .min(0).axis_soft_max(0.05),
        chart("Delays", "The 99th percentile.", SECONDS, 8,
              Series("{{operation}}", slowest("truesoc_device_request_duration_seconds")),
              Series("start of the tick", slowest("truesoc_tick_lateness_seconds"))),
        chart("Disturbances", "All should be zero.", "none", 8,
              Series("new connections", count("truesoc_device_connections_total")),
              Series("skipped ticks", count("truesoc_ticks_skipped_total")),
              Series("ignored SOC samples", count("truesoc_soc_ignored_samples_total")),
              Series("ticks lost from the record", count("truesoc_record_lost_ticks_total")))
        .min(0).axis_soft_max(1),
    ],
}
# fmt: on


def render() -> str:
    source = DatasourceVariable("datasource").label("Prometheus").type("prometheus")
    # From `up`, so that a site that is down can still be chosen.
    site = (
        QueryVariable("site")
        .label("Site")
        .datasource(SOURCE)
        .query('label_values(up{job="truesoc"}, site)')
        .refresh(model.VariableRefresh.ON_TIME_RANGE_CHANGED)
        .sort(model.VariableSort.ALPHABETICAL_ASC)
    )
    board = (
        Dashboard("truesoc")
        .uid(UID)
        .tags(["truesoc"])
        .time("now-24h", "now")
        .refresh("1m")
        .tooltip(model.DashboardCursorSync.CROSSHAIR)
        .with_variable(source.current(model.VariableOption(text="truesoc", value="truesoc-prometheus")))
        .with_variable(site)
    )
    for title, panels in ROWS.items():
        board.with_row(Row(title if title == "Fleet" else f"{title}: $site"))
        for panel in panels:
            board.with_panel(panel)
    built = board.build()
    for position, placed in enumerate(built.panels or [], 1):
        placed.id_val = position
    return JSONEncoder(sort_keys=True, indent=1).encode(built) + "\n"
