"""Choose a battery's SOC and flow by trying the candidates against each other. Where none fit, say why."""

import math
from collections.abc import Sequence, Set
from dataclasses import dataclass, replace

import numpy as np

from controller.audit.log import candidates
from controller.audit.log.flow import Flow
from controller.audit.log.hints import SIGNS, AskError, Hints
from controller.audit.log.roles import FLOWING, Fit, Role, Unit
from controller.audit.log.scale import CREDIBLE, INCREDIBLE, LIKELY, Scale, scale_of
from controller.audit.log.signals import Signal
from controller.audit.log.spool import Channel, some_of
from controller.audit.log.steps import Meaning, Timing
from controller.audit.log.trial import FEWEST_MOVES, Match, Trial
from controller.config.battery import BatteryConfig
from controller.config.thresholds import IMPOSSIBLE_LOAD
from controller.errors import InputError
from controller.times import DAY_S

TRIED_DAYS = 60
RIVAL_MISFIT = 0.03
"""A flow that fits the SOC nearly as well as the best could be the battery's too. Then the names decide."""
LEAST_COVERED = 0.6
"""Of the moves that the most complete flow covers."""


NO_STRETCH = "the log has no stretch with both SOC and power, in rows at most 3 hours apart"
COARSEST_SOC = 0.055
STILL_SOC = 0.3
"""An SOC cannot stand still while so much flows."""


class UnexplainedError(InputError):
    """No flow explains any SOC."""


@dataclass(frozen=True)
class Choice:
    soc: Signal
    match: Match
    scale: Scale

    @property
    def range_mwh(self) -> float:
        """What the whole range of the SOC holds, roughly."""
        return abs(self.match.per_soc) * self.scale.watts * 1e-6

    @property
    def meaning(self) -> Meaning:
        return Meaning(math.copysign(self.scale.watts * 1e-6, self.match.per_soc), self.match.timing)

    def describe(self) -> str:
        flow, scale = self.match.flow, self.scale
        unit = f" in {scale.unit}" if scale.unit else ""
        if scale.unit:
            words = " less ".join(signal.name for signal in flow.signals) + unit
            words += " as a counter" if flow.is_counted else ""
        else:
            words = " less ".join(signal.describe() for signal in flow.signals)
        words += " for each row" if scale.per_row else ""
        words = f"{flow.voltage.describe()} times {words}" if flow.voltage else words
        words += f"; positive is {SIGNS[self.match.per_soc > 0]}"
        return words if flow.is_counted else f"{words}; {self.match.timing.words}"


@dataclass(frozen=True)
class Search:
    channels: Sequence[Channel]
    hints: Hints
    battery: BatteryConfig
    listed: str
    """What the log has, for a message."""
    socs: Sequence[Sequence[Signal]] = ()
    """In place of those among the channels."""
    sums: Sequence[Signal] = ()
    """Flows beside those among the channels."""
    members: Set[Channel] = frozenset()
    """Those that are one of several alike, and so probably only a part of the whole."""
    slack: float = 1.0
    may_rest: bool = False
    """The SOC is the site's, so the flow may have stopped while that goes on."""

    def choose(self) -> Choice:
        """Raises InputError, which says what is wrong, or AskError, which has the flags that work."""
        try:
            return self._choose()
        except UnexplainedError as error:
            columns = {role: name for role, name in self.hints.columns.items() if role not in FLOWING}
            units = {role: unit for role, unit in self.hints.units.items() if role not in FLOWING}
            hints = replace(self.hints, columns=columns, units=units, positive_is_discharge=None)
            if columns == self.hints.columns:
                raise UnexplainedError(f"{error}; {self.listed}") from None
            free = [replace(c, chosen=None) if c.chosen in FLOWING else c for c in self.channels]
            try:
                better = (
                    f"It does follow {replace(self, channels=free, hints=hints).choose().match.flow.name}"
                )
            except AskError:
                better = "Another column does better"
            except InputError:
                raise UnexplainedError(f"{error}, and no other column does better; {self.listed}") from None
            raise AskError(f"{error}. {better}", hints) from None

    def _choose(self) -> Choice:
        socs = self.socs or candidates.socs(self.channels, self.hints, self.battery)
        is_named = bool(self.socs or candidates.named_socs(self.channels, self.hints))
        parts = [*candidates.flowing(self.channels, self.hints), *self.sums]
        volts = candidates.voltages(self.channels, self.hints)
        found: list[Choice] = []
        misses: list[tuple[Trial, Signal, list[Match]]] = []
        for readings in socs:
            options = []
            for soc in readings:
                trial = Trial(soc, some_of(soc.days, TRIED_DAYS), self.battery, may_rest=self.may_rest)
                others = [part for part in parts if not set(part.channels) & set(soc.channels)]
                matches = [trial.match(flow) for flow in candidates.flows(others, volts, trial, self.hints)]
                misses.append((trial, soc, matches))
                options += self._best(soc, matches)
                if options and options[-1].scale.rank <= (CREDIBLE if is_named else LIKELY):
                    break
            found += sorted(options, key=lambda option: option.scale.rank)[:1]
            if found and not is_named and found[-1].scale.rank < INCREDIBLE:
                break
        if found:
            return self._checked(self._one_of(found))
        if not (is_named and misses):
            raise UnexplainedError(
                "cannot find an SOC in the log, nor any column that rises and falls with a power"
            )
        return self._without_a_match(*misses[0])

    def _scaled(self, soc: Signal, match: Match) -> Choice:
        share = abs(match.per_soc) * 1e-6 / self.battery.energy_mwh
        # A user who states the unit is believed further.
        slack = self.slack * (2 if any(role in FLOWING for role in self.hints.units) else 1)
        return Choice(soc, match, scale_of(match.flow, share, self.hints.voltage_v, slack))

    def _best(self, soc: Signal, matches: list[Match]) -> list[Choice]:
        """One, or none."""
        choices = [self._scaled(soc, match) for match in matches if match.explains]
        # A current alone says nothing of the energy, so it serves only where no power is the battery's for sure.
        powers = [c for c in choices if not c.scale.volts]
        least = min((c.match.misfit for c in choices), default=0.0)
        is_sure = any(c.match.flow.is_named or c.match.misfit <= least + RIVAL_MISFIT for c in powers)
        choices = powers if is_sure else [c for c in choices if c.scale.volts]
        choices = [c for c in choices if c.scale.rank < INCREDIBLE] or choices
        choices = [c for c in choices if not self._is_part(c.match.flow)] or choices
        most = max((c.match.moves for c in choices), default=0)
        choices = [c for c in choices if c.match.moves >= LEAST_COVERED * most]
        least = min((c.match.misfit for c in choices), default=0.0)

        def preference(choice: Choice) -> tuple[float, ...]:
            # The daemon meters at the grid, so a power goes before voltage and current, and AC before DC.
            flow = choice.match.flow
            return (
                not flow.is_named and flow.fit is Fit.DOUBTFUL,
                choice.scale.rank,
                not flow.is_named,
                flow.is_dc,
                flow.is_current,
                flow.is_counted,
                -flow.fit,
                flow.is_split,
                sum(column.channels[0] in self.members for column in flow.columns),
                round(choice.match.misfit, 2),
                abs(math.log(choice.range_mwh / self.battery.energy_mwh)),
            )

        ranked = sorted((c for c in choices if c.match.misfit <= 2 * least + RIVAL_MISFIT), key=preference)
        for other in ranked[1:]:
            self._refuse_twofold(ranked[0], other)
        return ranked[:1]

    def _refuse_twofold(self, best: Choice, other: Choice) -> None:
        """A column that could be a power as well as a current gives two capacities, and either may be true."""
        flow, rival = best.match.flow, other.match.flow
        alike = flow.signals == rival.signals and flow.is_current != rival.is_current and not flow.is_split
        if alike and other.scale.rank <= best.scale.rank and abs(other.range_mwh / best.range_mwh - 1) > 0.03:
            role, not_role = (Role.CURRENT, Role.POWER) if flow.is_current else (Role.POWER, Role.CURRENT)
            column = flow.signals[0]
            raise AskError(
                f"{column.name} could be the power or the current. The command says {role}; it may be {not_role}",
                replace(self.hints, columns={**self.hints.columns, role: column.channels[0].name}),
            )

    def _is_part(self, flow: Flow) -> bool:
        return flow.signals[0] not in self.sums and flow.signals[0].channels[0] in self.members

    def _one_of(self, found: list[Choice]) -> Choice:
        """Several SOCs that follow the same flow are one battery's. With a flow each, they are not."""
        best = min(
            found, key=lambda choice: (choice.scale.rank, -choice.soc.fit, round(choice.match.misfit, 1))
        )
        for other in found:
            if (
                other.scale.rank < INCREDIBLE
                and other.match.flow.name != best.match.flow.name
                and _differ(best.soc, other.soc)
            ):
                raise AskError(
                    f"{best.soc.name} and {other.soc.name} follow different powers, so they are of different "
                    "batteries. The command takes the first",
                    replace(self.hints, columns={**self.hints.columns, Role.SOC: best.soc.channels[0].name}),
                )
        return best

    def _checked(self, choice: Choice) -> Choice:
        flow, hints, battery = choice.match.flow, self.hints, self.battery
        said, nameplate, is_discharge = [], {}, choice.match.per_soc > 0
        if hints.positive_is_discharge not in (None, is_discharge) and not flow.is_split:
            said.append(f"the SOC shows that a positive {flow.name} is {SIGNS[is_discharge]}")
            hints = replace(hints, positive_is_discharge=None)
        if choice.scale.rank == INCREDIBLE:
            units = {role: unit for role, unit in hints.units.items() if role not in FLOWING}
            if units != hints.units:
                raise AskError(f"with the unit given, {self._holds(choice)}", replace(hints, units=units))
            said.append(f"with {choice.describe().partition(';')[0]}, {self._holds(choice)}")
            nameplate["energy_mwh"] = float(f"{choice.range_mwh:.2g}")
        peak_mw = _peak(flow) * choice.scale.watts * 1e-6
        if _peak(flow, 0.9) * choice.scale.watts * 1e-6 > IMPOSSIBLE_LOAD * battery.power_mw:
            said.append(f"the power reaches {peak_mw:.2g} MW, far beyond the rating of {battery.power_mw:g}")
            nameplate["power_mw"] = float(f"{peak_mw:.2g}")
        elif nameplate:
            nameplate["power_mw"] = float(f"{min(battery.power_mw, max(peak_mw, choice.range_mwh)):.2g}")
        if said:
            check = ". Check the nameplate and the unit; the command goes by the log" if nameplate else ""
            raise AskError(", and ".join(said) + check, hints, nameplate)
        _check_resolution(choice.soc)
        return choice

    def _holds(self, choice: Choice) -> str:
        return f"the whole range of the SOC holds {choice.range_mwh:.3g} MWh, and not {self.battery.energy_mwh:g}"

    def _without_a_match(self, trial: Trial, soc: Signal, matches: list[Match]) -> Choice:
        """Only an SOC that hardly moves leaves room to go by the names and the user's word."""
        ranked = sorted(
            matches, key=lambda m: (not m.flow.is_named, -m.flow.fit, m.flow.is_counted, m.misfit)
        )
        if not ranked:
            raise UnexplainedError("cannot find a power, a current or energy counters in the log")
        named = [m.flow for m in ranked if m.flow.is_named and (m.flow.voltage or not m.flow.is_current)]
        if not trial.is_erratic and all(np.isnan(trial.flows(m.flow)).all() for m in ranked):
            raise UnexplainedError(NO_STRETCH)
        if trial.is_telling or trial.is_erratic or not named:
            flow = next((m.flow for m in ranked if not m.flow.is_split), ranked[0].flow)
            flow = ranked[0].flow if all(s.channels[0].chosen for s in ranked[0].flow.signals) else flow
            why = trial.diagnosis(flow)
            raise UnexplainedError(f"the SOC does not follow {flow.name}: {why}")
        flow = min(named, key=lambda flow: (not flow.is_split, flow.is_counted, flow.is_dc))
        first, hints = flow.signals[0], self.hints
        is_discharge = flow.is_split or hints.positive_is_discharge
        thousands = round(math.log10(self.battery.power_mw * 3e5 / (_peak(flow) or 1.0)) / 3)
        role, base = (Role.CURRENT, "A") if flow.is_current else (Role.POWER, "W")
        watts = 1.0 if first.unit else 1000.0 ** min(max(thousands, 0), 2)
        moved_mwh = trial.swing(flow) * watts * 1e-6
        if moved_mwh / self.battery.energy_mwh > STILL_SOC + 2 * np.abs(trial.falls).sum():
            raise UnexplainedError(
                f"the SOC does not follow {flow.name}: it stands still while {moved_mwh:.2g} MWh flow"
            )
        if is_discharge is None or first.unit is None:
            guess = {} if first.unit else {role: Unit(base, watts)}
            raise AskError(
                f"the SOC makes fewer than {FEWEST_MOVES} moves, too few to show the sign and unit of {flow.name}. "
                "The command has a guess at them, so check it",
                replace(
                    hints, units={**hints.units, **guess}, positive_is_discharge=is_discharge is not False
                ),
            )
        per_soc = (1e6 if is_discharge else -1e6) * self.battery.energy_mwh
        return Choice(
            soc, Match(flow, Timing.HOLDS, 0, per_soc, 0.0, 0.0, math.inf, False), Scale(1.0, LIKELY)
        )


def _peak(flow: Flow, quantile: float = 0.98) -> float:
    """But for glitches."""
    values = np.concatenate([flow.read(day).values for day in some_of(flow.days, 8)])
    return float(np.quantile(np.abs(values), quantile)) if len(values) else 0.0


def _differ(one: Signal, other: Signal) -> bool:
    """Whether two SOCs go their own ways. Those of one battery may have other scales, but rise and fall together."""
    pairs = np.hstack(
        [
            [probe.values, other.carried(int(probe.instants_s[0]) // DAY_S).at(probe.instants_s)]
            for probe in one.probes
            if len(probe.values)
        ]
    )
    pairs = pairs[:, ~np.isnan(pairs).any(axis=0)]
    return pairs.shape[1] > 2 and bool(np.std(pairs[0] - pairs[1]) > 0.3 * np.std(pairs[0]))


def _check_resolution(soc: Signal) -> None:
    levels = np.unique(soc.some)
    if 3 < len(levels) < len(soc.some) / 10 and (step := np.diff(levels).min()) > COARSEST_SOC:
        raise InputError(
            f"{soc.name} comes in steps of {100 * step:.0f} points, which is too coarse to judge"
        )
