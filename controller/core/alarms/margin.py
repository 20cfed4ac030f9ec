"""Alarms about the margin and the recalibrations behind it."""

from collections.abc import Iterator
from enum import StrEnum

from controller.core.core import Core
from controller.times import DAY_S, iso

OVERDUE_S = 30 * DAY_S


class MarginAlarm(StrEnum):
    MARGIN_EXCEEDED = "margin_exceeded"
    RECALIBRATION_OVERDUE = "recalibration_overdue"
    VISIT_FAILED = "visit_failed"


def active(core: Core) -> Iterator[tuple[MarginAlarm, str]]:
    state, last = core.learning.estimator.state, core.learning.estimator.state.last_recalibration
    if last and not last.covered and core.now_s - last.at_s < DAY_S:
        yield (
            MarginAlarm.MARGIN_EXCEEDED,
            f"the error was {last.error:+.1%}, outside {last.centre:+.1%} ± {last.margin:.1%}",
        )
    since_s = last.at_s if last else core.memory.first_start_s
    if core.now_s - since_s > OVERDUE_S:
        yield MarginAlarm.RECALIBRATION_OVERDUE, f"the BMS has not recalibrated since {iso(since_s)}"
    elif (
        core.config.margin.policy not in ("none", "fixed")
        and core.learning.policy.margin >= core.config.margin.cap
    ):
        yield MarginAlarm.RECALIBRATION_OVERDUE, "the margin has reached its cap, and the error may not have"
    if state.failed_visits:
        yield (
            MarginAlarm.VISIT_FAILED,
            f"{state.failed_visits} planned recalibration(s) in a row went unconfirmed",
        )
