"""What an audit has found. Every SOC, error and margin is a share from 0 to 1."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from controller.arrays import Floats
from controller.audit.cycles import Losses
from controller.audit.log.files import Progress
from controller.audit.log.log import Log
from controller.audit.replay import Correction, Replay
from controller.config import Config, with_overrides
from controller.config.reserves import Product
from controller.errors import InputError
from controller.planning.problem import HIGH, LOW
from controller.times import DAY_S, HOUR_S, iso

CELL_EFFICIENCY = 0.99
"""Each way. It stands in for an unset efficiency where the log has no converter in it."""
RECENT_LEGS = 9
"""The capacity is the median of the last so many measurements from end to end, since it fades."""
SPREAD_DAYS = 0.5
CLEAR_SD = 3
"""A part of each correction counts as independent of time only if the times differ so much, and show it so clearly."""


@dataclass(frozen=True)
class Audit:
    log: Log
    replay: Replay

    @classmethod
    def of(cls, log: Log, config: Config, progress: Progress) -> Self:
        if log.is_dc:
            unset = {"charge_efficiency", "discharge_efficiency"} - config.battery.model_fields_set
            config = with_overrides(config, {f"battery.{key}": CELL_EFFICIENCY for key in unset})
        replay = Replay(config, log.first_s, log.days)
        for steps in log.steps(progress):
            replay.feed(steps)
        replay.cycles.interrupt()
        if not replay.trace or (replay.gaps and not replay.trusted_s):
            raise InputError("the log has no stretch with both SOC and power, in rows at most 3 hours apart")
        return cls(log, replay)

    @property
    def corrections(self) -> list[Correction]:
        return self.replay.corrections

    def reached(self, side: int) -> int:
        """How often the battery arrived at that end."""
        return sum(correction.found.side == side for correction in self.corrections)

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
    def drift(self) -> tuple[float, float] | None:
        """The line through the corrections over the days since the last: its slope, and its value at no time."""
        pairs = [(c.days, c.found.error) for c in self.corrections if c.days and c.found.side == self.side]
        days, errors = np.array(pairs).reshape(-1, 2).T
        if days.sum() < 1:
            return None
        if len(days) >= 5 and days.std() > SPREAD_DAYS:
            (slope, offset), covariance = np.polyfit(days, errors, 1, cov=True)
            if offset**2 > CLEAR_SD**2 * covariance[1, 1]:
                return float(slope), float(offset)
        return float(errors.sum() / days.sum()), 0.0

    @cached_property
    def losses(self) -> Losses:
        return self.replay.cycles.losses(max(self.replay.learning.findings.idle_loss_mw or 0.0, 0.0))

    def capacities(self, *, end_to_end: bool) -> list[tuple[float, float]]:
        """When each measurement ended, and its MWh. One that is not from end to end relies on the BMS's scale."""
        cycles = self.replay.cycles
        legs = cycles.crossings if end_to_end else cycles.discharges
        return [(leg.end.at_s, self.losses.capacity_mwh(leg)) for leg in legs]

    @cached_property
    def is_end_to_end(self) -> bool:
        return bool(self.capacities(end_to_end=True))

    @cached_property
    def usable_mwh(self) -> float | None:
        return _median(self.capacities(end_to_end=True)[-RECENT_LEGS:]) or self.scale_mwh

    @property
    def scale_mwh(self) -> float | None:
        """What 100 points of the BMS's SOC hold."""
        return _median(self.capacities(end_to_end=False))

    @property
    def shown_mwh(self) -> float | None:
        """The most that one discharge from full has really taken from the cells."""
        return max(
            (self.losses.capacity_mwh(leg) * -leg.rise for leg in self.replay.cycles.discharges), default=None
        )

    @property
    def round_trip_efficiency(self) -> float | None:
        """Without the idle loss. It takes a few legs between two ends to tell the two apart."""
        share = self.losses.share
        return min((1 - share) / (1 + share), 1.0) if len(self.replay.cycles.between_ends) >= 3 else None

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
        learned = {} if self.usable_mwh is None else {"energy_mwh": float(f"{self.usable_mwh:.3g}")}
        if self.round_trip_efficiency and not self.log.is_dc:
            efficiency = round(max(math.sqrt(self.round_trip_efficiency), 0.51), 3)
            learned |= {"charge_efficiency": efficiency, "discharge_efficiency": efficiency}
        return learned

    def as_json(self) -> dict[str, Any]:
        replay, margins = self.replay, self.replay.mean_margins
        return {
            "start": iso(self.log.first_s),
            "end": iso(self.log.last_s),
            "rows": self.log.rows,
            "days_replayed": replay.trusted_s / DAY_S,
            "hours_doubted": replay.doubted_s / HOUR_S,
            "gaps": len(replay.gaps),
            "full_charges": replay.cycles.full_charges,
            "full_arrivals": self.reached(HIGH),
            "empty_arrivals": self.reached(LOW),
            "usable_energy_mwh": self.usable_mwh,
            "usable_energy_measured": self.is_end_to_end,
            "scale_energy_mwh": self.scale_mwh,
            "deepest_discharge_mwh": self.shown_mwh,
            "round_trip_efficiency": self.round_trip_efficiency,
            "drift_per_day": self.drift[0] if self.drift else None,
            "mean_margin": self.mean_margin,
            "mean_soc_margin": margins.around_soc,
            "mean_charge_margin": margins.charge,
            "mean_discharge_margin": margins.discharge,
            "coverage": self.coverage,
            "mean_reported_fcr_mw": self.mean_fcr_mw[0],
            "mean_safe_fcr_mw": self.mean_fcr_mw[1],
            "battery": self.settings,
            "taken": self.log.taken,
            "warnings": self.log.warnings,
            "corrections": [correction.as_json() for correction in self.corrections],
        }


def _median(capacities: list[tuple[float, float]]) -> float | None:
    return float(np.median([energy_mwh for _, energy_mwh in capacities])) if capacities else None
