"""Each of an audit's findings in a few plain sentences."""

from controller.audit.drift import FEWEST_SPANS, Unknown
from controller.audit.energy import LEAST_WAY_SOC
from controller.audit.fitting import Figure
from controller.audit.result import Audit
from controller.audit.trust import ENDS
from controller.audit.wording import amount, amounts, count, day, percent, point_range, points, way
from controller.availability.direction import LOW
from controller.times import DAY_S

NOTABLE_SOC = 0.025
SHOWN = 3
"""Of steps or dropouts, only the last so many are told in words."""


def findings(audit: Audit) -> dict[str, str]:
    return {
        "SOC error": _error(audit),
        "Drift": _drift(audit),
        "Capacity": _capacity(audit),
        "Losses": _losses(audit),
        **({"Units": _units(audit)} if audit.fleet.rows else {}),
        "Margin": _margin(audit),
        "FCR": _fcr(audit),
    }


def _error(audit: Audit) -> str:
    said = []
    for side, end in ENDS.items():
        if mean := audit.mean_error(side):
            errors = audit.errors(side)
            worst = max(errors.tolist(), key=abs)
            size = _off(mean)
            said.append(
                f"At its one arrival at {end}, the SOC was {size}."
                if len(errors) == 1
                else f"At {len(errors)} arrivals at {end}, the SOC was on average {size}, "
                f"and at worst {points(worst)} too {way(worst)}."
            )
    said = said or ["Unknown, as the log shows no way to full or empty."]
    if audit.jumps:
        at_s, size_soc = max(audit.jumps, key=lambda jump: abs(jump[1]))
        said.append(
            f"Short of an end it jumped {count(len(audit.jumps), 'time')}, by up to {points(size_soc)} on {day(at_s)}."
        )
    return " ".join(said)


def _drift(audit: Audit) -> str:
    drift, end = audit.drift, ENDS[audit.side]
    per_day, offset, turn = drift.per_day, drift.offset, drift.after_a_turn
    if per_day is None:
        said = {
            Unknown.TOO_FEW: f"Unknown. It takes {FEWEST_SPANS} spans from {end} to {end}, with no gap and no reset "
            f"of the SOC in them, and the log has {drift.spans or 'none'}.",
            Unknown.ALIKE: f"Unknown. The {drift.spans} spans from {end} to {end} are too much alike in length to "
            "tell a drift that grows with time from an offset that shows every time.",
            Unknown.SCATTERED: f"Unknown. The errors after {drift.spans} spans from {end} to {end} scatter too much "
            "to show whether they grow with time.",
        }[drift.unknown or Unknown.TOO_FEW]
    elif per_day.is_clear:
        said = f"The SOC drifts {way(per_day.value)} by {points(per_day.value, 2)} a day {point_range(per_day, 2)}."
    else:
        said = (
            f"None is seen, so any drift is under {points(abs(per_day.value) + per_day.half_width, 2)} a day."
        )
    if offset and offset.is_clear:
        said += f" However short the span, the SOC is {_off(offset)} at each arrival at {end}."
    if turn:
        said += f" Once the battery has turned back just short of {end}, it reads another {_off(turn)}."
    return said


def _off(error: Figure) -> str:
    return f"{points(error.value)} too {way(error.value)} {point_range(error)}"


def _size(audit: Audit, figure: Figure) -> str:
    volts = audit.log.site.assumed_v
    return amounts(figure.times(1 / volts), "Ah") if volts else amounts(figure, "Wh")


def _capacity(audit: Audit) -> str:
    energy, is_assumed = audit.energy, bool(audit.log.site.assumed_v)
    measured, scale = energy.end_to_end_mwh, energy.scale_mwh

    def share(figure: Figure) -> str:
        nameplate_mwh = audit.replay.site.battery.energy_mwh
        return "" if is_assumed else f", {percent(figure.value / nameplate_mwh)} of the nameplate"

    said = []
    if measured:
        times = len(energy.recent_crossings.rise)
        said.append(
            f"It holds {_size(audit, measured)}{share(measured)}, metered "
            f"{'once' if times == 1 else f'{times} times'} between full and empty."
        )
    if scale:
        said.append(
            f"100 points of the BMS's scale hold {_size(audit, scale)}{'' if measured else share(scale)}."
        )
    if (as_of_s := energy.as_of_s) and audit.log.last_s - as_of_s > 2 * DAY_S:
        said.append(f"That was last seen on {day(as_of_s)}.")
    said += _steps(audit)
    if (
        measured
        and (shown := [c.shown.soc or 0.0 for c in audit.corrections if c.found.side == LOW])
        and shown[-1] >= NOTABLE_SOC
    ):
        said.append(f"When it was last empty, the SOC still read {percent(shown[-1])}.")
    if scale and not measured:
        said.append("Its capacity is the same only if the BMS's scale holds down to 0 %.")
    if not measured and (shown_mwh := audit.shown_mwh) and not is_assumed:
        said.append(f"The deepest discharge from full gave {amount(shown_mwh, 'Wh')} at the meter.")
    if not (scale or measured):
        said.insert(
            0, f"Unknown. It takes {points(LEAST_WAY_SOC, 0)} or more of SOC that follow the power closely."
        )
    return " ".join(said)


def _steps(audit: Audit) -> list[str]:
    steps = audit.energy.steps
    said = [f"It changed all at once {len(steps)} times."] if len(steps) > SHOWN else []
    for step in steps[-SHOWN:]:
        first, last = day(step.when.earliest_s), day(step.when.latest_s)
        said.append(
            f"On {day(step.when.at_s)}{f' ({first} to {last})' * (first != last)} the scale "
            f"{'fell' if step.change < 0 else 'rose'} by {percent(abs(step.change))}, "
            f"from {_size(audit, step.before_mwh)}."
        )
    return said


def _losses(audit: Audit) -> str:
    energy = audit.energy
    if audit.log.site.assumed_v:
        return "Unknown, as a current alone does not show them."
    if trip := energy.round_trip:
        said = f"A round trip keeps {100 * trip.value:.1f} % ({100 * trip.low:.1f} to {100 * trip.high:.1f})."
    elif energy.loss_share.high <= 0:
        said = "The round trip is unknown: more seems to come out than goes in, so the BMS or the meter is biased."
    else:
        said = "The round trip is unknown, as the log cannot tell it from the BMS's own error."
    if (idle := energy.idle_mw) is None:
        return f"{said} The idle loss is unknown."
    if not idle.low:
        return f"{said} The idle loss is under {amount(idle.high, 'W')}."
    return f"{said} The idle loss is {amounts(idle, 'W')}."


def _units(audit: Audit) -> str:
    fleet, said = audit.fleet, []
    if weakest := fleet.weakest:
        shortfall = fleet.shortfall
        why = (
            f"holds {100 * shortfall:.1f} % less than the median of the others"
            if shortfall is not None
            else f"reads up to {points(weakest.soc_spread or 0.0)} off the median"
        )
        said.append(
            f"Of {len(fleet.rows)} units the weakest is unit {weakest.name}, which {why}"
            + ("." if fleet.is_clear else "; that is too little to be sure of.")
        )
    else:
        said.append(f"The log cannot tell which of {len(fleet.rows)} units is the weakest.")
    if fleet.soc_spread is not None:
        said.append(f"For 95 % of the time, their SOCs lie within {points(fleet.soc_spread)} of each other.")
    out = sorted((start_s, row.name) for row in fleet.rows for start_s, *_ in row.dropouts)
    said += [f"There were {len(out)} dropouts."] if len(out) > SHOWN else []
    said += [f"Unit {name} dropped out on {day(start_s)}." for start_s, name in out[-SHOWN:]]
    none_out = not out and all(row.shows_service for row in fleet.rows)
    return " ".join([*said, "None dropped out."] if none_out else said)


def _margin(audit: Audit) -> str:
    margins, total = audit.replay.mean_margins, len(audit.corrections)
    said = (
        f"truesoc would have allowed for an error of {points(audit.mean_margin)} on average. With the taper and "
        f"with capacity that is lost or unproven, it would have kept {points(margins.charge)} free toward full "
        f"and {points(margins.discharge)} toward empty."
    )
    if not total:
        return f"Untested, as the battery never reached an end. {said}"
    covered = sum(correction.covered for correction in audit.corrections)
    return f"It would have held at {covered} of {count(total, 'correction')}. {said}"


def _fcr(audit: Audit) -> str:
    suggested, safe = (amount(power_mw, "W") for power_mw in audit.mean_fcr_mw)
    return (
        f"As the battery was run, {safe} was safe to sell on average. The reported SOC suggests {suggested}."
    )
