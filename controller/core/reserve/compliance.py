"""Whether the reserve that we sold is there, as far as a site can know.

The true SOC is never known. So there are two views: `reported` takes the BMS at its word, and `worst_case` takes
the worst SOC within the margin. The truth is no worse than the second for as long as the margin covers the error.
"""

from dataclasses import dataclass, field

from controller.config.site import Site
from controller.config.thresholds import FAST_TICK_S
from controller.core.reserve.alert import AlertState
from controller.core.sensing.sensing import Tick
from controller.core.sensing.validation import Snapshot
from controller.margins.policy import Estimate
from controller.times import HOUR_S

RESOLUTION_SOC = 1e-3
"""No BMS resolves less, so a smaller shortfall is not counted."""


@dataclass(frozen=True, slots=True)
class View:
    distance_soc: float
    """To the nearer edge of the FCR window; negative outside it."""
    deliverable_mw: float
    """The largest reserve that energy and power allow now."""
    shortfall_mwh: float
    short: bool


def view_of(site: Site, lowest_soc: float, highest_soc: float, fcr_mw: float, power_mw: float) -> View:
    """`power_mw` is the reserve that the device could deliver if energy were no limit."""
    floor, ceiling = site.window(fcr_mw)
    distance_soc = min(lowest_soc - floor, ceiling - highest_soc)
    return View(
        distance_soc=distance_soc,
        deliverable_mw=min(site.sustainable_mw(lowest_soc, highest_soc), power_mw),
        shortfall_mwh=site.shortfall_mwh(lowest_soc, highest_soc, fcr_mw),
        short=fcr_mw > 0 and (distance_soc < -RESOLUTION_SOC or power_mw < 0.995 * fcr_mw),
    )


@dataclass
class Shortfall:
    seconds: float = 0.0
    energy_mwh: float = 0.0
    """Each hour adds the mean energy that it lacked, as in the paper."""

    def add(self, view: View, seconds: float) -> None:
        if view.short:
            self.seconds += seconds
            self.energy_mwh += view.shortfall_mwh * seconds / HOUR_S


@dataclass
class ComplianceTotals:
    committed_seconds: float = 0.0
    """Time with FCR sold. The next two are parts of it."""
    unknown_seconds: float = 0.0
    excused_seconds: float = 0.0
    """In alert state or its recovery."""
    reported: Shortfall = field(default_factory=Shortfall)
    worst_case: Shortfall = field(default_factory=Shortfall)

    def add(self, seconds: float, views: tuple[View, View] | None, excused: bool) -> None:
        self.committed_seconds += seconds
        if views is None:
            self.unknown_seconds += seconds
        elif excused:
            self.excused_seconds += seconds
        else:
            self.reported.add(views[0], seconds)
            self.worst_case.add(views[1], seconds)


class Compliance:
    def __init__(self, site: Site, totals: ComplianceTotals) -> None:
        self._site, self._totals = site, totals
        self.alert = AlertState(site.config.market.fcr)

    def add(self, tick: Tick, estimate: Estimate | None, fcr_mw: float, *, out: bool) -> None:
        """Count the time since the last tick, in which `fcr_mw` was sold. `out` is a declared outage."""
        snapshot = tick.snapshot
        if snapshot.frequency_hz is not None and tick.seconds <= FAST_TICK_S:
            self.alert.add(snapshot.frequency_hz, tick.seconds)
        if tick.seconds and fcr_mw:
            self._totals.add(
                tick.seconds, self.views(snapshot, estimate, fcr_mw, out=out), self.alert.excused
            )

    def views(
        self, snapshot: Snapshot, estimate: Estimate | None, fcr_mw: float, *, out: bool
    ) -> tuple[View, View] | None:
        """On the reported SOC and in the worst case, or None while the SOC is unknown."""
        site = self._site
        if snapshot.soc is None or estimate is None:
            return None
        deaf = site.config.control.fcr == "controller" and snapshot.frequency_hz is None
        unable = deaf or snapshot.ready is False or snapshot.remote is False or out
        power_mw = 0.0 if unable else min(snapshot.limits_mw(site.battery.power_mw))
        return (
            view_of(site, snapshot.soc, snapshot.soc, fcr_mw, power_mw),
            view_of(site, estimate.lowest, estimate.highest, fcr_mw, power_mw),
        )
