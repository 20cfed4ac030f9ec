"""The cell-level batteries that `--plant` knows by name. docs/emulator.md describes each."""

import math
import random
from dataclasses import replace

from sim.battery.cells import CellSpec
from sim.battery.converter import Converter
from sim.battery.counting import Habits
from sim.battery.pack import PackSpec

RANDOM = "random"
LEAST_USABLE, AGEING_DAYS = 0.85, 60
"""A random battery still has this share of its nameplate after so many days without balancing."""

_NEW = CellSpec()
_FULL_ONLY = Habits(resets_at_empty=False, drift_per_day=0.004, soh="nameplate")
_DRIFTING = replace(_FULL_ONLY, drift_per_day=0.007)

KINDS = {
    "healthy": PackSpec(),
    "full-only": PackSpec(_NEW, _FULL_ONLY),
    "drifting": PackSpec(_NEW, _DRIFTING),
    "drifting-low": PackSpec(_NEW, replace(_DRIFTING, drift_per_day=-0.007)),
    "worn": PackSpec(CellSpec(health=0.92, imbalance=0.03), replace(_DRIFTING, hold_soc=0.99)),
    "faded": PackSpec(CellSpec(health=0.9), Habits(soh="nameplate")),
    "faded-known": PackSpec(CellSpec(health=0.86), replace(_FULL_ONLY, soh="known")),
    "imbalanced": PackSpec(CellSpec(imbalance=0.04, imbalance_per_day=5e-4)),
    "hold-89": PackSpec(_NEW, replace(_FULL_ONLY, hold_soc=0.89, ramp_per_minute=0.01, soc_resolution=0.01)),
    "hold-98": PackSpec(_NEW, replace(_FULL_ONLY, hold_soc=0.98, drift_per_day=-0.003)),
    "hold-99": PackSpec(_NEW, replace(_FULL_ONLY, hold_soc=0.99, ramp_per_minute=0.002)),
    "full-at-97": PackSpec(_NEW, replace(_FULL_ONLY, full_soc=0.97)),
    "cut-off": PackSpec(CellSpec(health=0.93), replace(_FULL_ONLY, gain=0.92, tapers_at_empty=False)),
    "step-down": PackSpec(CellSpec(health=0.94), replace(_FULL_ONLY, steps_down=True)),
    "trickle": PackSpec(_NEW, replace(_FULL_ONLY, at_full="trickle")),
    "flapping": PackSpec(_NEW, replace(_FULL_ONLY, at_full="flap")),
    "auxiliary": PackSpec(_NEW, _FULL_ONLY, Converter(auxiliary=0.005)),
    "wrong-scale": PackSpec(_NEW, replace(_FULL_ONLY, charge_gain=1.09, drift_per_day=0.0)),
    "bare": PackSpec(
        CellSpec(health=0.95, imbalance=0.02),
        replace(_FULL_ONLY, shows_limits=False, shows_cells=False, soh="hidden", soc_resolution=0.01),
    ),
}


def pack_spec(kind: str, seed: int) -> PackSpec:
    return draw(seed) if kind == RANDOM else KINDS[kind]


def draw(seed: int) -> PackSpec:
    """A battery with any mix of the named kinds' flaws."""
    rng = random.Random(f"battery {seed}")
    between = rng.uniform

    def chance(share: float) -> bool:
        return rng.random() < share

    growth = between(0, 6e-4) if chance(0.5) else 0.0
    ageing = AGEING_DAYS * (growth + _NEW.fade_per_day + 2 * _NEW.fade_per_cycle)
    lost = between(0, 1 - LEAST_USABLE - ageing)
    imbalance = lost * between(0, 0.6)
    cells = CellSpec(
        health=1 - lost + imbalance,
        imbalance=imbalance,
        imbalance_per_day=growth,
        balancing_per_hour=between(2e-4, 1e-3),
        resistance_v=between(0.05, 0.09),
        diffusion=between(0.02, 0.07),
    )
    habits = Habits(
        drift_per_day=between(0.001, 0.008) * (1 if chance(0.65) else -1),
        noise_per_root_day=between(2e-4, 1.5e-3),
        gain=between(0.9, 0.97) if chance(0.15) else between(0.99, 1.01),
        charge_gain=between(1.02, 1.09) if chance(0.1) else between(0.997, 1.003),
        soh=rng.choice(("known", "nameplate", "hidden")),
        tail_current=between(0.03, 0.08),
        full_soc=between(0.96, 0.98) if chance(0.15) else 1.0,
        hold_soc=rng.choice((0.89, 0.98, 0.99, 0.99)) if chance(0.5) else 1.0,
        ramp_per_minute=between(0.003, 0.03) if chance(0.35) else math.inf,
        at_full=rng.choice(("zero", "zero", "trickle", "flap")),
        trickle=between(0.01, 0.03),
        resets_at_empty=chance(0.3),
        tapers_at_empty=chance(0.6),
        steps_down=chance(0.2),
        soc_resolution=rng.choice((0.001, 0.001, 0.005, 0.01)),
        shows_limits=chance(0.75),
        shows_cells=chance(0.6),
    )
    converter = Converter(
        no_load=between(0.005, 0.007),
        copper=between(0.008, 0.018),
        auxiliary=between(0.001, 0.006) if chance(0.3) else 0.0,
    )
    return PackSpec(cells, habits, converter)
