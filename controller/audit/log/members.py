"""A log's channels by the unit that they belong to, and what each unit's channels give."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from controller.audit.log import candidates, labels
from controller.audit.log.choice import Search
from controller.audit.log.hints import Hints
from controller.audit.log.roles import FLOWING, Fit, Role
from controller.audit.log.signals import Signal
from controller.audit.log.source import Source
from controller.audit.log.spool import Channel
from controller.audit.log.units import Sum, Unit
from controller.config.battery import BatteryConfig
from controller.errors import InputError

UNIT_SLACK = 2.0
"""A unit may differ from an equal share of the site by this much more than a battery from its nameplate."""
DEAD_SHARE = 0.05
"""Of what its fellows show. A flow that never shows more is out of service."""


class Members:
    def __init__(self, channels: list[Channel], hints: Hints, battery: BatteryConfig) -> None:
        self._hints, self._battery = hints, battery
        self.families = labels.families(channels)
        self._family_of = {channel: family for family in self.families for channel in family.members.values()}
        self.labelled = self._family_of.keys()
        self.unlabelled = [channel for channel in channels if channel not in self.labelled]

    def own(self, label: str) -> list[Channel]:
        return [family.members[label] for family in self.families if label in family.members]

    def usable_for(self, label: str) -> list[Channel]:
        """Units in parallel share a voltage. What the user has chosen counts wherever it stands."""
        found = self.own(label)
        has_voltage = any(channel.role is Role.VOLTAGE for channel in found)
        found += [c for c in self.unlabelled if c.chosen or (c.role is Role.VOLTAGE and not has_voltage)]
        taken = {channel.chosen for channel in found}
        return found + [
            channel for channel in self.labelled if channel.chosen and channel.chosen not in taken
        ]

    def unit(self, family: labels.Family, label: str, site_soc: Signal | None = None) -> Unit:
        """With `site_soc`, it has no SOC of its own."""
        battery, name, count = self._battery, family.name_of(label), len(family.members)
        own = [channel for channel in self.own(label) if not (site_soc and channel.role is Role.SOC)]
        voltages = [c for c in self.usable_for(label) if c.role is Role.VOLTAGE and c not in own]
        share = battery.model_copy(update={"energy_mwh": battery.energy_mwh / count})
        hints = self._hints_for(own)
        socs = [[site_soc]] if site_soc else []
        try:
            choice = Search(
                own + voltages, hints, share, "", socs, slack=UNIT_SLACK, may_rest=bool(socs)
            ).choose()
        except InputError as error:
            flows = [c for c in own if c.role in FLOWING and c.fit > Fit.DOUBTFUL]
            is_dead = bool(flows) and all(map(self._is_dead, flows))
            readings = [] if site_soc else candidates.socs(candidates.named_socs(own, hints), hints, share)
            why = re.split("[;.] ", str(error))[0] if flows and not is_dead else ""
            return Unit(name, readings[0][0] if readings else None, None, is_dead, why)
        size = battery.model_copy(update={"energy_mwh": choice.range_mwh})
        return Unit(name, None if site_soc else choice.soc, Source(choice, size, hints))

    def _hints_for(self, own: list[Channel]) -> Hints:
        """What the user has said of the site's columns does not hold for a unit's."""
        # A wrong sign is for the site's search to point out. Here it would only hide the unit.
        hints, roles = replace(self._hints, positive_is_discharge=None), {channel.chosen for channel in own}
        if not roles & set(FLOWING) and set(hints.columns) & set(FLOWING):
            hints = replace(hints, units={})
        return replace(hints, columns={role: name for role, name in hints.columns.items() if role in roles})

    def _is_dead(self, channel: Channel) -> bool:
        fellows = [
            np.quantile(np.abs(other.some), 0.95) for other in self._family_of[channel].members.values()
        ]
        return bool(np.abs(channel.some).max() <= DEAD_SHARE * np.median(fellows))

    def sums(self, units: Mapping[str, Unit]) -> list[Signal]:
        """For each family of flows, and each way to read its members."""
        found: list[Signal] = []
        for family in self.families:
            ways: dict[tuple[int | None, float | None], dict[str, Signal]] = {}
            for label, channel in family.members.items():
                for part in candidates.flowing([channel], self._hints):
                    ways.setdefault((part.lead, part.columns[0].wrap), {})[label] = part
            # A member that is dead shows neither a wrap nor a count, and adds nothing.
            for parts in (parts for parts in ways.values() if len(parts) > max(1, len(family.members) / 2)):
                found.append(Sum(list(parts.values()), [units.get(label) for label in parts]))
        return found
