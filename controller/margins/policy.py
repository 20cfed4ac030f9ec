"""What every margin policy is told, and what it has to answer.

A policy observes each reading, gives an estimate for a reported SOC, and a prospect for the outlook of a plan. It takes
the true SOC to lie within its `margin` of the reported SOC plus its `centre`. Its `rule` says what a visit does. If it
`learns`, its margin is the estimator's, and the device has to confirm each visit.
"""

from dataclasses import dataclass

from controller.arrays import Floats, Mask
from controller.availability.direction import HIGH, LOW, Both
from controller.config.reserves import Product
from controller.planning.problem import MarginPath


@dataclass(frozen=True, slots=True, kw_only=True)
class Observation:
    """A trusted reading, and what happened since the one before."""

    now_s: float
    soc: float
    hours: float
    charged_mwh: float
    discharged_mwh: float
    load: float
    """Mean throughput as a share of rated power."""
    metered: bool = True
    """False if the energy since the last reading is not known. The three fields above then mean nothing."""
    stalled: int = 0
    """HIGH or LOW if the device takes no more power at that end."""
    allowed_mw: tuple[float | None, float | None] = None, None
    """The power that the device allows, to charge and to discharge, as far as it has shown."""
    resolution: float | None = None
    """Of the SOC register, as far as it is known."""
    cell_min_v: float | None = None
    soh: float | None = None


@dataclass(frozen=True, slots=True)
class Estimate:
    """Where the battery stands, in shares of `battery.energy_mwh`."""

    soc: float
    discharge_margin: float
    """So much of the energy below `soc` may not be there to give."""
    charge_margin: float
    """So much of the room above `soc` may not be there to take."""
    empty_soc: float = 0.0
    """The best guess at where it is empty, or at the operator's limit if no visit may pass that. Full is 1."""
    drift_per_hour: float = 0.0
    """What time alone does to the SOC, mostly through the converter's idle loss."""
    unusable: Both[float] = 0.0, 0.0
    """What likely carries no reserve, inside the operator's limit at each end. The margins are never less."""

    @property
    def margins(self) -> Both[float]:
        return self.charge_margin, self.discharge_margin

    @property
    def lowest(self) -> float:
        return self.soc - self.discharge_margin

    @property
    def highest(self) -> float:
        return self.soc + self.charge_margin


@dataclass(frozen=True, kw_only=True)
class Outlook:
    """What is expected in each step of the horizon, before it is planned."""

    power_mw: Floats
    load: Floats
    reserves_mw: dict[Product, Floats]
    prices: dict[Product, Floats]
    binding: Mask
    """Steps whose reserves are sold, or will be from this plan."""


@dataclass(frozen=True, kw_only=True)
class Prospect:
    """What a plan has to know of the steps ahead."""

    margins: MarginPath
    soc_drift: Floats
    """The SOC change in each step that power and the configured efficiencies do not explain."""
    visit_sides: tuple[int, ...] = HIGH, LOW
