"""A row for each of a site's units, and which of them is the weakest."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from controller.arrays import Floats
from controller.audit.changes import Change
from controller.audit.energy import Energy
from controller.audit.fitting import Figure, as_fields
from controller.audit.legs import Legs, Swings
from controller.audit.log.units import Dropout, Unit
from controller.times import iso

USUAL = 0.95
"""A spread is what is not exceeded for this share of the time."""
CLEARLY_LESS = 0.03
CLEARLY_APART_SOC = 0.03


@dataclass(frozen=True)
class UnitRow:
    name: str
    taken: dict[str, str]
    scale_mwh: Figure | None
    scale_ah: Figure | None
    """In place of the energy, if the log has no voltage."""
    deviations: Floats
    """Its SOC less the median of all, on the site's grid."""
    dropouts: list[Dropout]
    shows_service: bool

    @property
    def size(self) -> Figure | None:
        return self.scale_mwh or self.scale_ah

    @property
    def soc_offset(self) -> float | None:
        return float(np.mean(known)) if len(known := _known(self.deviations)) else None

    @property
    def soc_spread(self) -> float | None:
        return _usual(np.abs(self.deviations))

    def as_json(self) -> dict[str, Any]:
        return {
            "name": self.name,
            **as_fields("scale_energy_mwh", self.scale_mwh),
            **as_fields("scale_charge_ah", self.scale_ah),
            "soc_offset": self.soc_offset,
            "soc_spread": self.soc_spread,
            "dropouts": [
                {
                    "start": iso(start_s),
                    "start_range": [iso(start_s), iso(sure_s)],
                    "end": None if math.isinf(end_s) else iso(end_s),
                }
                for start_s, sure_s, end_s in self.dropouts
            ]
            if self.shows_service
            else None,
            "taken": self.taken,
        }


class Fleet:
    def __init__(self, units: Sequence[Unit]) -> None:
        levels = np.array([unit.levels for unit in units], ndmin=2)
        compared = (~np.isnan(levels)).sum(axis=0) > 1
        middle, spreads = np.full((2, levels.shape[1]), np.nan)
        if compared.any():
            middle[compared] = np.nanmedian(levels[:, compared], axis=0)
            spreads[compared] = np.nanmax(levels[:, compared], axis=0) - np.nanmin(
                levels[:, compared], axis=0
            )
        self.rows = [_row(unit, unit.levels - middle) for unit in units]
        self.soc_spread = _usual(spreads)
        """From the lowest unit in service to the highest."""

    @property
    def last_loss(self) -> Change | None:
        """When a unit last dropped out for good."""
        lasting = [one for row in self.rows for one in row.dropouts if math.isinf(one.end_s)]
        last = max(lasting, default=None)
        return last and Change(last.start_s, last.start_s, last.sure_s)

    @property
    def weakest(self) -> UnitRow | None:
        """The one that holds least. Where capacities are unknown, the one whose SOC strays furthest."""
        sizes = {n: row.size.value for n, row in enumerate(self.rows) if row.size}
        spreads = {n: -row.soc_spread for n, row in enumerate(self.rows) if row.soc_spread is not None}
        ranks = sizes if len(sizes) > 1 else spreads if len(spreads) > 2 else {}
        return self.rows[min(ranks, key=ranks.__getitem__)] if ranks else None

    @property
    def shortfall(self) -> float | None:
        """The share by which the weakest holds less than the median of the others."""
        weakest = self.weakest
        others = [row.size.value for row in self.rows if row.size and row is not weakest]
        return (
            1 - weakest.size.value / float(np.median(others)) if weakest and weakest.size and others else None
        )

    @property
    def is_clear(self) -> bool:
        """Whether the weakest is weaker than the usual unit by more than chance."""
        weakest, shortfall = self.weakest, self.shortfall
        if weakest and weakest.size and shortfall is not None:
            return shortfall > max(CLEARLY_LESS, weakest.size.half_width / weakest.size.value)
        spreads = sorted(row.soc_spread for row in self.rows if row.soc_spread is not None)
        return weakest is not None and spreads[-1] > spreads[len(spreads) // 2] + CLEARLY_APART_SOC


def _row(unit: Unit, deviations: Floats) -> UnitRow:
    taken = {"soc": unit.soc.describe()} if unit.soc else {}
    scale_mwh = scale_ah = None
    if source := unit.source:
        taken["power"] = source.choice.describe()
        swings = Swings(source.battery)
        for steps in source.steps():
            swings.take(steps)
        legs = swings.legs
        legs = legs.part(~unit.is_out(legs.starts_s) & ~unit.is_out(legs.ends_s))
        scale_mwh = Energy(legs, Legs.between([], []), source.battery, is_dc=source.flow.is_dc).scale_mwh
        if source.assumed_v:
            scale_mwh, scale_ah = None, scale_mwh and scale_mwh.times(1e6 / source.assumed_v)
    return UnitRow(unit.name, taken, scale_mwh, scale_ah, deviations, unit.dropouts, unit.shows_service)


def _known(values: Floats) -> Floats:
    return np.asarray(values[~np.isnan(values)])


def _usual(values: Floats) -> float | None:
    return float(np.quantile(known, USUAL)) if len(known := _known(values)) else None
