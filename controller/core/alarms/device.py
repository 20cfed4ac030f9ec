"""Alarms about the device and its readings."""

from collections.abc import Iterator
from enum import StrEnum

from controller.core import modes
from controller.core.core import Core
from controller.core.sensing.validation import Doubt


class DeviceAlarm(StrEnum):
    DEVICE_DOWN = "device_down"
    DEVICE_UNAVAILABLE = "device_unavailable"
    DEVICE_NOT_FOLLOWING = "device_not_following"
    READINGS_DOUBTFUL = "readings_doubtful"


def active(core: Core) -> Iterator[tuple[DeviceAlarm, str]]:
    snapshot = core.snapshot
    if snapshot.doubt:
        special = {
            Doubt.NO_READING: DeviceAlarm.DEVICE_DOWN,
            Doubt.NOT_FOLLOWING: DeviceAlarm.DEVICE_NOT_FOLLOWING,
        }
        yield special.get(snapshot.doubt, DeviceAlarm.READINGS_DOUBTFUL), snapshot.detail
    if core.mode in (modes.LOCAL, modes.FAULTED):
        yield DeviceAlarm.DEVICE_UNAVAILABLE, core.mode.when
