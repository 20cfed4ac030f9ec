"""Alarms about the reserve that is sold."""

from collections.abc import Iterator
from enum import StrEnum

from controller.config.reserves import AFRR
from controller.core.core import Core
from controller.market.deals import QUARTER_S

NOTICE_S = 3600
"""A lost setpoint is an alarm this long before aFRR is due, while there is time to mend the link."""


class ReserveAlarm(StrEnum):
    RESERVE_AT_RISK = "reserve_at_risk"
    RESERVE_NOT_DELIVERED = "reserve_not_delivered"
    AFRR_SETPOINT_LOST = "afrr_setpoint_lost"


def active(core: Core) -> Iterator[tuple[ReserveAlarm, str]]:
    there, sold_mw, failing = core.available, core.sold_mw, core.device.delivery.failing
    risks, failures = [], []
    for product, size_mw in sold_mw.items():
        sold = f"{size_mw:g} MW of {core.site.reserves[product].name} is sold, but"
        if product in failing and not core.absence:
            failures.append(f"{sold} {failing[product]}")
        elif obstacle := core.obstacle(product):
            risks.append(f"{sold} {obstacle}")
        elif (worst := there.cover(sold_mw, product, there.worst)) and worst.deliverable_mw < 0.99 * size_mw:
            risks.append(f"{sold} only {worst.deliverable_mw:.2f} MW is sure, limited by {worst.cause.words}")
    if risks or failures:
        yield ReserveAlarm.RESERVE_AT_RISK, "; ".join(risks + failures)
    if failures:
        yield ReserveAlarm.RESERVE_NOT_DELIVERED, "; ".join(failures)
    if core.sensing.validator.afrr_setpoint.overdue and _afrr_is_due(core):
        yield (
            ReserveAlarm.AFRR_SETPOINT_LOST,
            "no aFRR can be delivered, because its setpoint is missing, stale or absurd",
        )


def _afrr_is_due(core: Core) -> bool:
    instants_s = (core.now_s + ahead_s for ahead_s in range(0, NOTICE_S + 1, QUARTER_S))
    return any(product in core.trading.ledger.sold_mw(at_s) for at_s in instants_s for product in AFRR)
