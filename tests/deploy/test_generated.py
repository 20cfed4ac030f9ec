"""The dashboard and the manual say what the code and the rules say."""

import json
import re

import pytest
import yaml

from controller.config.load import keys
from controller.daemon.web.status import METRICS
from controller.daemon.web.topics.metric import PREFIX
from deploy.generate import DASHBOARD, DEPLOY, MANUAL, RULES, generated

PAGES = [MANUAL, MANUAL.with_name("deployment.md"), MANUAL.with_name("commissioning.md")]
BOARD = json.loads(DASHBOARD.read_bytes())


def test_the_generated_files_are_current():
    stale = [file.name for file, text in generated().items() if file.read_text(encoding="utf-8") != text]
    assert not stale, "run: .venv/bin/python -m deploy.generate"


@pytest.mark.parametrize("file", [DASHBOARD, RULES], ids=lambda file: file.name)
def test_every_metric_that_is_used_exists(file):
    known = {PREFIX + metric.name for metrics in METRICS.values() for metric in metrics}
    used = {
        re.sub("_(bucket|count)$", "", name)
        for name in re.findall(r"truesoc_(?!emulator)\w+", file.read_text())
    }
    assert used
    assert used - known == set()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manual_names_real_keys_and_files(page):
    text, known = page.read_text(encoding="utf-8"), dict(keys())
    sections = "|".join({key.split(".")[0] for key in known if "." in key})
    assert set(re.findall(rf"(?:`|--set )((?:{sections})\.[\w.]+)", text)) - set(known) == set()
    files = re.findall(r"deploy/([\w./-]*\w)", text)
    assert [name for name in files if not (DEPLOY / name).exists()] == []


def test_compliance_comes_first_after_the_fleet():
    rows = [panel["title"].split(":")[0] for panel in BOARD["panels"] if panel["type"] == "row"]
    assert rows == [
        "Fleet",
        "Compliance",
        "FCR",
        "SOC",
        "Battery",
        "Power",
        "Bids",
        "Revenue",
        "Solver",
        "Link",
    ]


def test_the_panels_fill_the_grid_with_no_overlap():
    places = [panel["gridPos"] for panel in BOARD["panels"]]
    cells = [(p["y"] + y, p["x"] + x) for p in places for y in range(p["h"]) for x in range(p["w"])]
    assert sorted(cells) == [(y, x) for y in range(max(cells)[0] + 1) for x in range(24)]


def test_a_missing_value_is_never_green():
    """Grafana gives it the colour of the first step."""
    bases = re.findall(r'"steps": \[\s*\{\s*"color": "([\w-]+)"', DASHBOARD.read_text())
    assert len(bases) > 20
    assert [base for base in bases if "green" in base] == []


def test_no_panel_needs_the_emulator():
    for panel in BOARD["panels"]:
        assert panel["type"] == "row" or any("emulator" not in target["expr"] for target in panel["targets"])


def test_the_provisioned_source_is_the_dashboards_and_knows_the_scrape_interval():
    (source,) = yaml.safe_load((DEPLOY / "grafana/provisioning/datasources/truesoc.yml").read_bytes())[
        "datasources"
    ]
    prometheus = yaml.safe_load(RULES.with_name("prometheus.yml").read_bytes())
    assert BOARD["templating"]["list"][0]["current"] == {"text": source["name"], "value": source["uid"]}
    assert source["jsonData"]["timeInterval"] == prometheus["global"]["scrape_interval"]
