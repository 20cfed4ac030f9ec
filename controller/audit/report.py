"""An audit as one page that needs no network."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from controller.audit import verdict
from controller.audit.findings import findings
from controller.audit.replay import Sample
from controller.audit.result import Audit
from controller.audit.trust import trust_of
from controller.availability.direction import SIDES
from controller.pages.document import standalone
from controller.pages.table import Row, Table

MOST_MARKS = 150
"""More legs than this are drawn as the medians of groups."""
MOST_DRAWN_UNITS = 24


def audit_page(audit: Audit) -> str:
    battery, drift, trust = audit.replay.site.battery, audit.drift, trust_of(audit)
    factor, prefix = (1000, "k") if battery.energy_mwh < 1 else (1, "M")
    trace = dict(zip(Sample._fields, zip(*audit.replay.trace, strict=True), strict=True))
    suggested_mw, safe_mw = audit.fcr_mw
    volts, spans = audit.log.site.assumed_v, {id(c) for c in audit.evidence(audit.side) if c.span_days}
    data = {
        "prefix": prefix,
        "trusted": trust.trusted,
        "findings": findings(audit),
        "limits": verdict.limits(audit),
        "assumed": verdict.assumptions(audit),
        "t": trace["at_s"],
        **{name: _plain(trace[name]) for name in ("soc", "centre", "margin")},
        "capacity": _capacity(audit, 1e6 / volts, "Ah") if volts else _capacity(audit, factor, f"{prefix}Wh"),
        "suggested_fcr": _plain(suggested_mw.tolist(), factor),
        "safe_fcr": _plain(safe_mw.tolist(), factor),
        "side": SIDES[audit.side],
        "line": drift.per_day and drift.offset and [drift.offset.value, drift.per_day.value],
        "corrections": [
            {"at_s": c.found.at_s, "is_span": id(c) in spans, **c.as_json()} for c in audit.corrections
        ],
        "turn": drift.after_a_turn and drift.after_a_turn.value,
        "units": _units(audit),
    }
    taken = [Row([role.replace("_", " "), words]) for role, words in audit.log.taken.items()]
    text = {
        "heading": verdict.heading(audit),
        "summary": trust.summary,
        "advice": trust.advice,
        "ranges": verdict.RANGES,
        "settings": verdict.settings(audit) or "None.",
    }
    return standalone(
        "audit", "truesoc audit", text, Table(["Role", "Taken"], taken, audit.log.warnings, 2), data
    )


def _capacity(audit: Audit, factor: float, unit: str) -> dict[str, Any]:
    """`factor` leads from MWh to the unit."""
    energy, log = audit.energy, audit.log
    legs, crossings = energy.legs.merged(energy.edges_s), energy.crossings
    marks = np.column_stack([legs.ends_s, factor * energy.capacities_mwh(legs, by_bms=True)])
    marks = marks[marks[:, 1] > 0]
    groups = np.array_split(marks, min(len(marks), MOST_MARKS)) if len(marks) else []
    edges_s = [log.first_s, *energy.edges_s, log.last_s]
    sizes = factor * energy.capacities_mwh(crossings, by_bms=False)
    return {
        "unit": unit,
        "nameplate": None if log.site.assumed_v else factor * audit.replay.site.battery.energy_mwh,
        "legs": [np.median(group, axis=0).tolist() for group in groups],
        "crossings": np.column_stack([crossings.ends_s, sizes]).tolist(),
        "eras": [
            [
                start_s,
                end_s,
                *_plain([scale.value, scale.low, scale.high] if scale else [math.nan] * 3, factor),
            ]
            for start_s, end_s, scale in zip(edges_s, edges_s[1:], energy.scales_mwh, strict=False)
        ],
    }


def _units(audit: Audit) -> dict[str, Any] | None:
    fleet, table = audit.fleet, verdict.unit_table(audit)
    if not fleet.rows:
        return None
    compared = [row for row in fleet.rows if row.soc_spread is not None]
    compared.sort(key=lambda row: (row is not fleet.weakest, -(row.soc_spread or 0.0)))
    return {
        "headings": table.headings,
        "rows": [{"cells": row.cells, "strong": row.strong} for row in table.rows],
        "note": " ".join(table.notes),
        "t": audit.log.grid_s.tolist(),
        "courses": [
            {"name": row.name, "weakest": row is fleet.weakest, "y": _plain(row.deviations.tolist(), 100)}
            for row in compared[:MOST_DRAWN_UNITS]
        ],
    }


def _plain(values: Iterable[float], factor: float = 1) -> list[float | None]:
    return [None if math.isnan(value) else round(factor * value, 4) for value in values]
