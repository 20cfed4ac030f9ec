"""What is assumed of a battery before it has shown anything: `margin.assume`. The sizes are all tuned."""

import math
from dataclasses import dataclass

from controller.config.thresholds import NEAR_END_SOC


@dataclass(frozen=True, kw_only=True)
class Priors:
    """Sizes are shares of the capacity, and `_sd` is a standard deviation."""

    error_sd: float = 0.035
    bias_sd: float = 2e-3
    """Of the error that an hour at rated power adds."""
    drift_sd: float
    """Of the error that an hour adds by itself."""
    offset_sd: float = 0.0
    """Of an error that shows at every full charge alike, as when the last points hold more than the others."""
    lasting_sd: float = 0.0
    """Of the share of a jump in the lower knee that lasts. It is below 1 if the low points hold less energy."""
    wander_hours: float
    """In this time the bias and the drift may change by as much as their first deviation."""
    wild_share: float
    """Of batteries whose bias is many times `bias_sd`, as when a BMS counts charge and discharge unalike."""
    leftovers: tuple[float, float, float]
    """Guesses at how much one arrival at an end differs from the next."""

    floor: float = 0.0
    """The counted SOC at which the battery is really empty, for fade and imbalance that the BMS does not know."""
    floor_sd: float = 0.0
    fade_per_hour: float = 0.0
    """How fast the floor rises."""
    fade_sd: float = 0.0
    floor_walk: float = 0.0
    """How far the floor moves at random in an hour, as imbalance and temperature come and go."""
    taper: float = 0.0
    """This close to an end, the power may no longer carry the largest reserve."""
    widest_taper: float = 0.0
    cut_off: float = NEAR_END_SOC
    """Below this reported SOC a stall is empty, whatever was believed."""
    stranded: float = 0.0
    """A cut-off under load may leave this much in the cells. No reserve can have it, but the true SOC includes it."""
    floor_blame: float = 0.0
    """The share of an outlier at empty that is put down to the capacity."""
    lift: float = 0.0
    """A battery that has been empty is brought this far up at once, or its weakest cell would go on sinking."""
    true_knees: bool = False
    """Whatever the SOC does in a knee is a correction of its error, and never a hold or a habit."""
    dwell_hours: float
    """Planned at an end, for the power to taper off. A plan step that is longer makes this time by starting early."""

    scale_sd: float = 0.0
    """Of the energy that one point of SOC holds, against the nameplate."""
    idle_sd: float
    """Of the SOC that an hour takes with no power at the meter."""
    refit_hours: float
    """In this time scale and losses may change by as much as their first deviation."""
    segment_soc: float = math.inf
    """The fit to the meter is updated each hour, or once the SOC has moved this far."""


PRIORS = {
    "field": Priors(
        drift_sd=3e-4,
        offset_sd=0.015,
        lasting_sd=0.3,
        wander_hours=30_000,
        wild_share=0.004,
        leftovers=(0.001, 0.003, 0.008),
        floor=0.05,
        floor_sd=0.05,
        fade_per_hour=8e-6,
        fade_sd=1.5e-5,
        floor_walk=4e-4,
        taper=0.025,
        widest_taper=0.25,
        cut_off=0.3,
        stranded=0.03,
        floor_blame=0.5,
        lift=0.04,
        dwell_hours=1.0,
        scale_sd=0.08,
        idle_sd=0.005,
        refit_hours=50_000,
        segment_soc=0.04,
    ),
    "paper": Priors(
        drift_sd=2e-4,
        wander_hours=1e6,
        wild_share=1e-17,
        leftovers=(3e-4, 0.0012, 0.004),
        true_knees=True,
        dwell_hours=0.5,
        idle_sd=0.003,
        refit_hours=4e6,
    ),
}
