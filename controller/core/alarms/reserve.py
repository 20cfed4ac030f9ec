"""Alarms about the reserve that is sold."""

from collections.abc import Iterator
from enum import StrEnum

from controller.core.core import Core


class ReserveAlarm(StrEnum):
    RESERVE_AT_RISK = "reserve_at_risk"


def active(core: Core) -> Iterator[tuple[ReserveAlarm, str]]:
    if not (sold_mw := core.committed_mw):
        return
    views = core.views(sold_mw)
    if views is None:
        yield ReserveAlarm.RESERVE_AT_RISK, f"{sold_mw:g} MW is sold, and the SOC is unknown"
    elif (sure_mw := views[1].deliverable_mw) < 0.99 * sold_mw:
        yield ReserveAlarm.RESERVE_AT_RISK, f"{sold_mw:g} MW is sold, but only {sure_mw:.2f} MW is sure"
