"""The ways to read a channel in a role, each with the factor that leads to truesoc's units."""

import math

import numpy as np

from controller.audit.log.roles import Role, Unit, says_energy
from controller.audit.log.signals import Column, is_code, restated, size_of
from controller.audit.log.spool import Channel
from controller.config.battery import BatteryConfig

SOC_OVERSHOOT = 0.03
"""Some BMSs count a little past their ends. Further out, a value is a code for "unknown"."""
STORED_SHARE = 0.15, 1.5
"""The most that a column of stored energy may show, over the nameplate."""
CELL_V, CELL_RANGE_V = 3.3, (1.5, 4.5)


def as_soc(channel: Channel, unit: Unit | None, battery: BatteryConfig) -> list[Column]:
    """The ways to read it as a share: as a percentage, and as stored energy. The likelier comes first."""
    # Far above the rest, a value is a code for "unknown". Up to 100 it is a rare day of sun.
    top = size_of(channel, 0.999) if size_of(channel, 0.999) <= 100 else size_of(channel, 0.95)
    top *= restated(channel, unit)
    base, bounds = unit.base if unit else None, (-SOC_OVERSHOOT, 1 + SOC_OVERSHOOT)
    shares, stored = [], []
    full = next((full for full in (1, 100, 1000, 10_000) if top <= (1 + SOC_OVERSHOOT) * full), None)
    if full and base in ("%", None):
        taken_as = {1: "as a share", 100: "in %"}.get(full, f"in {100 / full:g} %")
        shares.append(Column(channel, unit, 1 / full, taken_as, bounds=bounds, is_soc=True))
    nameplate_wh = 1e6 * battery.energy_mwh
    top = min(size_of(channel, 0.999) * restated(channel, unit), 2 * top)
    for wh in (1.0,) if base == "Wh" else (1.0, 1e3, 1e6) if base is None else ():
        if top and (base or STORED_SHARE[0] <= top * wh / nameplate_wh <= STORED_SHARE[1]):
            # With a nameplate that is far off, the question about it needs an SOC that can be read.
            near = STORED_SHARE[0] <= top * wh / nameplate_wh <= 1
            full_wh = nameplate_wh if near else top * wh
            taken_as = f"as stored energy in {unit or Unit('Wh', wh)}"
            stored.append(Column(channel, unit, wh / full_wh, taken_as, bounds=bounds, is_soc=True))
            stored[
                -1
            ].assumption = (
                f"The log has stored energy for an SOC, and 100 % is taken to be {full_wh / 1e6:.3g} MWh."
            )
    # Tenths of a percent are rare, and most reach 100 %; few batteries stay nearly empty for a whole log.
    # Stored energy reaches the nameplate instead.
    is_odd = full is not None and top < (0.97 if full > 100 else 0.3) * full
    is_odd &= any(0.8 < top * wh / nameplate_wh < 1.01 for wh in (1, 1e3, 1e6))
    is_stored = channel.role is not Role.SOC and (says_energy(channel.name) or is_odd)
    return stored + shares if is_stored else shares + stored


def as_flow(channel: Channel, unit: Unit | None) -> list[Column]:
    """As it is, and with a sign if it looks like a register that was read without one."""
    found = [Column(channel, unit)]
    values = channel.some[~is_code(channel.some)]
    if len(values) and values.min() >= 0 and (high := float(np.quantile(values, 0.98))):
        for bits in (16, 32):
            wrap = 2.0**bits * _decade(high / 2**bits)
            shares = values / wrap
            # Small values of either sign lie at the two ends of the register, and next to none in its middle.
            if 0.75 < high / wrap <= 1 and np.mean(np.abs(shares - 0.5) < 0.1) < 0.01 and shares.min() < 0.4:
                found += [Column(channel, unit, wrap=wrap)] if len(set(values[shares > 0.6])) > 1 else []
    return found


def as_voltage(channel: Channel, unit: Unit | None) -> Column:
    """In volts, where the log says so or the size leaves no doubt."""
    usual = size_of(channel, 0.5) * restated(channel, unit)
    factor = 1e-3 if unit is None and usual > 10_000 else 1.0
    bounds = usual * factor / 2, usual * factor * 2
    return Column(channel, unit, factor, f"in {unit or Unit('V', factor)}", bounds=bounds)


def as_cell_voltage(channel: Channel, unit: Unit | None) -> Column:
    factor = _decade(CELL_V / (size_of(channel, 0.5) * restated(channel, unit) or CELL_V))
    taken_as = "" if unit and factor == 1 else f"in {Unit('V', factor * (unit.factor if unit else 1))}"
    return Column(channel, unit, factor, taken_as, bounds=CELL_RANGE_V)


def as_limit(channel: Channel, unit: Unit | None, rated_mw: float) -> Column:
    """In MW. What matters of a limit is when it falls, so one in amperes is taken relative to its usual height."""
    if unit and unit.base in ("W", "%"):
        return Column(channel, unit, 1e-6 if unit.base == "W" else rated_mw / 100)
    usual = size_of(channel, 0.9) * restated(channel, unit) or 1.0
    for factor in () if unit else (1.0, 1e-3, 1e-6):
        if 0.5 <= usual * factor / rated_mw <= 3:
            return Column(channel, unit, factor, f"in {Unit('W', factor * 1e6)}")
    return Column(
        channel, unit, rated_mw / usual, f"with its usual {usual:g}{' A' if unit else ''} as rated power"
    )


def _decade(ratio: float) -> float:
    return float(10.0 ** round(math.log10(ratio)))
