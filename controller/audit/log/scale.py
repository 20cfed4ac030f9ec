"""The unit of a flow, from what the whole range of the SOC would hold in it."""

import math
from dataclasses import dataclass

import numpy as np

from controller.audit.log.flow import Flow
from controller.audit.log.roles import Role, Unit, says_energy
from controller.times import HOUR_S

LIKELY_SCALE = 0.7, 1.25
"""What 100 points of SOC usually hold, over the nameplate. A unit such as 0.1 kW is believed only within this."""
CREDIBLE_SCALE = 0.45, 1.6
LIKELY, PER_ROW, CREDIBLE, ODD, INCREDIBLE = range(5)
"""How readily a unit is believed."""


@dataclass(frozen=True)
class Scale:
    watts: float
    """What one of the flow is."""
    rank: int
    unit: Unit | None = None
    """If the log does not state it."""
    per_row: bool = False
    """A row has the energy of its interval."""
    volts: float | None = None
    """What a current is multiplied by, if the log has no voltage."""


def scale_of(flow: Flow, share: float, volts: float | None, slack: float) -> Scale:
    """`share` is what the SOC's range holds, over the nameplate, if one of the flow is a watt.

    `slack` widens what is credible, for a battery whose size is known only roughly.
    """
    first = flow.signals[0]
    if flow.is_current and not flow.voltage and not volts:
        # Nothing tells the unit, and any voltage gives the same shares. This one gives the nameplate.
        return Scale(1 / share, ODD, None if first.unit else Unit("A"), volts=1 / share)
    volts = volts if flow.is_current and not flow.voltage else None
    options = []
    for per_row, watts in _kinds(flow).items():
        watts *= volts or 1.0
        decades = round(math.log10(0.9 / (share * watts)))
        stated = first.unit and (
            not flow.voltage or flow.voltage.unit or first.unit.base != "A" or not decades
        )
        for factor in [1.0] if stated else [1000.0 ** round(decades / 3), 10.0**decades]:
            base = "A" if flow.is_current else "Wh" if per_row or flow.is_counted else "W"
            unit = None if stated else Unit(base, factor * (first.unit.factor if first.unit else 1))
            rank = _rank(share * watts * factor, factor, per_row and len(_kinds(flow)) > 1, flow, slack)
            options.append(Scale(watts * factor, rank, unit, per_row, volts))
    return min(options, key=lambda option: option.rank)


def _kinds(flow: Flow) -> dict[bool, float]:
    """Whether a row may have an energy in place of a power, each with the factor to a power."""
    first = flow.signals[0]
    spacings_s = [spacing_s for probe in first.probes if (spacing_s := probe.spacing_s)]
    if flow.is_current or flow.is_counted or first.base == "W" or not spacings_s:
        return {False: 1.0}
    per_row = {True: HOUR_S / float(np.median(spacings_s))}
    if first.base == "Wh" or (says_energy(first.name) and first.role is not Role.POWER):
        return per_row
    return {False: 1.0} if first.role else {False: 1.0} | per_row


def _rank(share: float, factor: float, is_guess: bool, flow: Flow, slack: float) -> int:
    is_odd, likely = round(math.log10(factor)) % 3, LIKELY_SCALE[0] <= share <= LIKELY_SCALE[1]
    if is_odd:  # A column with no name to say that it is a power may as well be a current.
        known = flow.voltage is not None or flow.signals[0].role is not None
        return ODD if likely and known and not is_guess else INCREDIBLE
    if likely:
        return PER_ROW if is_guess else LIKELY
    credible = CREDIBLE_SCALE[0] / slack <= share <= CREDIBLE_SCALE[1] * slack
    return CREDIBLE if credible and not is_guess else INCREDIBLE
