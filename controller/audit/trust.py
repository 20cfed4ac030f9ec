"""Whether the BMS can be trusted, and what its owner should do: one sentence each."""

import math
from dataclasses import dataclass

import numpy as np

from controller.audit.result import Audit
from controller.audit.wording import count, day, percent, points, way
from controller.availability.direction import HIGH, LOW

TRUSTED_SOC = 0.05
"""A BMS is trusted if it is no further off than this at nine of ten arrivals at each end."""
USUAL = 0.9
MOST_DOUBT_SOC = 0.15
"""Rows that can feign so large an error convict no BMS."""
FEWEST_ARRIVALS = 3
"""Fewer may convict a BMS, but cannot clear it."""
JUMPS_A_YEAR = 6
ENDS = {HIGH: "full", LOW: "empty"}


@dataclass(frozen=True)
class Trust:
    trusted: bool | None
    """None if the log cannot tell."""
    summary: str
    advice: str


def usual_error(audit: Audit, side: int) -> float:
    """With its sign. Nine of ten arrivals at that end showed no larger one."""
    errors = sorted(audit.errors(side).tolist(), key=abs)
    return float(errors[math.ceil(USUAL * len(errors)) - 1]) if errors else 0.0


def trust_of(audit: Audit) -> Trust:
    found = _of_the_bms(audit)
    return Trust(found.trusted, found.summary, _repair(audit) or found.advice)


def _of_the_bms(audit: Audit) -> Trust:
    sizes = {side: abs(usual_error(audit, side)) for side in ENDS}
    every = np.concatenate([audit.errors(side) for side in ENDS])
    doubt = max(audit.energy.doubt_soc, audit.row_doubt_soc)
    # Where it is off at both ends, the one with more arrivals makes the better case.
    failed = [
        side for side, size in sizes.items() if size > TRUSTED_SOC + doubt and not _is_lone(audit, side)
    ]
    failed = failed if doubt < MOST_DOUBT_SOC else []
    suspect = failed or [side for side, size in sizes.items() if size > TRUSTED_SOC]
    side = max(suspect, key=audit.reached) if suspect else max(sizes, key=sizes.__getitem__)
    error, arrivals, fleet = usual_error(audit, side), len(every), audit.fleet
    if failed:
        errors = audit.errors(side)
        worst, often = float(errors[np.abs(errors).argmax()]), int(np.sum(np.abs(errors) > TRUSTED_SOC))
        times = f"at {often} of {len(errors)} arrivals" if len(errors) > 1 else "at its one arrival"
        said = (
            f"near empty: {times}, the battery stopped with up to {points(worst, 0)} of SOC still counted"
            if side == LOW and worst < 0
            else f"near {ENDS[side]}: {times}, its SOC was over {points(TRUSTED_SOC, 0)} off, "
            f"and at worst {points(worst, 0)} too {way(worst)}"
        )
        return Trust(False, f"This BMS cannot be trusted {said}.", _remedy(audit, side, error))
    if len(audit.jumps) >= max(2, JUMPS_A_YEAR * audit.log.days / 365):
        largest = max(abs(size) for _, size in audit.jumps)
        return Trust(
            False,
            f"This BMS cannot be trusted: its SOC jumped {count(len(audit.jumps), 'time')} short of an end, "
            f"by up to {points(largest, 0)}.",
            f"Keep {points(largest, 0)} of SOC in reserve, and ask the maker to check the cells' balance.",
        )
    if suspect:
        return Trust(
            None,
            f"This log cannot tell whether the BMS can be trusted: its SOC seems up to {points(error, 0)} off near "
            f"{ENDS[side]}, but that may come from the rows and not from the BMS.",
            f"Allow for an error of {points(error, 0)}, and audit a longer log with a row every minute.",
        )
    if (spread := fleet.soc_spread) and spread > 2 * TRUSTED_SOC:
        return Trust(
            None,
            f"This log cannot tell whether the site's SOC can be trusted, as its units read up to "
            f"{points(spread, 0)} apart.",
            "Charge every unit to full once, and audit each by itself with --battery.",
        )
    if arrivals < FEWEST_ARRIVALS:
        return Trust(
            None,
            "This log cannot tell whether the BMS can be trusted: only an arrival at full or empty shows the true "
            f"SOC, and it has {('none', 'only one', 'only two')[arrivals]} to go by.",
            "Charge it to full three times, after spans from a day to a week or more, and audit the log again.",
        )
    bound = max(math.ceil(100 * abs(error)), 1) / 100
    right = int(np.sum(np.abs(every) <= bound))
    said = f"its SOC was right to within {points(bound, 0)} at {right} of {arrivals} arrivals"
    unseen = next((side for side in ENDS if not len(audit.errors(side))), None)
    if unseen is None:
        return Trust(True, f"This BMS can be trusted: {said} at full or empty.", _routine(audit))
    return Trust(
        True,
        f"This BMS can be trusted as far as the log shows: {said} at {ENDS[-unseen]}, but it never showed "
        f"{ENDS[unseen]}.",
        f"{_routine(audit)[:-1]}, and run it to {ENDS[unseen]} once before you count on "
        f"{_beyond(audit, unseen)}.",
    )


def _is_lone(audit: Audit, side: int) -> bool:
    """One bad arrival among many good ones may be a flaw of the log."""
    bad = np.abs(audit.errors(side)) > TRUSTED_SOC
    return bool(bad.sum() == 1 and len(bad) > FEWEST_ARRIVALS + 1)


def _beyond(audit: Audit, side: int) -> str:
    cycles = audit.replay.cycles
    if side == LOW:
        return f"the charge below {percent(max(cycles.lowest_soc, 0.05))}"
    return f"the room above {percent(min(cycles.highest_soc, 0.95))}"


def _interval_days(audit: Audit) -> int | None:
    """After which a clear drift has used up what the offset leaves of the trusted error."""
    per_day, offset = audit.drift.per_day, audit.drift.offset
    if not (per_day and offset and per_day.is_clear):
        return None
    room = TRUSTED_SOC - max(math.copysign(1, per_day.value) * offset.value, 0)
    days = room / (abs(per_day.value) + per_day.half_width)
    return math.floor(days) if 1 <= days < 90 else None


def _every(days: int) -> str:
    return "every day" if days == 1 else f"every {days} days"


def _routine(audit: Audit) -> str:
    if days := _interval_days(audit):
        return f"Let it reach {ENDS[audit.side]} at least {_every(days)}, as its SOC drifts."
    return f"Go on letting it reach {ENDS[audit.side]} as often as in this log."


def _remedy(audit: Audit, side: int, error: float) -> str:
    allow = points(error, 0)
    if side == LOW and error < 0:
        return (
            f"Do not count on the last {allow} of its SOC, and have the cells' capacity and balance checked."
        )
    if side == audit.side and audit.drift.after_a_turn:
        return f"Once it is nearly {ENDS[side]}, let it get there; until then, allow for an error of {allow}."
    if side == audit.side and (days := _interval_days(audit)):
        return f"Let it reach {ENDS[side]} at least {_every(days)}, or else allow for an error of {allow}."
    return f"Allow for an error of {allow} in its SOC, and ask the maker to calibrate the BMS."


def _repair(audit: Audit) -> str | None:
    """Capacity that is missing now goes before any advice about the SOC."""
    out = [row for row in audit.fleet.rows if row.dropouts and math.isinf(row.dropouts[-1].end_s)]
    if out:
        more = f", and {count(len(out) - 1, 'other')}" if len(out) > 1 else ""
        return f"Check unit {out[0].name}, which has been out since {day(out[0].dropouts[-1].start_s)}{more}."
    steps = audit.energy.steps
    if steps and (last := steps[-1]).change < 0 and last.after_mwh.high < steps[0].before_mwh.value:
        return f"Find out why the battery lost {percent(-last.change)} of its capacity around {day(last.when.at_s)}."
    return None
