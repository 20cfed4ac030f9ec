"""All that a seed decides before the first tick: the site, and what will happen to it."""

import random
from dataclasses import dataclass, field, replace

from sim.battery.kinds import KINDS
from tests.simulation.faults import HABITS, TROUBLES
from tests.support import at

HOUR_S, DAY_S = 3600, 86400
FIRST_DAY_S = at("2024-05-01T00:00+02:00")
OTHER_TROUBLES = {
    "alert state": 5,
    "drifting grid": 2,
    "long call": 5,
    "bad start": 5,
    "careless trader": 4,
    "unfilled orders": 1,
    "operator": 3,
    "kill": 6,
    "freeze": 2,
    "clock step": 2,
    "disk": 4,
}
"""With their weights. Each of the device's faults has 1, but for the next."""
LIKELIER = {"weak droop": 4, "stuck SOC": 3, "inverted signs": 2, "writes refused": 2, "capped": 2}
SLOW_TROUBLES, SIEGE_SHARE = ["long call", "stuck SOC", "disk", "drifting grid", "bad start"], 0.12
"""In a siege, two of these last for the whole of a long storm, at a site with SOC limits and much sold."""


@dataclass(frozen=True)
class Event:
    """Times count from the start of the storm."""

    start_s: float
    end_s: float
    name: str
    details: dict = field(default_factory=dict)


@dataclass
class Script:
    """A run is a storm, in which the events happen, and then a calm, in which all has to come back."""

    seed: int
    start_s: int
    keys: dict
    plant: str | None
    habits: list
    storm_s: int
    troubles: list
    events: list
    chatty: bool
    """The trader sends a harmless message during every solve before a gate."""
    shadow_days: int
    """Before the storm, truesoc watches another controller for so long."""
    sees_a_gate: bool
    """The calm lasts until FCR has been bid again."""
    siege: bool

    @property
    def tick_s(self):
        return self.keys["control__tick_seconds"]

    def __str__(self):
        keys = " ".join(f"{key.replace('__', '.')}={value}" for key, value in self.keys.items())
        troubles = [
            *self.troubles,
            *(habit["kind"] for habit in self.habits),
            *["chatty trader"] * self.chatty,
        ]
        return f"{self.plant or 'paper'} battery; {', '.join(troubles) or 'healthy'}; {keys}"


def draw(seed):
    rng = random.Random(f"simulation {seed}")
    weights = dict.fromkeys(TROUBLES, 1) | LIKELIER | OTHER_TROUBLES
    count = rng.choice([0, 1, 2, 3, 4, 5, 7])
    troubles = list(dict.fromkeys(rng.choices(list(weights), list(weights.values()), k=count)))
    tick_s, ticks = rng.choice(
        [(1, 600), (2, 450), (5, 360), (10, 360), (10, 450), (10, 540), (60, 240), (300, 200)]
    )
    if siege := random.Random(f"siege {seed}").random() < SIEGE_SHARE:
        troubles, (tick_s, ticks) = rng.sample(SLOW_TROUBLES, 2), rng.choice([(60, 240), (300, 120)])
    keys = _keys(rng, tick_s, troubles, siege)
    # Often the storm takes in the hour before a gate.
    hour_s = rng.choice([7 * HOUR_S - 900, 11 * HOUR_S - 900, *(900 * rng.randrange(96) for _ in range(3))])
    start_s = FIRST_DAY_S + rng.randrange(170) * DAY_S + hour_s
    storm_s = tick_s * ticks
    events = [event for name in troubles for event in _events(rng, name, storm_s, tick_s)]
    if siege:
        events = list(
            {event.name: replace(event, start_s=3 * tick_s, end_s=storm_s) for event in events}.values()
        )
    return Script(
        seed=seed,
        start_s=start_s,
        keys=keys,
        plant=rng.choice([None, "random", "random", *rng.sample(list(KINDS), 3)]),
        habits=[habit for habit in HABITS if tick_s <= 10 and rng.random() < 0.1],
        storm_s=storm_s,
        troubles=troubles,
        events=sorted(events, key=lambda event: event.start_s),
        chatty=rng.random() < 0.1,
        shadow_days=rng.choice([1, 3])
        * (rng.random() < (0.2 if "battery__cycles_per_day" in keys else 0.01)),
        sees_a_gate=rng.random() < 0.3,
        siege=siege,
    )


def _keys(rng, tick_s, troubles, siege):
    def sometimes(chance, **keys):
        return keys if rng.random() < chance else {}

    afrr, limit = "long call" in troubles or rng.random() < 0.25, rng.choice([0.05, 0.1, 0.2])
    keys = {
        "control__tick_seconds": tick_s,
        "control__fcr": rng.choice(["device", "controller"]) if tick_s <= 10 else "device",
        "battery__energy_mwh": rng.choice([10, 20, 20, 40] if afrr else [10, 10, 10, 20]),
        "market__step_minutes": rng.choice([15, 30, 60, 60]),
        "market__awards": rng.choice(["accept", "external", "external"]),
        "market__afrr__enabled": afrr,
        "emulator__soc": round(
            rng.uniform(0.08, 0.92) if "bad start" in troubles else rng.uniform(0.48, 0.56), 2
        ),
    }
    keys |= sometimes(1 if siege else 0.35, battery__soc_min=limit, battery__soc_max=1 - limit)
    keys |= {"market__awards": "external"} if siege else {}
    keys |= sometimes(0.15, grid__import_mw=rng.choice([6, 9]), grid__export_mw=rng.choice([6, 9]))
    keys |= sometimes(
        0.2, battery__cycles_per_day=rng.choice([1, 2]), battery__cycle_days=rng.choice([7, 365])
    )
    keys |= sometimes(0.3, margin__policy=rng.choice(["fixed", "adaptive", "aware"]), margin__fixed=0.1)
    keys |= sometimes(0.1, market__bidding=False)
    return keys | sometimes(0.05, control__shadow=True)


def _events(rng, name, storm_s, tick_s):
    for _ in range(rng.randint(2, 5) if name == "kill" else rng.choice([1, 1, 2])):
        start_s = round(rng.uniform(0.02, 0.8) * storm_s * rng.choice([0.3, 1]), 1)
        lasts_s = rng.choice([rng.uniform(1, 8) * tick_s, rng.uniform(0.1, 0.4) * storm_s, storm_s])
        details = {}
        if name in TROUBLES:
            details = TROUBLES[name].details(rng)
        elif name in ("alert state", "drifting grid"):
            size_hz = rng.uniform(0.2, 0.25) if name == "alert state" else rng.uniform(0.01, 0.03)
            details = {"hz": round(rng.choice([-1, 1]) * size_hz, 3)}
            lasts_s = min(lasts_s, HOUR_S) if name == "alert state" else storm_s
        elif name == "long call":
            details, lasts_s = {"mw": rng.choice([-99, 99])}, storm_s
        elif name in ("kill", "freeze"):
            start_s = round(rng.uniform(0.1, 0.95) * storm_s)
            lasts_s = rng.choice([1, 3, 12, 48]) * tick_s
            details = {"mid_write": rng.random() < 0.3}
        elif name == "clock step":
            details = {"seconds": rng.choice([-1, 1]) * rng.choice([5, 40, 600, 2000])}
        elif name == "disk":
            details = {"writes_land": rng.random() < 0.3}
        elif name == "operator":
            details = {"order": rng.choice(["pause", "outage", "outage ahead"])}
        if name != "bad start":
            yield Event(start_s, round(min(start_s + lasts_s, storm_s), 1), name, details)
