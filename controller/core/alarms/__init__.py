"""What an operator should know about, worked out afresh from the core's state."""

from controller.core.alarms import device, margin, market, reserve
from controller.core.core import Core

CORE_ALARMS: tuple[str, ...] = (
    *reserve.ReserveAlarm,
    *margin.MarginAlarm,
    *device.DeviceAlarm,
    *market.MarketAlarm,
)


def alarms_of(core: Core) -> dict[str, str]:
    """The active alarms, each with a sentence on its cause."""
    return {
        str(alarm): cause
        for topic in (reserve, margin, device, market)
        for alarm, cause in topic.active(core)
    }
