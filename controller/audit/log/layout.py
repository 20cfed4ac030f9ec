"""Work out what a log is of: one battery, a site of units, or several batteries that must not be mixed."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from controller.audit.log import candidates
from controller.audit.log.choice import Choice, Search, UnexplainedError
from controller.audit.log.files import BY_FILE, LogFiles
from controller.audit.log.hints import AskError, Hints
from controller.audit.log.labels import Family
from controller.audit.log.members import Members
from controller.audit.log.roles import FLOWING, OPTIONAL, Fit, Role
from controller.audit.log.scale import CREDIBLE_SCALE, INCREDIBLE, ODD
from controller.audit.log.source import Source
from controller.audit.log.spool import Channel
from controller.audit.log.units import Mean, Unit, survey
from controller.config.battery import BatteryConfig
from controller.errors import InputError
from controller.tables.content import quoted
from controller.tables.head import words
from controller.tables.splits import MOST_DEVICES

FEW_MEMBERS = 4
"""In a family no larger, one member alone may be the battery's flow. And so many show what a larger one is."""


class Layout:
    def __init__(self, files: LogFiles, hints: Hints, battery: BatteryConfig) -> None:
        self._files, self._hints, self._battery, self._channels = files, hints, battery, files.channels
        for role, heading in hints.columns.items():
            if role is not Role.TIME and not candidates.playing(role, self._channels, hints):
                raise InputError(
                    f"--column {role}={heading}: the log has no numbers of that name; {files.listed}"
                )
        self._members = members = Members(self._channels, hints, battery)
        self.units: list[Unit] = []
        self.grid_s = np.zeros(0, np.int64)
        """The instants of the units' levels."""

        leader = self._leading_family()
        if picked := self._picked(leader):
            choice = self._search(members.usable_for(picked)).choose()
            channels = members.own(picked) + members.unlabelled
        elif leader:
            choice, channels = self._from_units(leader), members.unlabelled
        else:
            choice, channels = self._from_the_whole(), self._channels
        options = {role: candidates.optional(role, channels, hints, battery) for role in OPTIONAL}
        others = {role: found[0] for role, found in options.items() if len(found) == 1}
        self.site = Source(choice, battery, hints, others)
        self.warnings = [
            f"unit {unit.name} has no capacity, as {unit.flaw}" for unit in self.units if unit.flaw
        ]
        self.warnings += [
            f"{', '.join(signal.name for signal in found[:12])} could each be the {role}; "
            f"choose with --column {role}=HEADING. Went on without it"
            for role, found in options.items()
            if len(found) > 1
        ]

    def _search(self, channels: Sequence[Channel]) -> Search:
        return Search(
            channels, self._hints, self._battery, self._files.listed, members=self._members.labelled
        )

    def _leading_family(self) -> Family | None:
        """The one that gives each unit an SOC of its own. Where containers have racks, that of the containers."""
        named = set(candidates.named_socs(self._channels, self._hints))
        found = [
            family
            for family in self._members.families
            if (named.intersection(family.members.values()) if named else self._could_be_socs(family))
        ]
        leader = min(found, key=lambda family: len(family.members), default=None)
        if leader and len(leader.members) > MOST_DEVICES:
            raise InputError(f"the log is over the limit of {MOST_DEVICES} units; export fewer")
        return leader

    def _could_be_socs(self, family: Family) -> bool:
        """With no name to go by, each label needs two columns at least: an SOC and a flow."""
        has_more = len(self._members.own(next(iter(family.members)))) > 1 and family.first.fit > Fit.DOUBTFUL
        return has_more and bool(candidates.socs([family.first], self._hints, self._battery))

    def _picked(self, leader: Family | None) -> str | None:
        """The label of the one battery that the user wants."""
        wanted = self._hints.battery
        if wanted is None:
            chosen = [
                label for label, c in (leader.members if leader else {}).items() if c.chosen is Role.SOC
            ]
            return chosen[0] if len(chosen) == 1 else None
        if leader is None:
            raise AskError(
                f"--battery {wanted}: the log has no batteries with an SOC each",
                replace(self._hints, battery=None),
            )
        names = {label: leader.name_of(label) for label in leader.members}
        for label, name in names.items():
            if words(wanted) in (words(label), words(name)):
                return label
        raise AskError(
            f"--battery {wanted}: the log has only {_some(list(names.values()))}. The command takes the first",
            replace(self._hints, battery=next(iter(names.values()))),
        )

    def _from_units(self, leader: Family) -> Choice:
        """Each unit has an SOC of its own. The site may have one too."""
        members = self._members
        has_soc = bool(candidates.named_socs(members.unlabelled, self._hints))
        units = {label: members.unit(leader, label) for label in leader.members}
        if not has_soc:
            self._refuse_separate(units)
        self._survey([unit for unit in units.values() if unit.soc])
        voltages = [channel for channel in members.labelled if channel.role is Role.VOLTAGE]
        socs = [[Mean(self.units)]] if self.units and not has_soc else []
        try:
            return replace(
                self._search(members.unlabelled + voltages), socs=socs, sums=members.sums(units)
            ).choose()
        except UnexplainedError as error:
            for unit in units.values():
                if unit.source:
                    raise AskError(
                        f"for the site as a whole, {str(error).partition('; it has')[0]}. Of "
                        f"{_some([one.name for one in units.values()])}, the command takes one alone",
                        replace(self._hints, battery=unit.name),
                        {"energy_mwh": float(f"{unit.source.choice.range_mwh:.2g}")},
                    ) from None
            raise

    def _refuse_separate(self, units: dict[str, Unit]) -> None:
        """If the nameplate suits one unit better than their sum, they are no site."""
        range_mwh = [unit.source.choice.range_mwh for unit in units.values() if unit.source]
        for label, unit in list(units.items())[:FEW_MEMBERS]:
            try:
                search = self._search(self._members.usable_for(label))
                alone = replace(search, hints=replace(self._hints, positive_is_discharge=None)).choose()
            except InputError:
                continue  # It may be out of service. If none is a battery, the site's own search says why.
            as_share = unit.source.choice.scale.rank if unit.source else INCREDIBLE
            total_mwh = sum(range_mwh) if as_share < ODD else len(units) * alone.range_mwh
            if alone.scale.rank < as_share and total_mwh > CREDIBLE_SCALE[1] * self._battery.energy_mwh:
                split = self._files.split
                apart = {None: "their names", BY_FILE: "their files"}.get(split, f"the column {split!r}")
                raise AskError(
                    f"the log has {len(units)} batteries, {_some([one.name for one in units.values()])}, told apart "
                    f"by {apart}, and the nameplate is that of one. If they form one site, give its nameplate. "
                    f"The command takes {quoted(unit.name)} alone",
                    replace(self._hints, battery=unit.name),
                )
            return

    def _from_the_whole(self) -> Choice:
        """One SOC. Its racks may each have a flow."""
        families = self._members.families
        many = [
            family
            for family in families
            if len(family.members) > FEW_MEMBERS and family.first.role in FLOWING
        ]
        parts = {channel for family in many for channel in family.members.values() if not channel.chosen}
        search = self._search([channel for channel in self._channels if channel not in parts])
        choice = replace(search, sums=self._members.sums({})).choose()
        flowing = [f for f in families if f.first.role in (*FLOWING, None) and f.first.fit > Fit.DOUBTFUL]
        for family in {tuple(family.members): family for family in flowing}.values():
            if choice.match.explains and not self.units:
                self._survey(self._racks(family, choice))
        return choice

    def _racks(self, family: Family, site: Choice) -> list[Unit]:
        """None, unless the members' flows follow the site's SOC and add up to no more than the site."""
        units: list[Unit] = []
        for label in family.members:
            units.append(self._members.unit(family, label, site.soc))
            if len(units) == FEW_MEMBERS and not any(unit.source for unit in units):
                return []
        sources = [unit.source for unit in units if unit.source]
        share = sum(source.choice.range_mwh for source in sources) / self._battery.energy_mwh
        return units if len(sources) > max(1, len(units) / 2) and share < CREDIBLE_SCALE[1] else []

    def _survey(self, units: list[Unit]) -> None:
        if len(units) > 1:
            self.units, self.grid_s = units, survey(units)


def _some(names: list[str]) -> str:
    return ", ".join(map(quoted, names[:12])) + (f" and {len(names) - 12} more" if len(names) > 12 else "")
