"""The rehearsal as the manual sets it up: emulator, daemon and Prometheus, from the shipped files."""

import contextlib
import json
import math
import re
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from urllib.parse import urlencode
from urllib.request import ProxyHandler, build_opener

import pytest
import yaml

from controller.availability.direction import HIGH
from controller.core.memory import Memory
from controller.daemon.store.database import Changes, Store
from controller.margins.estimation.capacity import CapacityState
from controller.margins.estimation.estimator import EstimatorState
from controller.margins.estimation.excursion import Recalibration
from controller.margins.paper import AdaptiveState
from deploy.generate import DASHBOARD, DEPLOY, RULES
from tests.support import debian_tool, free_port

BOARD = json.loads(DASHBOARD.read_bytes())
VARIABLES = {"$site": "rehearsal", "$__range": "24h", "$__rate_interval": "1m"}
PATIENCE_S = 180


@dataclass(frozen=True)
class Stack:
    daemon: str
    emulator: str
    prometheus: str
    folder: Path

    def api(self, route, **parameters):
        return json.loads(get(f"http://{self.prometheus}/api/v1/{route}?{urlencode(parameters)}"))["data"]

    def eventually(self, wanted, look):
        deadline = time.monotonic() + PATIENCE_S
        while True:
            try:
                found = look()
            except OSError as error:
                found = error
            if found == wanted or time.monotonic() > deadline:
                break
            time.sleep(0.5)
        assert found == wanted, (self.folder / "log").read_text()


def get(url):
    with build_opener(ProxyHandler({})).open(url, timeout=60) as response:
        return response.read().decode()


def remember_a_past(state_dir):
    """Waiting for a real recalibration, and for the capacity to be measured, would take days."""
    now_s = time.time()
    last = Recalibration(
        at_s=now_s - 3600, side=HIGH, complete=True, error=0.03, centre=0, margin=0.1, covered=True
    )
    capacity = CapacityState(
        charge_taper=0.02, discharge_taper=0.03, measured_s=now_s - 7200, settled_scale=1
    )
    estimator = EstimatorState(last_recalibration=last, covered=1, capacity=capacity)
    state_dir.mkdir()
    with contextlib.closing(Store(state_dir / "truesoc.db", 35)) as store:
        memory = Memory(first_start_s=now_s, adaptive=AdaptiveState(0.1), estimator=estimator)
        store.save(Changes(now_s=now_s, memory=memory))


def configure_prometheus(stack):
    """As shipped, but for the ports, a quicker pace, no Alertmanager, and a second site that is down."""
    text = RULES.with_name("prometheus.yml").read_text()
    config = yaml.safe_load(
        text.replace("127.0.0.1:9310", stack.daemon).replace("127.0.0.1:9311", stack.emulator)
    )
    config["global"] = dict.fromkeys(config["global"], "1s")
    del config["alerting"]
    dead = {"site": "dead", "__metrics_path__": "/nothing"}
    config["scrape_configs"][0]["static_configs"].append({"targets": [stack.emulator], "labels": dead})
    (stack.folder / "prometheus.yml").write_text(yaml.safe_dump(config))
    shutil.copy(RULES, stack.folder)


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    prometheus, folder = debian_tool("prometheus"), tmp_path_factory.mktemp("live")
    modbus, metrics = free_port(), free_port()
    stack = Stack(f"127.0.0.1:{free_port()}", f"127.0.0.1:{metrics}", f"127.0.0.1:{free_port()}", folder)
    remember_a_past(folder / "state")
    configure_prometheus(stack)
    truesoc, config = [sys.executable, "-m", "controller"], ["-c", DEPLOY / "config" / "rehearsal.toml"]
    here = ["state_dir=state", f"device.url=modbus://127.0.0.1:{modbus}", f"http.listen={stack.daemon}"]
    here.append("battery.cycles_per_day=2")
    with contextlib.ExitStack() as running, (folder / "log").open("w") as log:

        def start(*command):
            process = running.enter_context(subprocess.Popen(command, cwd=folder, stdout=log, stderr=log))
            running.callback(process.terminate)

        # Debian's build would otherwise use the machine's own config and data.
        own_files = "--config.file=prometheus.yml", "--storage.tsdb.path=data"
        start(prometheus, *own_files, f"--web.listen-address={stack.prometheus}")
        start(*truesoc, "emulate", *config, f"--modbus={modbus}", f"--metrics={metrics}", "--plant=healthy")
        stack.eventually(True, lambda: bool(get(f"http://{stack.emulator}/metrics")))
        start(*truesoc, "run", *config, *(f"--set={setting}" for setting in here))
        stack.eventually(
            1, lambda: len(stack.api("query", query='truesoc_mode{mode="running"} == 1')["result"])
        )
        yield stack


def ask(stack, target):
    """As Grafana would. Returns the series that have a number."""
    query = re.sub(r"\$\w+", lambda found: VARIABLES[found[0]], target["expr"])
    now_s = time.time()
    if target.get("instant"):
        found = [
            series | {"values": [series["value"]]} for series in stack.api("query", query=query)["result"]
        ]
    else:
        found = stack.api("query_range", query=query, start=now_s - 60, end=now_s, step=1)["result"]
    return [series for series in found if any(math.isfinite(float(value)) for _, value in series["values"])]


def targets():
    return [(panel["title"], target) for panel in BOARD["panels"] for target in panel.get("targets", [])]


@pytest.mark.parametrize("who", ["daemon", "emulator"])
def test_promtool_finds_no_fault_in_the_metrics(stack, who):
    text = get(f"http://{getattr(stack, who)}/metrics")
    command = [debian_tool("promtool"), "check", "metrics"]
    result = subprocess.run(command, input=text, capture_output=True, text=True, timeout=120, check=False)
    assert "soc_" in text
    assert (result.returncode, result.stdout + result.stderr) == (0, "")


def test_every_query_of_the_dashboard_returns_data(stack):
    assert targets()
    stack.eventually([], lambda: [target["expr"] for _, target in targets() if not ask(stack, target)])
    for title, target in targets():
        for series in ask(stack, target):
            assert set(re.findall(r"\{\{(\w+)\}\}", target.get("legendFormat", ""))) <= set(
                series["metric"]
            ), title
            if target.get("format") == "table":
                assert set(series["metric"]) == {"site"}, "the fleet's columns would not merge"


def test_a_site_with_no_afrr_shows_none_and_a_dead_site_has_no_state(stack):
    def shown(title, label):
        target = next(target for name, target in targets() if name == title)
        return {series["metric"][label] for series in ask(stack, target)}

    for title in ("State of each reserve", "Not delivered", "Sold and called"):
        stack.eventually({"fcr"}, partial(shown, title, "product"))
    assert [row["metric"] for row in ask(stack, targets()[1][1])] == [{"site": "rehearsal"}]


def test_the_site_selector_and_the_fleet_show_a_site_that_is_down(stack):
    (variable,) = [variable for variable in BOARD["templating"]["list"] if variable["type"] == "query"]
    series, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
    stack.eventually(["dead", "rehearsal"], lambda: stack.api(f"label/{label}/values", **{"match[]": series}))
    daemons = {row["metric"]["site"]: row["value"][1] for row in ask(stack, targets()[0][1])}
    assert daemons == {"dead": "0", "rehearsal": "1"}


def test_the_rules_see_what_is_wrong_and_nothing_else(stack):
    def alerts():
        return {
            (alert["labels"]["site"], alert["labels"]["alertname"]) for alert in stack.api("alerts")["alerts"]
        }

    def raised():
        """A loaded machine may make a request fail now and then."""
        return alerts() - {("rehearsal", "TruesocLinkUnreliable")}

    stack.eventually({("rehearsal", "TruesocPricesSynthetic"), ("dead", "TruesocDown")}, raised)
    stack.eventually(
        {"ok"}, lambda: {rule["health"] for group in stack.api("rules")["groups"] for rule in group["rules"]}
    )
