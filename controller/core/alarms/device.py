"""Alarms about the device and its readings."""

from collections.abc import Iterator
from enum import StrEnum

from controller.availability.direction import DIRECTIONS
from controller.config.reserves import Product
from controller.core import modes
from controller.core.core import Core
from controller.core.sensing.validation import Doubt

RATING_SLACK = 1.02


class DeviceAlarm(StrEnum):
    DEVICE_DOWN = "device_down"
    DEVICE_UNAVAILABLE = "device_unavailable"
    DEVICE_NOT_FOLLOWING = "device_not_following"
    READINGS_DOUBTFUL = "readings_doubtful"
    FREQUENCY_UNKNOWN = "frequency_unknown"
    LIMIT_IMPLAUSIBLE = "limit_implausible"
    RATING_OVERSTATED = "rating_overstated"
    CELL_OUT_OF_RANGE = "cell_out_of_range"
    CLOCK_DOUBTFUL = "clock_doubtful"


def active(core: Core) -> Iterator[tuple[DeviceAlarm, str]]:
    snapshot, validator, rated_mw = core.snapshot, core.sensing.validator, core.config.battery.power_mw
    device = core.device
    if snapshot.doubt:
        special = {
            Doubt.NO_READING: DeviceAlarm.DEVICE_DOWN,
            Doubt.NOT_FOLLOWING: DeviceAlarm.DEVICE_NOT_FOLLOWING,
        }
        yield special.get(snapshot.doubt, DeviceAlarm.READINGS_DOUBTFUL), snapshot.detail
    caps = [(way.name.lower(), power.state.cap) for way, power in zip(DIRECTIONS, device.powers, strict=True)]
    faults = [f"the device gives only {cap.most_mw:.2f} MW of {name}" for name, cap in caps if cap]
    faults += ["the device keeps dropping its setpoint for seconds at a time"] * device.follower.lapsing
    if (fault := device.commands.rival or "; ".join(faults)) and snapshot.doubt is not Doubt.NOT_FOLLOWING:
        yield DeviceAlarm.DEVICE_NOT_FOLLOWING, fault
    if validator.frequency.fault and Product.FCR in core.sold_mw:
        yield DeviceAlarm.FREQUENCY_UNKNOWN, validator.frequency.fault
    for name, limit in (("charge", validator.charge_limit), ("discharge", validator.discharge_limit)):
        if limit.overdue:
            kept = "the rating" if limit.value is None else f"{limit.value:g} MW"
            yield DeviceAlarm.LIMIT_IMPLAUSIBLE, f"the {name} limit is far above the rating; {kept} stands in"
    if (device_mw := validator.device_rated_mw) and rated_mw > RATING_SLACK * device_mw:
        yield (
            DeviceAlarm.RATING_OVERSTATED,
            f"battery.power_mw is {rated_mw:g}, but the device is rated {device_mw:g} MW, so that holds",
        )
    if validator.cells.overdue:
        volts = f"{validator.worst_cell_v:.2f} V"
        yield DeviceAlarm.CELL_OUT_OF_RANGE, f"a cell stays at {volts}; it is failing, or the SOC is wrong"
    if core.time_doubt:
        yield DeviceAlarm.CLOCK_DOUBTFUL, core.time_doubt.why
    if core.mode in (modes.LOCAL, modes.FAULTED):
        yield DeviceAlarm.DEVICE_UNAVAILABLE, core.mode.when
