"""What an operator should know about, worked out afresh from the core's state."""

from collections.abc import Iterator
from enum import StrEnum

from controller.core import modes
from controller.core.core import Core
from controller.core.sensing.validation import Doubt
from controller.times import DAY_S, HOUR_S, iso

PLAN_STALE_S = 2 * HOUR_S + 300
OVERDUE_S = 30 * DAY_S


class Alarm(StrEnum):
    RESERVE_AT_RISK = "reserve_at_risk"
    MARGIN_EXCEEDED = "margin_exceeded"
    RECALIBRATION_OVERDUE = "recalibration_overdue"
    VISIT_FAILED = "visit_failed"
    DEVICE_DOWN = "device_down"
    DEVICE_UNAVAILABLE = "device_unavailable"
    DEVICE_NOT_FOLLOWING = "device_not_following"
    READINGS_DOUBTFUL = "readings_doubtful"
    PLAN_STALE = "plan_stale"
    PRICES_STALE = "prices_stale"
    PRICES_SYNTHETIC = "prices_synthetic"
    GATE_MISSED = "gate_missed"
    AWARD_MISSING = "award_missing"
    BIDDING_HELD = "bidding_held"


def alarms_of(core: Core) -> dict[Alarm, str]:
    """The active alarms, each with a sentence on its cause."""
    return dict([*_reserve(core), *_margin(core), *_device(core), *_market(core)])


def _reserve(core: Core) -> Iterator[tuple[Alarm, str]]:
    if not (sold_mw := core.committed_mw):
        return
    views = core.views(sold_mw)
    if views is None:
        yield Alarm.RESERVE_AT_RISK, f"{sold_mw:g} MW is sold, and the SOC is unknown"
    elif (sure_mw := views[1].deliverable_mw) < 0.99 * sold_mw:
        yield Alarm.RESERVE_AT_RISK, f"{sold_mw:g} MW is sold, but only {sure_mw:.2f} MW is sure"


def _margin(core: Core) -> Iterator[tuple[Alarm, str]]:
    state, last = core.estimator.state, core.estimator.state.last_recalibration
    if last and not last.covered and core.now_s - last.at_s < DAY_S:
        yield (
            Alarm.MARGIN_EXCEEDED,
            f"the error was {last.error:+.1%}, outside {last.centre:+.1%} ± {last.margin:.1%}",
        )
    since_s = last.at_s if last else core.memory.first_start_s
    if core.now_s - since_s > OVERDUE_S:
        yield Alarm.RECALIBRATION_OVERDUE, f"the BMS has not recalibrated since {iso(since_s)}"
    elif core.config.margin.policy not in ("none", "fixed") and core.policy.margin >= core.config.margin.cap:
        yield Alarm.RECALIBRATION_OVERDUE, "the margin has reached its cap, and the error may not have"
    if state.failed_visits:
        yield Alarm.VISIT_FAILED, f"{state.failed_visits} planned recalibration(s) in a row went unconfirmed"


def _device(core: Core) -> Iterator[tuple[Alarm, str]]:
    snapshot = core.snapshot
    if snapshot.doubt:
        special = {Doubt.NO_READING: Alarm.DEVICE_DOWN, Doubt.NOT_FOLLOWING: Alarm.DEVICE_NOT_FOLLOWING}
        yield special.get(snapshot.doubt, Alarm.READINGS_DOUBTFUL), snapshot.detail
    if core.mode in (modes.LOCAL, modes.FAULTED):
        yield Alarm.DEVICE_UNAVAILABLE, core.mode.when


def _market(core: Core) -> Iterator[tuple[Alarm, str]]:
    now_s = core.now_s
    if (core.plan is None and core.plan_error) or (
        core.plan and not 0 <= now_s - core.plan.start_s < PLAN_STALE_S
    ):
        yield Alarm.PLAN_STALE, core.plan_error or "no plan has been made for over two hours"
    if core.prices.stale(now_s):
        yield Alarm.PRICES_STALE, "published prices are missing, so the forecast stands in"
    if core.prices.prices.synthetic:
        yield Alarm.PRICES_SYNTHETIC, "prices are synthetic: do not trade on them"
    if missed := core.auctions.missed(now_s):
        yield Alarm.GATE_MISSED, f"no bid was made for {', '.join(auction.id for auction in missed)}"
    if overdue := core.auctions.overdue(now_s):
        yield Alarm.AWARD_MISSING, f"{len(overdue)} bid(s) have no result, the first {overdue[0].id}"
    if core.bidding_held:
        yield Alarm.BIDDING_HELD, core.bidding_held
