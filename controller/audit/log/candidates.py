"""The ways in which some columns could give an SOC or a flow."""

import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from controller.audit.log.counters import Rate, is_counter
from controller.audit.log.flow import Flow
from controller.audit.log.hints import Hints
from controller.audit.log.readings import as_cell_voltage, as_flow, as_limit, as_soc, as_voltage
from controller.audit.log.roles import CHARGING, DISCHARGING, FLOWING, Fit, Role, Unit
from controller.audit.log.signals import InTurn, Signal
from controller.audit.log.spool import Channel
from controller.audit.log.trial import Trial
from controller.config.battery import BatteryConfig

MOST_SOCS, MOST_VOLTAGES, MOST_HALVES = 8, 4, 4
"""Only the likeliest are tried."""
FEWEST_LEVELS = 10
"""A column with fewer different values is a state or a setting."""


def unit_of(channel: Channel, role: Role | None, hints: Hints) -> Unit | None:
    """A unit that is given for the power holds for any flow that is no current."""
    roles = [role, Role.POWER] if role in (None, *CHARGING, *DISCHARGING) and channel.base != "A" else [role]
    return next((hints.units[one] for one in roles if one and one in hints.units), channel.unit)


def playing(role: Role, channels: Sequence[Channel], hints: Hints) -> list[Channel]:
    """Those that the user has chosen for the role, or else those whose names give it."""
    if role in hints.columns:
        return [channel for channel in channels if channel.chosen is role]
    return [channel for channel in channels if channel.role is role and not channel.chosen]


def is_likely(channel: Channel) -> bool:
    return channel.chosen is not None or channel.fit > Fit.DOUBTFUL


def joined(
    channels: Sequence[Channel], read: Callable[[Channel], Sequence[Signal]]
) -> list[Sequence[Signal]]:
    """The readings of each channel; or of all as one, if each takes over where the one before ends."""
    ordered = sorted(filter(is_likely, channels), key=lambda channel: channel.first_s)
    if len(ordered) > 1 and all(a.last_s < b.first_s for a, b in itertools.pairwise(ordered)):
        parts = [readings[0] for channel in ordered if (readings := read(channel))]
        # An SOC is a share by now, but the parts of a flow have to share their unit.
        if parts and (parts[0].role is Role.SOC or len({part.base for part in parts}) == 1):
            return [[InTurn(parts)]]
    return [readings for channel in channels if (readings := read(channel))]


def named_socs(channels: Sequence[Channel], hints: Hints) -> list[Channel]:
    return list(filter(is_likely, playing(Role.SOC, channels, hints)))


def socs(channels: Sequence[Channel], hints: Hints, battery: BatteryConfig) -> list[Sequence[Signal]]:
    """For each column that could be the SOC, its readings. Names that leave no doubt go before all others."""

    def read(channel: Channel) -> Sequence[Signal]:
        return as_soc(channel, unit_of(channel, Role.SOC, hints), battery)

    if (named := named_socs(channels, hints)) or Role.SOC in hints.columns:
        return joined(sorted(named, key=lambda channel: -channel.fit), read)[:MOST_SOCS]
    unclear = [
        channel
        for channel in channels
        if channel.role in (None, Role.SOC, Role.CHARGE_ENERGY)
        and not channel.chosen
        and (channel.role is Role.SOC or len(set(channel.some)) >= FEWEST_LEVELS)
        and np.quantile(channel.some, 0.2) >= 0
        and not is_counter(channel)
    ]
    unclear.sort(key=lambda channel: (not is_likely(channel), channel.base != "%", _roughness(channel)))
    return [readings for channel in unclear if (readings := read(channel))][:MOST_SOCS]


def _roughness(channel: Channel) -> float:
    """The way that it goes, over its range. An SOC sums up a power, so it is smoother than any."""
    way = sum(float(np.abs(np.diff(probe.values)).sum()) for probe in channel.probes)
    return way / (float(np.ptp(np.quantile(channel.some, [0.05, 0.9]))) or 1e-9)


def voltages(channels: Sequence[Channel], hints: Hints) -> list[Signal]:
    likely = sorted(filter(is_likely, playing(Role.VOLTAGE, channels, hints)), key=lambda c: -c.fit)
    found = joined(likely, lambda c: [as_voltage(c, unit_of(c, Role.VOLTAGE, hints))])
    return [readings[0] for readings in found if len(readings[0].some)][:MOST_VOLTAGES]


def optional(role: Role, channels: Sequence[Channel], hints: Hints, battery: BatteryConfig) -> list[Signal]:
    """What could be a limit or a cell voltage."""

    def read(channel: Channel) -> Sequence[Signal]:
        unit = unit_of(channel, role, hints)
        is_cell = role in (Role.CELL_MAX, Role.CELL_MIN)
        return [as_cell_voltage(channel, unit) if is_cell else as_limit(channel, unit, battery.power_mw)]

    # One that is nearly always zero is not wired up.
    wired = [channel for channel in playing(role, channels, hints) if np.mean(channel.some != 0) > 0.05]
    best = [c for c in wired if c.chosen or c.fit == max(other.fit for other in wired)]
    return [readings[0] for readings in joined(best, read)]


def flowing(channels: Sequence[Channel], hints: Hints) -> list[Signal]:
    """Every signal that could be a flow or half of one."""

    def read(channel: Channel) -> Sequence[Signal]:
        return as_flow(channel, unit_of(channel, channel.chosen or channel.role, hints))

    groups = [playing(role, channels, hints) for role in FLOWING]
    unclear = [c for c in channels if not (c.role or c.chosen) and c.base in (None, "Wh", "W", "A")]
    found = [signal for group in groups for readings in joined(group, read) for signal in readings]
    found += [signal for channel in unclear for signal in read(channel)]
    counters = [signal for signal in found if all(map(is_counter, signal.channels))]
    return [*found, *(Rate(counter, lead) for counter in counters for lead in (0, 1))]


def flows(parts: Sequence[Signal], volts: Sequence[Signal], trial: Trial, hints: Hints) -> list[Flow]:
    """Each part alone, and the likeliest pairs. A current, and what could be one, also with each voltage."""
    found = []
    for group in (*((part,) for part in parts), *_pairs(parts, trial)):
        flow = Flow(*group)
        if not (flow.is_current and volts):
            found.append(flow)
        if flow.is_current or (group[0].role is None and not group[0].base and not flow.is_counted):
            found += [Flow(*group, voltage=voltage) for voltage in volts]
    chosen = {role for role in hints.columns if role in (*FLOWING, Role.VOLTAGE)}

    def honoured(flow: Flow) -> int:
        return len(chosen & {column.channels[0].chosen for column in flow.columns})

    most = max(map(honoured, found), default=0)
    return [flow for flow in found if honoured(flow) == most]


def _pairs(parts: Sequence[Signal], trial: Trial) -> Iterator[tuple[Signal, Signal]]:
    """A discharge and a charge, by their names or by how they go with the SOC."""
    kinds: dict[tuple[object, ...], list[Signal]] = {}
    for part in parts:
        is_whole = part.channels[0].chosen in (Role.POWER, Role.CURRENT)
        if (
            len(part.some)
            and not is_whole
            and (np.quantile(part.some, 0.01) >= 0 or np.quantile(part.some, 0.99) <= 0)
        ):
            kinds.setdefault((part.base, part.lead, part.role is Role.CURRENT), []).append(part)

    def likeliest(alike: list[Signal], roles: Sequence[Role], way: int) -> list[Signal]:
        named = [part for part in alike if part.role in roles and part.fit > Fit.DOUBTFUL]
        ranked = sorted(alike, key=lambda part: -trial.likeness(part, way)) if trial.is_telling else []
        return list(dict.fromkeys(named[:MOST_HALVES] + ranked[:MOST_HALVES]))

    for alike in kinds.values():
        pairs = itertools.product(likeliest(alike, DISCHARGING, 1), likeliest(alike, CHARGING, -1))
        yield from ((out, back) for out, back in pairs if not set(out.channels) & set(back.channels))
