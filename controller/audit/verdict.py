"""An audit's findings in plain words, for the terminal and for the page."""

import textwrap

from controller.audit.cycles import DEEP_SOC
from controller.audit.result import Audit
from controller.planning.problem import HIGH, LOW
from controller.times import DAY_S, HOUR_S, iso

WIDTH = 100
FEW_CORRECTIONS = 20
"""With fewer, a share of them that was covered says little."""
NOTABLE_SOC = 0.025
NOTABLE_DRIFT = 0.001
"""Per day."""


def heading(audit: Audit) -> str:
    log, seconds = audit.log, audit.replay.trusted_s
    length = f"{seconds / DAY_S:,.0f} days" if seconds >= 2 * DAY_S else f"{seconds / HOUR_S:.1f} hours"
    counts = (
        _count(log.rows, "row"),
        f"{length} replayed",
        _count(audit.replay.cycles.full_charges, "full charge"),
    )
    return f"{iso(log.first_s)[:10]} to {iso(log.last_s)[:10]}: {', '.join(counts)}"


def findings(audit: Audit) -> dict[str, str]:
    return {
        "Drift": _drift(audit),
        "Capacity": _capacity(audit),
        "Margin": _margin(audit),
        "FCR": _fcr(audit),
    }


def limits(audit: Audit) -> list[str]:
    """What the log cannot show."""
    replay, cycles, said = audit.replay, audit.replay.cycles, []
    if not audit.reached(HIGH):
        said.append(
            f"The battery never showed that it was full; the highest SOC was {_percent(cycles.highest_soc)}. "
            "Most BMSs correct their SOC only there, so its error may be far larger than this log reveals."
        )
    if not audit.reached(LOW):
        said.append(
            f"The battery never showed that it was empty; the lowest SOC was {_percent(cycles.lowest_soc)}. "
            "Fade and imbalance show only there, so it may stop before 0 %. One discharge to the cut-off would tell."
        )
    if not audit.log.has_limits:
        said.append(
            "The log has no power limits or cell voltages, so an end shows only in the SOC and in a fading power."
        )
    if 0 < len(audit.corrections) < FEW_CORRECTIONS:
        said.append(f"{_count(len(audit.corrections), 'correction')} cannot prove how often a margin holds.")
    if audit.log.is_dc:
        said.append("The power is measured at the cells, so the converter's losses are unknown.")
    if replay.gaps:
        hours = sum(end_s - start_s for start_s, end_s in replay.gaps) / HOUR_S
        said.append(
            f"Nothing is known of {_count(len(replay.gaps), 'gap')}, which last {hours:,.0f} h in all."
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
        return textwrap.fill(text, WIDTH, initial_indent=start, subsequent_indent=" " * len(start))

    parts = [
        heading(audit),
        "\n".join(wrapped(f"{topic:10}", text) for topic, text in findings(audit).items()),
    ]
    if unknown := limits(audit):
        parts.append("\n".join(["What this log cannot show:", *(wrapped("- ", text) for text in unknown)]))
    if learned := settings(audit):
        parts.append(f"The settings that it has taught:\n{learned}")
    return "\n\n".join(parts)


def _drift(audit: Audit) -> str:
    if audit.drift is None:
        return "Unknown. It takes two arrivals at the same end, a day or more apart, to measure it."
    per_day, each_time = audit.drift
    largest = max((c.found.error for c in audit.corrections if c.found.side == audit.side), key=abs)
    said = f"The SOC drifts by less than {_points(NOTABLE_DRIFT)} a day."
    if abs(per_day) >= NOTABLE_DRIFT:
        said = f"The SOC drifts {_way(per_day)} by {_points(per_day)} a day."
    if each_time:
        said += f" On top of that, it reads {_points(each_time)} too {_way(each_time)} on each arrival."
    end = "full" if audit.side == HIGH else "empty"
    return f"{said} At worst it was {_points(largest)} too {_way(largest)} when the battery was {end}."


def _capacity(audit: Audit) -> str:
    usable_mwh, nameplate_mwh = audit.usable_mwh, audit.replay.site.battery.energy_mwh
    if usable_mwh is None:
        return (
            f"Unknown. It takes a discharge of {100 * DEEP_SOC:.0f} points or more from full to measure it."
        )
    said = f"It holds {_amount(usable_mwh, 'Wh')}, {_percent(usable_mwh / nameplate_mwh)} of the nameplate"
    legs = audit.replay.cycles.crossings
    if not audit.is_end_to_end:
        deepest = _amount(audit.shown_mwh or 0.0, "Wh")
        return (
            f"{said}, if the BMS's scale holds down to 0 %. The deepest discharge from full gave {deepest}."
        )
    said += f", metered {'once' if len(legs) == 1 else f'{len(legs)} times'} between full and empty."
    shown = legs[-1].lower_soc
    return (
        f"{said} When it was last empty, the SOC still read {_percent(shown)}."
        if shown >= NOTABLE_SOC
        else said
    )


def _margin(audit: Audit) -> str:
    margins, total = audit.replay.mean_margins, len(audit.corrections)
    said = (
        f"truesoc would have allowed for an error of {_points(audit.mean_margin)} on average. With the taper and "
        f"with capacity that is lost or unproven, it would have kept {_points(margins.charge)} free toward full "
        f"and {_points(margins.discharge)} toward empty."
    )
    if not total:
        return f"Untested, as the battery never reached an end. {said}"
    held = sum(correction.covered for correction in audit.corrections)
    return f"It would have held at {held} of {_count(total, 'correction')}. {said}"


def _fcr(audit: Audit) -> str:
    suggested, safe = (_amount(power_mw, "W") for power_mw in audit.mean_fcr_mw)
    return (
        f"As the battery was run, {safe} was safe to sell on average. The reported SOC suggests {suggested}."
    )


def _amount(mega: float, unit: str) -> str:
    return f"{1000 * mega:.3g} k{unit}" if mega < 0.9995 else f"{float(f'{mega:.3g}'):g} M{unit}"


def _way(error: float) -> str:
    """An error is true less reported."""
    return "low" if error > 0 else "high"


def _points(share: float) -> str:
    return f"{100 * abs(share):.1f} points"


def _percent(share: float) -> str:
    return f"{100 * share:.0f} %"


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
