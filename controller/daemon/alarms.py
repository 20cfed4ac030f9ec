"""The core's alarms together with the shell's own, and a log line when one begins or ends."""

import logging
from dataclasses import dataclass
from enum import StrEnum

from controller.core.alarms import CORE_ALARMS

log = logging.getLogger(__name__)


class ShellAlarm(StrEnum):
    DEVICE_WRITE_FAILING = "device_write_failing"
    STORE_FAILING = "store_failing"
    STORE_DAMAGED = "store_damaged"
    RECORD_FAILING = "record_failing"
    OUTBOX_FAILING = "outbox_failing"
    INBOX_FAILING = "inbox_failing"
    AWARD_REFUSED = "award_refused"
    PRICE_SOURCE_FAILING = "price_source_failing"


ALARMS: tuple[str, ...] = (*CORE_ALARMS, *ShellAlarm)


@dataclass(frozen=True)
class Raised:
    text: str
    since_s: float


def update(before: dict[str, Raised], causes: dict[str, str | None], now_s: float) -> dict[str, Raised]:
    """The alarms that have a cause now. One that lasts is logged only once."""
    active = {
        str(name): Raised(text, before[name].since_s if name in before else now_s)
        for name in ALARMS
        if (text := causes.get(name))
    }
    for name, raised in active.items():
        if name not in before:
            log.warning("alarm %s: %s", name, raised.text, extra={"alarm": name})
    for name, raised in before.items():
        if name not in active:
            log.info("alarm %s has ended, after %.0f s", name, now_s - raised.since_s, extra={"alarm": name})
    return active
