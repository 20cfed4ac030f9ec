"""The device's faults that a seed may draw, each with what truesoc promises about it."""

from collections.abc import Callable
from dataclasses import dataclass, field

DOUBT = ("readings_doubtful", "device_not_following")


@dataclass(frozen=True)
class Trouble:
    kind: str
    details: Callable = lambda rng: {}
    alarms: tuple = ()
    """One of these is due within DETECTION_S, whatever the battery is doing."""
    hides: frozenset = field(default_factory=frozenset)
    """The losses that the readings cannot show meanwhile: `power`, `armed` and `answer`."""
    misleads: bool = False
    """The SOC or the capacity may be learned wrongly from it, for longer than it lasts."""


def value(low, high, **more):
    return lambda rng: {"value": round(rng.uniform(low, high), 3), **more}


def on(name, **more):
    return lambda rng: {"field": name, **more}


def flapping(rng):
    low_s = rng.randint(5, 60)
    return {
        "value": round(rng.uniform(0.1, 0.6), 2),
        "for_seconds": low_s,
        "every_seconds": low_s + rng.randint(5, 40),
    }


def hides(*losses):
    return frozenset(losses)


TROUBLES = {
    "link down": Trouble("dropped", alarms=("device_down",)),
    "reboot": Trouble("reboot", alarms=("device_down",)),
    "writes refused": Trouble("refused_writes"),
    "writes ignored": Trouble("ignored_writes", misleads=True),
    "second client": Trouble("second_client", value(1.2, 20)),
    "no SOC": Trouble("sentinel", on("soc"), DOUBT),
    "no power": Trouble("nan", on("power_mw"), DOUBT),
    "no frequency": Trouble("sentinel", on("frequency_hz")),
    "no aFRR setpoint": Trouble("stale", on("afrr_setpoint_mw")),
    "impossible frequency": Trouble("stuck", on("frequency_hz", value=46.2)),
    "stuck frequency": Trouble("stuck", on("frequency_hz"), hides=hides("answer")),
    "stuck SOC": Trouble("stuck", on("soc"), misleads=True),
    "absurd limit": Trouble("stuck", on("discharge_limit_mw", value=655), hides=hides("power")),
    "frozen": Trouble("frozen", alarms=DOUBT, misleads=True),
    "SOC spike": Trouble("soc_spike", misleads=True),
    "SOC step": Trouble("soc_step", value(-0.12, 0.12), misleads=True),
    "BMS restart": Trouble("bms_restart", misleads=True),
    "derated": Trouble("derated", value(0.1, 0.7)),
    "flapping limits": Trouble("derated", flapping),
    "cold": Trouble("cold", value(0.1, 0.5), misleads=True),
    "racks out": Trouble("racks_out", value(0.4, 0.8), misleads=True),
    "capped": Trouble("capped", value(0.15, 0.5), hides=hides("power"), misleads=True),
    "weak droop": Trouble("weak_droop", lambda rng: {"value": rng.choice([0, 0, 0.3])}),
    "wrong gain": Trouble("setpoint_scale", lambda rng: {"value": rng.choice([0, 0.4, 1.7])}, misleads=True),
    "inverted setpoint": Trouble("inverted_setpoint", misleads=True),
    "inverted signs": Trouble("reversed", hides=hides("answer"), misleads=True),
    "local control": Trouble("local_mode", alarms=("device_unavailable", *DOUBT)),
    "tripped": Trouble("tripped", alarms=("device_unavailable", *DOUBT)),
}

HABITS = (
    {"kind": "ramp", "value": 0.05},
    {"kind": "delay", "value": 2},
    {"kind": "meter_offset", "value": 0.01},
    {"kind": "coarse", "field": "frequency_hz", "value": 0.01},
)
"""A healthy device may have any of these."""
