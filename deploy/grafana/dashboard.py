"""The Grafana dashboard. `python -m deploy.generate` writes it to truesoc.json.

It is in the classic format, which the SDK calls deprecated, because older Grafana servers read no other.
"""

from grafana_foundation_sdk.builders.dashboard import Dashboard, DatasourceVariable, QueryVariable, Row
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import dashboard as model

from deploy.grafana.panels import (
    SOURCE,
    AnyPanel,
    Series,
    band,
    chart,
    colour,
    dashed,
    fleet_table,
    number,
    right_axis,
    thresholds,
    timeline,
    verdict,
    words,
)

UID = "truesoc"
SITE_LINK = (
    f"/d/{UID}?" + "var-site=${__value.raw:percentencode}&${datasource:queryparam}&${__url_time_range}"
)
RATIO, WATTS, EUROS, SECONDS, WHEN = "percentunit", "watt", "currencyEUR", "s", "dateTimeFromNow"


def gain(metric: str) -> str:
    """Totals come back from the store, after a crash a little lower. `increase` would take that for a reset."""
    return f"clamp_min(delta({metric}[$__range]), 0)"


def count(metric: str) -> str:
    return f"increase({metric}[$__rate_interval])"


def slowest(histogram: str) -> str:
    return f"histogram_quantile(0.99, rate({histogram}_bucket[$__rate_interval]))"


def time_or_zero(metric: str) -> str:
    """Grafana counts milliseconds. Zero tells a daemon with no such time from one that is down."""
    return f"{metric} * 1000 or on (site) truesoc_info * 0"


# fmt: off
FLEET = [
    Series("Daemon", 'min by (site) (up{job="truesoc"})',
           {**verdict("red", (1, "green")), "mappings": words({0: "down", 1: "up"})}),
    Series("Reserve", 'max by (site) (truesoc_alarm{alarm="reserve_at_risk"})',
           {**verdict("green", (1, "red")), "mappings": words({0: "ok", 1: "at risk"})}),
    Series("Alarms", "sum by (site) (truesoc_alarm)", verdict("green", (1, "orange"))),
    Series("Device", "min by (site) (truesoc_device_up)",
           {**verdict("red", (1, "green")), "mappings": words({0: "down", 1: "up"})}),
    Series("Control", "max by (site) (truesoc_shadow)", {"mappings": words({0: "live", 1: "shadow"})}),
    Series("FCR sold", "max by (site) (truesoc_fcr_committed_watts)", {"unit": WATTS}),
    Series("SOC", "max by (site) (truesoc_soc_estimated_ratio)", {"unit": RATIO, "decimals": 1}),
    Series("Margin", "max by (site) (truesoc_soc_margin_ratio)", {"unit": RATIO, "decimals": 1}),
    Series("Power", "max by (site) (truesoc_power_watts)", {"unit": WATTS}),
    Series("Net revenue", "sum by (site) (delta(truesoc_net_revenue_euros[$__range]))", {"unit": EUROS}),
]

ROWS: dict[str, list[AnyPanel]] = {
    "Fleet": [
        fleet_table("All sites", "Now, with the revenue over the time shown. A site's name opens it below.",
                    SITE_LINK, FLEET),
    ],
    "Compliance": [
        number("FCR sold", "For now. A bid with no result yet counts.", WATTS, 4, "truesoc_fcr_committed_watts"),
        number("Spare reserve", "What the worst SOC within the margin can deliver, less what is sold.", WATTS, 4,
               "truesoc_fcr_worst_case_deliverable_watts - truesoc_fcr_committed_watts")
        .thresholds(thresholds("red", (0, "green"))),
        number("Short, worst case", "How long the worst SOC within the margin fell short, in the time shown.",
               SECONDS, 4, gain("truesoc_fcr_worst_case_shortfall_seconds_total"))
        .thresholds(thresholds("green", (1, "orange"))),
        number("Short, as reported", "How long the reported SOC fell short, in the time shown.",
               SECONDS, 4, gain("truesoc_fcr_reported_shortfall_seconds_total"))
        .thresholds(thresholds("green", (1, "red"))),
        number("Unknown", "How long FCR was sold with no trusted SOC, in the time shown.",
               SECONDS, 4, gain("truesoc_fcr_unknown_seconds_total"))
        .thresholds(thresholds("green", (60, "orange"))),
        number("Excused", "How long the grid was in alert state or its recovery, in the time shown.",
               SECONDS, 4, gain("truesoc_fcr_excused_seconds_total")),
        chart("Reserve", "The reserve is there while the worst case is at or above what is sold.", WATTS, 12,
              Series("sold", "truesoc_fcr_committed_watts", {**colour("blue"), "custom.fillOpacity": 15}),
              Series("headroom in the device", "truesoc_fcr_headroom_watts", dashed("purple")),
              Series("deliverable, worst case", "truesoc_fcr_worst_case_deliverable_watts", colour("green")),
              Series("deliverable, as reported", "truesoc_fcr_reported_deliverable_watts", dashed("green"))),
        chart("Distance to the edge of the FCR window", "Below zero the SOC is outside.", RATIO, 12,
              Series("worst case", "truesoc_fcr_worst_case_distance_ratio", colour("green")),
              Series("as reported", "truesoc_fcr_reported_distance_ratio", dashed("green")))
        .axis_soft_min(0),
        timeline("Alarms", "Empty while all is well.", 12, "red",
                 Series("{{alarm}}", "max_over_time(truesoc_alarm[$__rate_interval]) == 1")),
        timeline("Mode", "The operating mode.", 12, "blue", Series("{{mode}}", "truesoc_mode == 1")),
    ],
    "SOC": [
        chart("SOC, margin and FCR window", "The band should stay between the dashed lines.", RATIO, 16,
              Series("margin above", "truesoc_soc_estimated_ratio + truesoc_soc_margin_ratio",
                     band("blue", down_to="margin below")),
              Series("margin below", "truesoc_soc_estimated_ratio - truesoc_soc_margin_ratio",
                     {**colour("blue"), "custom.lineWidth": 0}),
              Series("reported", "truesoc_soc_reported_ratio", {**colour("blue"), "custom.lineWidth": 2}),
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
               time_or_zero("truesoc_recalibration_last_timestamp_seconds"))
        .mappings(words({0: "none yet"})),
        number("Next recalibration", "As the plan foresees it.", WHEN, 6,
               time_or_zero("truesoc_recalibration_next_timestamp_seconds"))
        .mappings(words({0: "none planned"})),
        number("Covered", "Recalibrations whose error lay within the margin, since the first start.", "none", 6,
               'truesoc_recalibrations_total{result="covered"}'),
        number("Exceeded", "Recalibrations whose error lay outside it.", "none", 6,
               'truesoc_recalibrations_total{result="exceeded"}')
        .thresholds(thresholds("green", (1, "orange"))),
    ],
    "Power": [
        chart("Power", "Positive is discharge. What is measured includes FCR activation.", WATTS, 16,
              Series("measured", "truesoc_power_watts", {**colour("blue"), "custom.fillOpacity": 15}),
              Series("setpoint", "truesoc_setpoint_watts", colour("orange")),
              Series("discharge limit", 'truesoc_power_limit_watts{direction="discharge"}', dashed("gray")),
              Series("charge limit", '-truesoc_power_limit_watts{direction="charge"}', dashed("gray"))),
        chart("Grid frequency", "Empty if the device does not measure it.", "hertz", 8,
              Series("frequency", "truesoc_grid_frequency_hertz"))
        .decimals(3),
    ],
    "Bids": [
        number("Next FCR gate", "When it closes.", WHEN, 6, 'truesoc_next_gate_timestamp_seconds{market="fcr"} * 1000')
        .no_value("none"),
        number("Next day-ahead gate", "When it closes.", WHEN, 6,
               'truesoc_next_gate_timestamp_seconds{market="day_ahead"} * 1000')
        .no_value("none"),
        number("Waiting for a result", "Bids that count as awarded until the trader answers.", "none", 6,
               'sum(truesoc_bids{status="pending"})'),
        number("Awards refused", "Messages from the trader, in the time shown.", "none", 6,
               "increase(truesoc_awards_refused_total[$__range])")
        .decimals(0).thresholds(thresholds("green", (0.5, "orange"))),
        chart("Traded power", "Positive is sold.", WATTS, 8, Series("{{market}}", "truesoc_traded_watts")),
        chart("Open bids", "Those whose delivery is not over.", "none", 8,
              Series("{{status}}", "sum by (status) (truesoc_bids)")),
        chart("Prices", "For delivery at the time.", "suffix: €/MWh", 8,
              Series("day-ahead", 'truesoc_price_euros_per_joule{market="day_ahead"} * 3.6e9'),
              Series("FCR", 'truesoc_price_euros_per_joule{market="fcr"} * 3.6e9', right_axis("suffix: €/MW/h"))),
    ],
    "Revenue": [
        number("Net revenue", "After wear, in the time shown. An estimate, not an invoice.", EUROS, 8,
               "delta(truesoc_net_revenue_euros[$__range])"),
        number("Net revenue in all", "Since the first start, or since going live.", EUROS, 8,
               "truesoc_net_revenue_euros"),
        number("Left out", "Time with no price, award or reading to settle on, in the time shown.", SECONDS, 8,
               gain("truesoc_revenue_unsettled_seconds_total")),
        chart("Revenue of the past day", "Each point covers the 24 hours before it.", EUROS, 24,
              Series("{{market}}", "delta(truesoc_revenue_euros[1d])"),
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
              Series("ignored SOC samples", count("truesoc_soc_ignored_samples_total")))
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
