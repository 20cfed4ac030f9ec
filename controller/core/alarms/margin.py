"""Alarms about the margins, the capacity, and the recalibrations behind them."""

from collections.abc import Iterator
from enum import StrEnum

from controller.availability.direction import HIGH, LOW
from controller.config.reserves import Product
from controller.core.core import Core
from controller.times import DAY_S, iso

OVERDUE_S = 30 * DAY_S
LOW_CAPACITY = 0.78
"""Of the nameplate. Warranties commonly end at about 80 %."""


class MarginAlarm(StrEnum):
    MARGIN_EXCEEDED = "margin_exceeded"
    RECALIBRATION_OVERDUE = "recalibration_overdue"
    VISIT_FAILED = "visit_failed"
    CAPACITY_LOST = "capacity_lost"


def active(core: Core) -> Iterator[tuple[MarginAlarm, str]]:
    state = core.learning.estimator.state
    last = state.last_recalibration
    if last and not last.covered and core.now_s - last.at_s < DAY_S:
        yield (
            MarginAlarm.MARGIN_EXCEEDED,
            f"the error was {last.error:+.1%}, outside {last.centre:+.1%} ± {last.margin:.1%}",
        )
    if cause := _overdue(core):
        yield MarginAlarm.RECALIBRATION_OVERDUE, cause + _remedy(core)
    if failed := state.visits.failed:
        yield (
            MarginAlarm.VISIT_FAILED,
            f"{failed} planned recalibration(s) in a row went unconfirmed; check that the battery can reach full",
        )
    if cause := _capacity_lost(core):
        yield MarginAlarm.CAPACITY_LOST, cause


def _overdue(core: Core) -> str | None:
    estimator, settings = core.learning.estimator, core.config.margin
    # A full charge that is planned needs nobody's help. If it fails, another alarm says so.
    in_hand = core.config.battery.may_reach_full and (plan := core.valid_plan) and HIGH in plan.visits
    if (
        settings.policy == "calibrated"
        and not in_hand
        and (margin := min(map(estimator.margin, (HIGH, LOW)))) >= settings.cap
    ):
        return f"the SOC is known only to ± {margin:.0%}, and bids shrink as that grows"
    if settings.policy == "calibrated" and not core.config.battery.may_reach_full and _crowds_out_fcr(core):
        return "the margins leave no room for FCR between the SOC limits"
    if settings.policy in ("adaptive", "aware") and core.learning.policy.margin >= settings.cap:
        return "the margin has reached its cap, and the error may not have"
    state = estimator.state
    # The paper's policies are content with a knee, so any recalibration counts for them.
    last_s = (
        state.learned_s
        if settings.policy == "calibrated"
        else state.last_recalibration and state.last_recalibration.at_s
    )
    since_s = last_s or core.memory.first_start_s
    return (
        f"the SOC has not been recalibrated since {iso(since_s)}"
        if core.now_s - since_s > OVERDUE_S
        else None
    )


def _crowds_out_fcr(core: Core) -> bool:
    battery, fcr, estimate = core.config.battery, core.site.reserves[Product.FCR], core.learning.estimate
    spare_soc = battery.soc_max - battery.soc_min - fcr.min_mw * fcr.range_per_mw
    return fcr.enabled and estimate is not None and 0 < spare_soc < sum(estimate.margins)


def _remedy(core: Core) -> str:
    battery = core.config.battery
    if core.config.margin.policy != "calibrated":
        return ""
    if not battery.may_reach_full:
        return f'; battery.soc_max = {battery.soc_max:g} bars a full charge, so set battery.visit_past_limits = "full"'
    if core.learning.estimator.state.visits.misses_at(HIGH):
        return "; the device did not confirm the last full charge, so check what stops it early"
    return "; leave a block of four hours without reserve, so that the battery can be charged to full"


def _capacity_lost(core: Core) -> str | None:
    capacity = core.learning.estimator.capacity
    lost_s, energy_mwh = capacity.state.lost_s, core.config.battery.energy_mwh
    if lost_s is not None and 0 <= core.now_s - lost_s < DAY_S:
        return (
            f"the SOC has begun to outrun the metered energy, as if only {capacity.scale * energy_mwh:.3g} MWh "
            "were connected; check the racks"
        )
    if capacity.most < LOW_CAPACITY:
        return (
            f"the battery holds at most {capacity.most * energy_mwh:.3g} of the {energy_mwh:g} MWh configured; "
            "check the racks, or lower battery.energy_mwh"
        )
    return None
