"""Alarms about the reserve that is sold."""

from collections.abc import Iterator
from enum import StrEnum

from controller.config.reserves import AFRR
from controller.core.core import Core


class ReserveAlarm(StrEnum):
    RESERVE_AT_RISK = "reserve_at_risk"
    RESERVE_NOT_DELIVERED = "reserve_not_delivered"
    AFRR_SETPOINT_LOST = "afrr_setpoint_lost"


def active(core: Core) -> Iterator[tuple[ReserveAlarm, str]]:
    sold_mw, absence = core.sold_mw, core.absence
    compliance, risks, failures = core.compliance, [], []
    for product, size_mw in sold_mw.items():
        sold = f"{size_mw:g} MW of {core.site.reserves[product].name} is sold"
        views = compliance.views(core.snapshot, core.learning.estimate, sold_mw, product, out=False)
        if absence:
            risks.append(f"{sold}, but {absence}")
        elif product in compliance.delivery.failing:
            failures.append(f"{sold}, but {compliance.delivery.failing[product]}")
        elif views is None:
            risks.append(f"{sold}, and the SOC is unknown")
        elif (sure_mw := views[1].deliverable_mw) < 0.99 * size_mw:
            risks.append(f"{sold}, but only {sure_mw:.2f} MW is sure")
    if risks or failures:
        yield ReserveAlarm.RESERVE_AT_RISK, "; ".join(risks + failures)
    if failures:
        yield ReserveAlarm.RESERVE_NOT_DELIVERED, "; ".join(failures)
    if core.sensing.validator.afrr_setpoint.overdue and any(product in sold_mw for product in AFRR):
        yield (
            ReserveAlarm.AFRR_SETPOINT_LOST,
            "the aFRR setpoint is missing, stale or absurd, so none is delivered; check the telecontrol unit",
        )
