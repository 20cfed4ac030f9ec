"""An audit's whole verdict in plain words, for the terminal and for the page."""

import math
import textwrap
from typing import Any

from controller.audit.findings import findings
from controller.audit.fitting import CONFIDENCE
from controller.audit.fleet import UnitRow
from controller.audit.result import Audit
from controller.audit.trust import trust_of
from controller.audit.wording import amounts, count, day, minute, percent
from controller.availability.direction import HIGH, LOW
from controller.pages.table import Row, Table
from controller.times import DAY_S, HOUR_S

WIDTH = 100
FEW_CORRECTIONS = 20
"""With fewer, a share of them that was covered says little."""
RANGES = f"A range in brackets holds the truth {100 * CONFIDENCE:.0f} times in 100."


def heading(audit: Audit) -> str:
    log, seconds = audit.log, audit.replay.trusted_s
    length = f"{seconds / DAY_S:,.0f} days" if seconds >= 2 * DAY_S else f"{seconds / HOUR_S:.1f} hours"
    skipped = f" ({log.site.skipped_rows:,} skipped)" if log.site.skipped_rows else ""
    counts = (
        count(log.rows, "row") + skipped,
        f"{length} replayed",
        count(audit.replay.cycles.full_charges, "full charge"),
    )
    return f"{day(log.first_s)} to {day(log.last_s)}: {', '.join(counts)}"


def unit_table(audit: Audit) -> Table:
    def row(unit: UnitRow) -> Row:
        size = unit.scale_ah.times(1e-6) if unit.scale_ah else unit.scale_mwh
        out = [
            f"{minute(start_s)} {'onward' if math.isinf(end_s) else f'to {minute(end_s)}'}"
            for start_s, _, end_s in unit.dropouts
        ]
        cells = [
            unit.name,
            amounts(size, "Ah" if unit.scale_ah else "Wh") if size else "unknown",
            "unknown" if unit.soc_offset is None else f"{round(100 * unit.soc_offset, 1) + 0:+.1f}",
            "unknown" if unit.soc_spread is None else f"{100 * unit.soc_spread:.1f}",
            ("never" if unit.shows_service else "unknown")
            if not out
            else out[-1] + f", and {len(out) - 1} earlier" * (len(out) > 1),
        ]
        return Row(cells, strong=unit is audit.fleet.weakest and audit.fleet.is_clear)

    headings = "Unit", "100 points hold", "SOC offset", "SOC spread", "Dropped out (UTC)"
    note = "Offset and spread are in points, against the median unit: the mean, and the most for 95 % of the time."
    return Table(headings, [row(unit) for unit in audit.fleet.rows], [note])


def assumptions(audit: Audit) -> list[str]:
    """Each value that neither the log nor the user gave."""
    log, battery, energy = audit.log, audit.replay.site.battery, audit.energy
    site, said = log.site, [log.site.soc.assumption] if log.site.soc.assumption else []
    if site.assumed_v:
        said.append(
            f"The log has a current but no voltage. For the margins and FCR, {site.assumed_v:,.0f} V is assumed, "
            "which makes the battery as large as its nameplate. Give the nominal one with --voltage."
        )
    if any(not unit.soc for unit in log.units):
        said.append(
            "The units have no SOC of their own, so they are taken to be in parallel and to follow the site's."
        )
    if unit := site.choice.scale.unit:
        why = "" if site.assumed_v else ", which fits the nameplate"
        said.append(
            f"The log states no unit for {site.flow.signals[0].name}, so it is taken to be {unit}{why}."
        )
    if energy.round_trip is None and audit.usable_mwh and not site.assumed_v:
        said.append(
            f"The log does not fix the losses, so the capacity is worked out with an assumed efficiency of "
            f"{percent(min(1 - energy.loss_share.value, 1))} each way. Its range allows for others."
        )
    if not audit.states_efficiency:
        said.append(
            f"The margins start from an efficiency of {percent(battery.charge_efficiency)} each way, "
            "and learn from there."
        )
    if log.assumed_zone:
        said.append(f"Times without an offset are taken to be in {log.assumed_zone}.")
    return said


def limits(audit: Audit) -> list[str]:
    """What the log cannot show."""
    replay, cycles, said = audit.replay, audit.replay.cycles, []
    if not audit.reached(HIGH):
        said.append(
            f"The battery never showed that it was full; the highest SOC was {percent(cycles.highest_soc)}. "
            "Most BMSs correct their SOC only there, so its error may be far larger than this log reveals."
        )
    if not audit.reached(LOW):
        said.append(
            f"The battery never showed that it was empty; the lowest SOC was {percent(cycles.lowest_soc)}. "
            "Fade and imbalance show only there, so it may stop before 0 %. One discharge to the cut-off would tell."
        )
    if not audit.log.has_limits:
        said.append(
            "The log has no power limits or cell voltages, so an end shows only in the SOC and in a fading power."
        )
    if 0 < len(audit.corrections) < FEW_CORRECTIONS:
        said.append(f"{count(len(audit.corrections), 'correction')} cannot prove how often a margin holds.")
    if audit.log.is_dc:
        said.append("The flow is measured at the cells, so the converter's losses are unknown.")
    if replay.gaps:
        hours = sum(end_s - start_s for start_s, end_s in replay.gaps) / HOUR_S
        said.append(
            f"Nothing is known of {count(len(replay.gaps), 'gap')}, which last {hours:,.0f} h in all."
        )
    if replay.doubted_s >= HOUR_S:
        said.append(
            f"For {replay.doubted_s / HOUR_S:,.0f} h the SOC did not fit the power, and was not believed."
        )
    return said


def settings(audit: Audit) -> str:
    """As TOML. Empty if the log has taught none."""
    notes = {"energy_mwh": "" if audit.is_end_to_end else "  # if the BMS's scale holds down to 0 %"}
    lines = [f"{key} = {value:g}{notes.get(key, '')}" for key, value in audit.settings.items()]
    return "\n".join(["[battery]", *lines]) if lines else ""


def as_text(audit: Audit) -> str:
    def wrapped(start: str, text: str) -> str:
        indent = " " * len(start)
        return textwrap.fill(
            text, WIDTH, initial_indent=start, subsequent_indent=indent, break_on_hyphens=False
        )

    trust = trust_of(audit)
    parts = [
        f"{wrapped('', trust.summary)}\n{wrapped('', trust.advice)}",
        f"{heading(audit)}\n{RANGES}",
        "\n".join(wrapped(f"{topic:11}", text) for topic, text in findings(audit).items()),
    ]
    if audit.fleet.rows:
        parts.append(unit_table(audit).as_text())
    for title, said in (
        ("What this log cannot show:", limits(audit)),
        ("What was assumed:", assumptions(audit)),
    ):
        parts += ["\n".join([title, *(wrapped("- ", text) for text in said)])] if said else []
    if learned := settings(audit):
        parts.append(f"The settings that it has taught:\n{learned}")
    return "\n\n".join(parts)


def as_json(audit: Audit) -> dict[str, Any]:
    """The figures, with the words that a script may want to pass on."""
    trust = trust_of(audit)
    return {
        "trusted": trust.trusted,
        "summary": trust.summary,
        "advice": trust.advice,
        **audit.as_json(),
        "findings": findings(audit),
        "assumed": assumptions(audit),
    }
