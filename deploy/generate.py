"""`python -m deploy.generate` rewrites the Grafana dashboard and the tables of docs/monitoring.md."""

import asyncio
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import aiohttp
import yaml
from prometheus_client.parser import text_string_to_metric_families

from controller.backtest.plant import build_plant
from controller.config import Config
from controller.daemon.web.status import METRICS
from controller.daemon.web.topics.metric import PREFIX
from deploy.grafana import dashboard
from sim.emulator import Emulator

DEPLOY = Path(__file__).parent
DASHBOARD = DEPLOY / "grafana" / "truesoc.json"
RULES = DEPLOY / "prometheus" / "truesoc-rules.yml"
MANUAL = DEPLOY.parent / "docs" / "monitoring.md"
METRIC_HEADING = "Metric", "Type", "Meaning"


def generated() -> dict[Path, str]:
    """What each file should hold."""
    manual = MANUAL.read_text(encoding="utf-8")
    for name, text in {"alerts": _alerts(), "metrics": _daemon_metrics() + _emulator_metrics()}.items():
        before, opening, rest = manual.partition(f"<!-- generated: {name} -->\n")
        manual = before + opening + text + rest[rest.index("<!-- end -->") :]
    return {DASHBOARD: dashboard.render(), MANUAL: manual}


def alert_rules() -> list[dict[str, Any]]:
    return [rule for group in yaml.safe_load(RULES.read_bytes())["groups"] for rule in group["rules"]]


def _alerts() -> str:
    def row(rule: dict[str, Any]) -> Sequence[str]:
        notes, after = rule["annotations"], rule.get("for", "at once")
        return f"`{rule['alert']}`", rule["labels"]["severity"], after, notes["summary"], notes["action"]

    return _table(("Alert", "Severity", "After", "Meaning", "What to do"), map(row, alert_rules()))


def _daemon_metrics() -> str:
    return "".join(
        f"\n### {topic}\n"
        + _table(
            METRIC_HEADING,
            ((_name(PREFIX + m.name, m.labels), m.kind + ", live" * m.live, m.help) for m in metrics),
        )
        for topic, metrics in METRICS.items()
    )


def _emulator_metrics() -> str:
    families = text_string_to_metric_families(asyncio.run(_scrape_emulator()))
    rows = ((_name(f.samples[0].name, f.samples[0].labels), f.type, f.documentation) for f in families)
    return "\n### Emulator\n" + _table(METRIC_HEADING, rows)


async def _scrape_emulator() -> str:
    plant = build_plant(Config(), 0)
    async with (
        Emulator(plant, lambda: plant.now_s, metrics_port=0) as emulator,
        aiohttp.request("GET", emulator.url("metrics"), raise_for_status=True) as response,
    ):
        return await response.text()


def _name(name: str, labels: Iterable[str]) -> str:
    return f"`{name}{{{', '.join(labels)}}}`" if labels else f"`{name}`"


def _table(heading: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [f"| {' | '.join(row)} |" for row in (heading, *rows)]
    return "\n".join(["", lines[0], "|---" * len(heading) + "|", *lines[1:], ""])


if __name__ == "__main__":
    for file, content in generated().items():
        file.write_text(content, encoding="utf-8")
        print(f"Wrote {file}")
