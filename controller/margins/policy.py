"""What every margin policy is told, and what it has to answer.

The true SOC is taken to lie within `margin` of the reported SOC plus `centre`.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from controller.arrays import Floats
from controller.planning.problem import Mask, Tube, VisitRule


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
    resolution: float | None = None
    """Of the SOC register, as far as it is known."""


@dataclass(frozen=True, slots=True)
class Estimate:
    """Where the battery stands, in shares of `battery.energy_mwh`."""

    soc: float
    discharge_margin: float
    """So much of the energy below `soc` may not be there to give."""
    charge_margin: float
    """So much of the room above `soc` may not be there to take."""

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
    price_eur_mwh: Floats
    fcr_price_eur_mw_h: Floats
    binding: Mask
    """Steps whose FCR is sold, or will be from this plan."""


class Policy(Protocol):
    @property
    def rule(self) -> VisitRule | None:
        """None if the plan cannot influence the margin."""

    @property
    def margin(self) -> float: ...

    @property
    def centre(self) -> float: ...

    def observe(self, seen: Observation) -> None: ...

    def tube(self, outlook: Outlook) -> Tube: ...

    def soc_drift(self, outlook: Outlook) -> Floats:
        """The SOC change in each step that power and the configured efficiencies do not explain."""


def steady_tube(initial: float, growth: float, outlook: Outlook) -> Tube:
    zeros = np.zeros_like(outlook.load)
    return Tube(initial=initial, growth=zeros + growth, floor=zeros, cost_eur=zeros)
