"""A commissioning run as text, as JSON and as a page."""

import json
import textwrap
from typing import Any

from controller.commission.results import Outcome, Result
from controller.pages.document import standalone
from controller.pages.table import Row, Table
from controller.times import iso


def line(result: Result) -> str:
    label = f"{_verdict(result):<13}{result.name:<20}"
    return textwrap.fill(result.detail, 110, initial_indent=label, subsequent_indent=" " * len(label))


def summary(outcome: Outcome) -> str:
    counts = [_verdict(result) for result in outcome.results]
    text = f"{counts.count('pass')} passed, {counts.count('FAIL')} failed, {counts.count('not testable')} not testable."
    if outcome.stopped:
        text += f" The run stopped early: {outcome.stopped}."
    if not outcome.left_at_zero:
        text += " THE DEVICE DID NOT TAKE THE LAST COMMAND OF ZERO. Check its power now."
    return text


def settings_text(outcome: Outcome) -> str:
    return "\n".join(f"{key} = {json.dumps(value)}" for key, value in outcome.settings.items())


def as_json(outcome: Outcome) -> dict[str, Any]:
    return {
        "passed": outcome.passed,
        "stopped": outcome.stopped,
        "left_at_zero": outcome.left_at_zero,
        "tests": [{"name": r.name, "result": r.verdict.value, "detail": r.detail} for r in outcome.results],
        "settings": outcome.settings,
    }


def page(outcome: Outcome, device: str, start_s: float) -> str:
    """`start_s` is the time of day of the first sample."""
    trace = outcome.trace
    rows = [Row([r.name, _verdict(r), r.detail], strong=_verdict(r) == "FAIL") for r in outcome.results]
    text = {
        "summary": f"{device}, {iso(start_s)}. {summary(outcome)}",
        "settings": settings_text(outcome) or "No change.",
    }
    data = {
        name: [getattr(sample, name) for sample in trace]
        for name in ("asked_mw", "power_mw", "soc", "frequency_hz")
    }
    data["seconds"] = [round(sample.at_s - trace[0].at_s, 2) for sample in trace]
    return standalone(
        "commission", "truesoc commission", text, Table(["Test", "Result", "Finding"], rows, labels=3), data
    )


def _verdict(result: Result) -> str:
    return {"fail": "FAIL"}.get(result.verdict, result.verdict.replace("_", " "))
