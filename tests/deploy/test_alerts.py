"""Each alert under `promtool test rules`: series that make it fire, and series that do not."""

import subprocess
from dataclasses import dataclass, replace

import pytest
import yaml

from controller.config.reserves import RESERVES
from controller.core.reserve.standing import State
from controller.daemon.alarms import ALARMS
from deploy.generate import RULES, alert_rules
from deploy.grafana.dashboard import FLEET
from deploy.grafana.queries import STATE_CODES
from tests.support import debian_tool

TARGET = {"job": "truesoc", "instance": "gateway:9310", "site": "north"}


@dataclass(frozen=True)
class Case:
    """Series are in promtool's notation, with one sample a minute."""

    minute: int
    fires: dict[str, str]
    quiet: list[dict[str, str]]
    labels: dict[str, str]
    also_fires: tuple[dict[str, str], ...] = ()


def case(minute, fires, *quiet, **labels):
    return Case(minute, fires, list(quiet), TARGET | labels)


def lasting(series, minutes, bad, good, *more_quiet, **labels):
    """It fires once the value has been bad for so long, and not a minute sooner."""
    sooner = {series: f"{good} {bad}x{minutes}"}
    return case(
        minutes, {series: f"{bad}x{minutes}"}, {series: f"{good}x{minutes}"}, sooner, *more_quiet, **labels
    )


def alarm(name, minutes, unless=()):
    series = f'truesoc_alarm{{alarm="{name}"}}'
    excused = ({series: f"1x{minutes}", excuse: f"1x{minutes}"} for excuse in unless)
    found = lasting(series, minutes, 1, 0, *excused, alarm=name)
    found.fires.update(dict.fromkeys(unless, f"0x{minutes}"))
    return found


def reserve_at_risk():
    found = alarm("reserve_at_risk", 2, unless=["truesoc_shadow", "truesoc_fcr_excused"])

    def beside(*names):
        return found.fires | dict.fromkeys(names, "1x2")

    def state(name):
        return f'truesoc_reserve_state{{product="fcr", state="{name}"}}'

    fcr, afrr = (f'truesoc_reserve_sold_watts{{product="{product}"}}' for product in ("fcr", "afrr_up"))
    owed = 'truesoc_reserve_owed_watts{product="fcr"}'
    quiet = [
        beside("truesoc_shadow", fcr) | {owed: "0x2"},
        beside("truesoc_fcr_excused", fcr, state("held")) | {afrr: "0x2", state("unknown"): "0x2"},
    ]
    no_excuse = (
        beside("truesoc_shadow", fcr, owed),
        *(beside("truesoc_fcr_excused", fcr, more) for more in (afrr, state("not_held"), state("unknown"))),
    )
    return replace(found, quiet=found.quiet + quiet, also_fires=no_excuse)


def not_delivered():
    """An alert state is when the grid needs the reserve most."""
    found = alarm("reserve_not_delivered", 0)
    return replace(found, also_fires=(found.fires | {"truesoc_fcr_excused": "1"},))


def paused():
    mode = 'truesoc_mode{mode="paused"}'
    found = lasting(mode, 60, 1, 0, {mode: "1x60", "truesoc_standing_by": "1x60"}, mode="paused")
    found.fires["truesoc_standing_by"] = "0x60"
    return found


def link(errors_per_minute, up):
    return {
        'truesoc_device_errors_total{operation="read"}': f"0+{errors_per_minute}x30",
        'truesoc_device_request_duration_seconds_count{operation="read"}': "0+60x30",
        "truesoc_device_up": f"{up}x30",
    }


def plans(**outcomes):
    return {f'truesoc_plans_total{{outcome="{name}"}}': values for name, values in outcomes.items()}


CASES = {
    "Down": lasting("up", 1, 0, 1),
    "NotScraped": Case(5, {}, [{"up": "0x5"}], {"job": "truesoc"}),
    "TickStopped": case(
        3,
        {"truesoc_info": "1x3", "truesoc_fcr_committed_watts": "0 stale"},
        {"truesoc_info": "1x3", "truesoc_fcr_committed_watts": "0x3"},
        {"truesoc_info": "1 stale", "truesoc_fcr_committed_watts": "0 stale"},
    ),
    "Restarting": case(
        4, {"process_start_time_seconds": "1 1 2 3 4"}, {"process_start_time_seconds": "1 1 2 2 2"}
    ),
    "ReserveAtRisk": reserve_at_risk(),
    "ReserveNotDelivered": not_delivered(),
    "AfrrSetpointLost": alarm("afrr_setpoint_lost", 1),
    "MarginExceeded": alarm("margin_exceeded", 0),
    "RecalibrationOverdue": alarm("recalibration_overdue", 60),
    "VisitFailed": alarm("visit_failed", 0),
    "CapacityLost": alarm("capacity_lost", 0),
    "DeviceDown": alarm("device_down", 1),
    "DeviceNotFollowing": alarm("device_not_following", 0),
    "DeviceUnavailable": alarm("device_unavailable", 1),
    "DeviceWriteFailing": alarm("device_write_failing", 1),
    "ReadingsDoubtful": alarm("readings_doubtful", 2),
    "FrequencyUnknown": alarm("frequency_unknown", 2),
    "ClockDoubtful": alarm("clock_doubtful", 2),
    "CellOutOfRange": alarm("cell_out_of_range", 1),
    "LimitImplausible": alarm("limit_implausible", 5),
    "RatingOverstated": alarm("rating_overstated", 0),
    "LinkUnreliable": case(30, link(6, up=1), link(1, up=1), link(60, up=0), operation="read"),
    "PlanStale": alarm("plan_stale", 5),
    "SolverFailing": case(
        180,
        plans(timeout="0x60 1x60 2x60", crashed="0x90 1x90"),
        plans(timeout="0x60 1x60 2x60", ok="0+1x180", incomplete="0+1x180"),
    ),
    "PricesStale": alarm("prices_stale", 15),
    "PriceSourceFailing": alarm("price_source_failing", 60),
    "PricesSynthetic": alarm("prices_synthetic", 0, unless=["truesoc_shadow"]),
    "GateMissed": alarm("gate_missed", 0),
    "AwardMissing": alarm("award_missing", 5),
    "AwardRefused": alarm("award_refused", 0),
    "BiddingHeld": alarm("bidding_held", 5),
    "BidCut": alarm("bid_cut", 0),
    "OrdersUnfilled": alarm("orders_unfilled", 0),
    "Undeliverable": alarm("undeliverable", 1),
    "CycleBudgetSpent": alarm("cycle_budget_spent", 15),
    "Paused": paused(),
    "StandingBy": lasting("truesoc_standing_by", 60, 1, 0),
    "StoreFailing": alarm("store_failing", 2),
    "StoreDamaged": alarm("store_damaged", 0),
    "RecordFailing": alarm("record_failing", 5),
    "OutboxFailing": alarm("outbox_failing", 2),
    "InboxFailing": alarm("inbox_failing", 5),
}


def scraped(series):
    name, _, own = series.removesuffix("}").partition("{")
    labels = [*(f'{key}="{value}"' for key, value in TARGET.items()), *filter(None, [own])]
    return f"{name}{{{', '.join(labels)}}}"


@pytest.mark.parametrize("rule", alert_rules(), ids=lambda rule: rule["alert"])
def test_an_alert_fires_when_it_should_and_only_then(tmp_path, rule):
    found = CASES[rule["alert"].removeprefix("Truesoc")]
    alert = {"exp_labels": found.labels | rule["labels"], "exp_annotations": rule["annotations"]}
    tests = [
        {
            "interval": "1m",
            "input_series": [{"series": scraped(name), "values": values} for name, values in series.items()],
            "alert_rule_test": [
                {"alertname": rule["alert"], "eval_time": f"{found.minute}m", "exp_alerts": alerts}
            ],
        }
        for alerts, inputs in [([alert], [found.fires, *found.also_fires]), ([], found.quiet)]
        for series in inputs
    ]
    (tmp_path / "cases.yml").write_text(yaml.safe_dump({"rule_files": [str(RULES)], "tests": tests}))
    result = promtool("test", "rules", tmp_path / "cases.yml")
    assert result.returncode == 0, result.stdout + result.stderr


@pytest.mark.parametrize(
    ("states", "at_risk", "wanted"),
    [
        ({}, 0, "none sold"),
        ({"fcr": "held", "afrr_up": "delivered"}, 0, "delivered"),
        ({"fcr": "delivered"}, 1, "at risk"),
        ({"fcr": "unknown", "afrr_up": "delivered"}, 0, "unknown"),
        ({"fcr": "not_held", "afrr_down": "not_delivered"}, 1, "not delivered"),
        (None, 0, None),
    ],
)
def test_the_fleet_shows_the_worst_state_and_none_for_a_stopped_tick(tmp_path, states, at_risk, wanted):
    series = {'truesoc_alarm{alarm="reserve_at_risk"}': at_risk} | {
        f'truesoc_reserve_state{{product="{product}", state="{state}"}}': int(states.get(product) == state)
        for product in (() if states is None else RESERVES)
        for state in State
    }
    (column,) = [column for column in FLEET if column.name == "Reserve"]
    samples = [{"labels": '{site="north"}', "value": STATE_CODES[wanted]}] if wanted else []
    test = {
        "interval": "1m",
        "input_series": [{"series": scraped(name), "values": str(value)} for name, value in series.items()],
        "promql_expr_test": [{"expr": column.query, "eval_time": "0m", "exp_samples": samples}],
    }
    (tmp_path / "cases.yml").write_text(yaml.safe_dump({"tests": [test]}))
    result = promtool("test", "rules", tmp_path / "cases.yml")
    assert result.returncode == 0, result.stdout + result.stderr


def test_every_alarm_has_an_alert():
    assert {f"Truesoc{name}" for name in CASES} == {rule["alert"] for rule in alert_rules()}
    assert {found.labels.get("alarm") for found in CASES.values()} - {None} == set(ALARMS)


def test_the_scrape_config_is_valid_and_loads_the_rules():
    result = promtool("check", "config", RULES.with_name("prometheus.yml"))
    assert result.returncode == 0, result.stdout + result.stderr
    assert f"{len(CASES)} rules found" in result.stdout


def promtool(*arguments):
    command = [debian_tool("promtool"), *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)
