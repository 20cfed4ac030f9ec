"""What an audit has found. Every SOC, error and margin is a share from 0 to 1."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from controller.arrays import Floats
from controller.audit.drift import LEAST_SD, Drift, drift_of
from controller.audit.energy import Energy
from controller.audit.fitting import CONFIDENCE, Figure, as_fields, mean_of
from controller.audit.fleet import Fleet
from controller.audit.legs import Legs, Swings
from controller.audit.log.choice import NO_STRETCH
from controller.audit.log.files import Progress
from controller.audit.log.log import Log
from controller.audit.replay import Correction, Replay
from controller.availability.direction import HIGH, LOW
from controller.config import Config, with_overrides
from controller.config.reserves import Product
from controller.errors import InputError
from controller.times import DAY_S, HOUR_S, iso

CELL_EFFICIENCY = 0.99
"""Each way. It stands in for an unset efficiency where the log has no converter in it."""
MOST_GAIN, MOST_LOSS = 0.15, 0.18
"""No bias of a BMS explains more gain in a round trip than the first, and no converter loses the second each way."""
SAME_SOC, SAGGING_V = 0.03, 3.05
WIDEST_SETTING = 0.1
"""A capacity whose range reaches further than this share of it is not offered as a setting."""


@dataclass(frozen=True)
class Audit:
    log: Log
    replay: Replay
    energy: Energy
    fleet: Fleet
    jumps: list[tuple[float, float]]
    """When the SOC jumped short of an end, and by how much."""
    corrections: list[Correction]
    row_doubt_soc: float
    """The error that an arrival may feign, as the last row before it shows only a part of what flowed."""
    states_efficiency: bool
    """Whether the config does."""

    @classmethod
    def of(cls, log: Log, config: Config, progress: Progress) -> Self:
        unset = {"charge_efficiency", "discharge_efficiency"} - config.battery.model_fields_set
        if log.is_dc:
            config = with_overrides(config, {f"battery.{key}": CELL_EFFICIENCY for key in unset})
        replay, swings = Replay(config, log.first_s, log.days), Swings(config.battery)
        for steps in log.steps(progress):
            replay.feed(steps)
            swings.take(steps)
        replay.cycles.interrupt()
        if not replay.trace or (replay.gaps and not replay.trusted_s):
            raise InputError(NO_STRETCH)
        fleet, (corrections, ends) = Fleet(log.units), _true_arrivals(replay)
        # Rows of means fit the SOC closely, and miss little. Rows of samples may miss most of their interval.
        row_doubt_soc = swings.row_soc * min(4 * log.site.choice.match.misfit, 0.6)
        energy = Energy(swings.legs, ends, config.battery, is_dc=log.is_dc, suspected=fleet.last_loss)
        _check_balance(energy, log)
        return cls(
            log, replay, energy, fleet, swings.jumps, corrections, row_doubt_soc, states_efficiency=not unset
        )

    def evidence(self, side: int) -> list[Correction]:
        """The arrivals at that end that say something of the BMS."""
        found = [c for c in self.corrections if c.found.side == side and c.from_afar]
        # At the first after a step in the capacity, the meter's count may still go by the old one.
        firsts = np.searchsorted(
            [c.found.at_s for c in found], [step.when.at_s for step in self.energy.steps]
        )
        return [correction for index, correction in enumerate(found) if index not in firsts]

    def errors(self, side: int) -> Floats:
        return np.array([correction.found.error for correction in self.evidence(side)])

    def reached(self, side: int) -> int:
        return sum(correction.found.side == side for correction in self.corrections)

    def mean_error(self, side: int) -> Figure | None:
        """The range is that of the mean, with what the method may add to every correction alike."""
        if not len(errors := self.errors(side)):
            return None
        mean = mean_of(errors, 2 * LEAST_SD)
        return Figure.around(mean.value, math.hypot(mean.half_width, 2 * LEAST_SD, self.row_doubt_soc / 4))

    @property
    def side(self) -> int:
        """The end that drift and margin are told for: full, unless the log only ever reaches empty."""
        return LOW if self.reached(LOW) and not self.reached(HIGH) else HIGH

    @property
    def mean_margin(self) -> float:
        margins = self.replay.mean_margins
        return margins.at_full if self.side == HIGH else margins.at_empty

    @property
    def coverage(self) -> float | None:
        return float(np.mean([c.covered for c in self.corrections])) if self.corrections else None

    @cached_property
    def drift(self) -> Drift:
        return drift_of(self.evidence(self.side), self.energy.doubt_soc)

    @property
    def is_end_to_end(self) -> bool:
        return self.energy.end_to_end_mwh is not None

    @cached_property
    def usable_mwh(self) -> Figure | None:
        """If no end was seen, it is the BMS's scale, and it may be as little as the battery has shown."""
        energy, scale = self.energy, self.energy.scale_mwh
        if self.is_end_to_end or scale is None:
            return energy.end_to_end_mwh
        swings = self.replay.cycles.discharges, energy.legs.merged(energy.edges_s)
        # Either alone may overstate it: the SOC by a jump, and the meter by a glitch.
        depths = [
            np.minimum(-legs.rise, -legs.net_mwh / scale.value)[legs.starts_s >= energy.since_s]
            for legs in swings
        ]
        return Figure(scale.value, scale.low * float(np.concatenate(depths).max(initial=0)), scale.high)

    @property
    def scale_ah(self) -> Figure | None:
        """What 100 points hold, if the log has a current and no voltage."""
        scale, volts = self.energy.scale_mwh, self.log.site.choice.scale.volts
        return scale.times(1e6 / volts) if scale and volts else None

    @property
    def shown_mwh(self) -> float | None:
        """The most that one discharge from full gave, at the meter."""
        given_mwh = -self.replay.cycles.discharges.net_mwh
        return float(given_mwh.max()) if (given_mwh > 0).any() else None

    @cached_property
    def fcr_mw(self) -> tuple[Floats, Floats]:
        """At each point of the trace, the FCR that the reported SOC suggests, and what was safe within the margin."""
        site, trace = self.replay.site, self.replay.trace
        fcr, battery = site.reserves[Product.FCR], site.battery

        def sustainable(lowest: list[float], highest: list[float]) -> Floats:
            supply_mw = (np.array(lowest) - battery.soc_min) / fcr.supply_per_mw
            absorb_mw = (battery.soc_max - np.array(highest)) / fcr.absorb_per_mw
            return np.asarray(np.minimum(supply_mw, absorb_mw).clip(0, fcr.max_mw))

        reported = [sample.soc for sample in trace]
        return sustainable(reported, reported), sustainable(
            [s.lowest for s in trace], [s.highest for s in trace]
        )

    @property
    def mean_fcr_mw(self) -> tuple[float, float]:
        at_s = np.array([sample.at_s for sample in self.replay.trace])
        known = ~np.isnan(self.fcr_mw[0])
        weights = np.append(np.diff(at_s), 0)[known] + 1
        suggested, safe = (float(np.average(series[known], weights=weights)) for series in self.fcr_mw)
        return suggested, safe

    @property
    def settings(self) -> dict[str, float]:
        """The keys of `[battery]` that the log has taught."""
        energy, learned = self.energy, {}
        size = energy.end_to_end_mwh or energy.scale_mwh
        if size and size.value - size.low <= WIDEST_SETTING * size.value and not self.log.site.assumed_v:
            learned["energy_mwh"] = float(f"{size.value:.3g}")
        if energy.round_trip and not self.log.is_dc:
            efficiency = round(math.sqrt(energy.round_trip.value), 3)
            learned |= {"charge_efficiency": efficiency, "discharge_efficiency": efficiency}
        return learned

    def as_json(self) -> dict[str, Any]:
        replay, margins, energy, fleet = self.replay, self.replay.mean_margins, self.energy, self.fleet
        volts = self.log.site.assumed_v

        def in_energy(name: str, figure: Figure | None) -> dict[str, Any]:
            """A voltage that was only assumed gives no energy."""
            return as_fields(name, None if volts else figure)

        steps = [
            {
                "at": iso(step.when.at_s),
                "at_range": [iso(step.when.earliest_s), iso(step.when.latest_s)],
                "change": step.change,
                **in_energy("before_mwh", step.before_mwh),
                **in_energy("after_mwh", step.after_mwh),
            }
            for step in energy.steps
        ]
        return {
            "start": iso(self.log.first_s),
            "end": iso(self.log.last_s),
            "rows": self.log.rows,
            "rows_skipped": self.log.site.skipped_rows,
            "days_replayed": replay.trusted_s / DAY_S,
            "hours_doubted": replay.doubted_s / HOUR_S,
            "gaps": len(replay.gaps),
            "full_charges": replay.cycles.full_charges,
            "full_arrivals": self.reached(HIGH),
            "empty_arrivals": self.reached(LOW),
            "soc_jumps": len(self.jumps),
            "confidence": CONFIDENCE,
            **in_energy("usable_energy_mwh", self.usable_mwh),
            "usable_energy_measured": self.is_end_to_end and not volts,
            **in_energy("scale_energy_mwh", energy.scale_mwh),
            "scale_as_of": None if energy.as_of_s is None else iso(energy.as_of_s),
            **as_fields("scale_charge_ah", self.scale_ah),
            "deepest_discharge_mwh": None if volts else self.shown_mwh,
            "capacity_steps": steps,
            **in_energy("round_trip_efficiency", energy.round_trip),
            **in_energy("idle_loss_mw", energy.idle_mw),
            **as_fields("drift_per_day", self.drift.per_day),
            **as_fields("offset", self.drift.offset),
            **as_fields("error_after_a_turn", self.drift.after_a_turn),
            **as_fields("error_at_full", self.mean_error(HIGH)),
            **as_fields("error_at_empty", self.mean_error(LOW)),
            "mean_margin": self.mean_margin,
            "mean_soc_margin": margins.around_soc,
            "mean_charge_margin": margins.charge,
            "mean_discharge_margin": margins.discharge,
            "coverage": self.coverage,
            "mean_reported_fcr_mw": self.mean_fcr_mw[0],
            "mean_safe_fcr_mw": self.mean_fcr_mw[1],
            "units": [row.as_json() for row in fleet.rows],
            "soc_spread": fleet.soc_spread,
            "weakest_unit": fleet.weakest.name if fleet.weakest else None,
            "weakest_is_clear": fleet.is_clear,
            "battery": self.settings,
            "taken": self.log.taken,
            "warnings": self.log.warnings,
            "corrections": [correction.as_json() for correction in self.corrections],
        }


def _true_arrivals(replay: Replay) -> tuple[list[Correction], Legs]:
    """The corrections, and the legs between them. A power that fades is no sign of empty if the battery went lower."""

    def is_false(correction: Correction) -> bool:
        shown, rated_mw = correction.shown, replay.site.battery.power_mw
        held_back = shown.discharge_limit_mw is not None and shown.discharge_limit_mw < rated_mw / 2
        confirmed = held_back or (shown.cell_min_v is not None and shown.cell_min_v < SAGGING_V)
        went_lower = (shown.soc or 0.0) > replay.cycles.lowest_soc + SAME_SOC
        return correction.found.side == LOW and went_lower and not confirmed

    false = list(filter(is_false, replay.corrections))
    ends = replay.cycles.between_ends
    for correction in false:
        at_empty_s = np.where(
            ends.to_soc == 0, ends.ends_s, np.where(ends.from_soc == 0, ends.starts_s, -np.inf)
        )
        ends = ends.part(np.abs(at_empty_s - correction.found.at_s) > DAY_S)
    return [correction for correction in replay.corrections if correction not in false], ends


def _check_balance(energy: Energy, log: Log) -> None:
    """The whole log shows a share of something else in the power that the trial of some days may let pass."""
    if energy.gain > MOST_GAIN or energy.imbalance.low > MOST_LOSS:
        share = energy.imbalance.value
        ratio = 1 / (1 + energy.gain) if energy.gain > MOST_GAIN else (1 + share) / (1 - min(share, 0.9))
        raise InputError(
            f"the SOC does not follow {log.site.flow.name}: a point takes {ratio:.2f} times as much to charge as it "
            f"gives, so that probably includes {'a load' if ratio > 1 else 'the PV or another source'}"
        )
