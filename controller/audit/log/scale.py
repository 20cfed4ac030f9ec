"""Work out from how the SOC moves what the logged power means: its sign, its unit and its timing."""

import math
from dataclasses import dataclass

import numpy as np

from controller.arrays import Floats
from controller.audit.log.files import Hints
from controller.audit.log.roles import Unit
from controller.audit.log.signals import Flow, Signal
from controller.audit.log.spool import Series, Spool
from controller.audit.log.steps import LONGEST_STEP_S, TIMINGS, Meaning, Timing, mean_powers
from controller.config.battery import BatteryConfig
from controller.errors import InputError
from controller.times import HOUR_S

MOST_DAYS = 400
MOVES_SOC = 0.04, 0.005
"""The SOC is compared over moves of this size: large ones, or small ones if the log has too few."""
ENOUGH_MOVES = 20
AGREEING = 0.75
"""The share of those moves that must agree on the sign."""
CREDIBLE_SCALE = 0.45, 1.6
"""What 100 points of SOC may hold, over the nameplate."""
ODD_UNIT_SCALE = 0.7, 1.25
"""The same for a unit such as 0.1 kW, which takes more to believe."""


@dataclass(frozen=True)
class Match:
    """How a flow fits the SOC."""

    flow: Flow
    timing: Timing
    moves: int
    per_soc: float
    """The logged power times hours that go with a fall of the SOC from 1 to 0."""
    agreeing: float
    scatter: float
    """The typical relative deviation of a move from `per_soc`."""


def match(spool: Spool, soc: Signal, flow: Flow) -> Match:
    falls: dict[float, list[Floats]] = {size: [np.zeros((1 + len(TIMINGS), 0))] for size in MOVES_SOC}
    read = flow.reader(spool)
    days = sorted(soc.days & flow.signals[-1].days)
    for day in days[:: 1 + len(days) // MOST_DAYS]:
        levels, power = soc.read(spool, day), read(day)
        for size, found in falls.items():
            found.append(_moves(levels.part(~np.isnan(levels.values)), power, size))
    large, small = (np.concatenate(found, axis=1) for found in falls.values())
    fall, *energies = large if large.shape[1] >= ENOUGH_MOVES else small
    if not len(fall):
        return Match(flow, Timing.HOLDS, 0, 0.0, 0.0, math.inf)

    def under(timing: Timing, energy: Floats) -> Match:
        ratios = energy / fall
        per_soc = float(np.median(ratios))
        scatter = float(np.abs(ratios / per_soc - 1).clip(max=0.5).mean()) if per_soc else math.inf
        return Match(flow, timing, len(fall), per_soc, float(np.mean(ratios * per_soc > 0)), scatter)

    return min(map(under, TIMINGS, energies), key=lambda found: round(found.scatter, 3))


def _moves(soc: Series, power: Series, size: float) -> Floats:
    """For each move of the SOC: its fall, and then the energy meanwhile under each timing."""
    if len(power.values) < 2 or len(soc.values) < 2:
        return np.zeros((1 + len(TIMINGS), 0))
    soc = soc.part((soc.instants_s >= power.instants_s[0]) & (soc.instants_s <= power.instants_s[-1]))
    soc = soc.part(np.append(True, np.diff(soc.values // size) != 0)[: len(soc.values)])
    steps_s = np.diff(power.instants_s)

    def meanwhile(amounts: Floats) -> Floats:
        totals: Floats = np.interp(soc.instants_s, power.instants_s, np.append(0, np.cumsum(amounts)))
        return np.diff(totals)

    falls = -np.diff(soc.values)
    energies = [
        meanwhile(mean_powers(power.values, steps_s, timing) * steps_s / HOUR_S) for timing in TIMINGS
    ]
    usable = (np.abs(falls) >= 0.7 * size) & (meanwhile((steps_s > LONGEST_STEP_S).astype(float)) == 0)
    return np.array([falls, *energies])[:, usable]


def meaning_of(found: Match, hints: Hints, battery: BatteryConfig) -> tuple[Meaning, str]:
    """With the same in words. Raises InputError, which names the flag, where the log cannot tell."""
    flow = found.flow
    role = flow.signals[-1].role
    sign = None if hints.positive_is_discharge is None else 1 if hints.positive_is_discharge else -1
    sign = 1 if flow.is_split and sign is None else sign
    telling = found.moves >= 3 and found.agreeing >= AGREEING
    if not telling and (sign is None or not flow.has_unit):
        why = "the SOC moves too little" if found.moves < 3 else "the SOC does not follow it"
        raise InputError(
            f"cannot tell the sign and unit of {flow.name}, as {why}; if it is the battery's, with a sign, give "
            f"--positive charge|discharge and --unit {role}=UNIT, or else name another with --column {role}=HEADING"
        )
    sign = sign or (1 if found.per_soc > 0 else -1)
    watts = _watts(found, hints, battery) if telling else 1.0
    parts = [signal.describe().strip() for signal in flow.signals]
    if not flow.has_unit:
        parts[-1] = f"{flow.signals[-1].name} in {_unit(flow, watts)}"
    words = (" times " if flow.is_product else " less ").join(parts)
    words += f"; positive is {'discharge' if sign > 0 else 'charge'}; {found.timing.words}"
    return Meaning(sign * watts * 1e-6, found.timing), words


def _unit(flow: Flow, watts: float) -> Unit:
    last = flow.signals[-1].parts[0].channel
    return Unit("A" if flow.is_product else "W", watts * (last.unit.factor if last.unit else 1))


def _watts(found: Match, hints: Hints, battery: BatteryConfig) -> float:
    """What one of the logged power is."""
    flow = found.flow
    role, held = flow.signals[-1].role, abs(found.per_soc) * 1e-6 / battery.energy_mwh
    if flow.has_unit or role in hints.units:
        watts, (lowest, highest) = 1.0, CREDIBLE_SCALE
        if role in hints.units:
            lowest, highest = lowest / 2, highest * 2
    else:
        decades = round(math.log10(0.9 / held))
        watts, (lowest, highest) = 10.0**decades, ODD_UNIT_SCALE if decades % 3 else CREDIBLE_SCALE
        if decades % 3 and not lowest <= held * watts <= highest:
            watts = 1000.0 ** round(decades / 3)
    if not lowest <= held * watts <= highest:
        raise InputError(
            f"with {flow.signals[-1].name} in {_unit(flow, watts)}, the whole range of the SOC holds "
            f"{held * watts * battery.energy_mwh:.3g} MWh, and not {battery.energy_mwh:g}; "
            f"correct --energy-mwh, or give the unit with --unit {role}=UNIT"
        )
    return watts
