"""From the power that we want to a command that is safe to send."""

from controller.config.site import Site
from controller.core.modes import Mode
from controller.core.sensing.validation import Snapshot
from controller.margins.policy import Estimate
from controller.planning.problem import Plan
from controller.times import HOUR_S
from drivers.contract import Command

RETURN_HOURS = 0.25
"""The simple rule brings the SOC back into the FCR window at this pace."""


def scheduled_mw(
    site: Site, now_s: float, plan: Plan | None, traded_mw: float, fcr_mw: float, estimate: Estimate
) -> float:
    """What was traded, plus any imbalance that the market rules allow us to plan."""
    if not site.config.market.planned_imbalance:
        return traded_mw
    step = plan.step_at(now_s) if plan else None
    if plan and step is not None and abs(plan.energy_mw[step] - traded_mw) < 1e-5:
        return float(plan.power_mw[step])
    if not fcr_mw:
        return traded_mw
    floor, ceiling = site.window(fcr_mw)
    soc, middle = estimate.soc, (floor + ceiling) / 2
    lowest, highest = floor + estimate.discharge_margin, ceiling - estimate.charge_margin
    wanted = _clamp(soc, min(lowest, middle), max(highest, middle))
    return traded_mw + site.battery.power_for(wanted - soc, RETURN_HOURS)


class Dispatcher:
    def __init__(self, site: Site) -> None:
        self._battery, self._control = site.battery, site.config.control
        self._droop = site.config.market.fcr.droop
        self.scheduled_mw = 0.0

    def command(self, mode: Mode, snapshot: Snapshot, wanted_mw: float, sold_mw: float) -> Command | None:
        charge_mw, discharge_mw = snapshot.limits_mw(self._battery.power_mw)
        # With one direction derated the reserve stays up for the other. An alarm says that it is short.
        fcr_mw = min(sold_mw, max(charge_mw, discharge_mw)) if mode.reserve else 0.0
        if mode.schedule and snapshot.soc is not None:
            ramp_mw = self._control.ramp_per_second * self._battery.power_mw * self._control.tick_seconds
            power_mw = _clamp(wanted_mw, self.scheduled_mw - ramp_mw, self.scheduled_mw + ramp_mw)
            power_mw = _clamp(power_mw, -max(charge_mw - fcr_mw, 0), max(discharge_mw - fcr_mw, 0))
            self.scheduled_mw = self._within_soc_limits(power_mw, snapshot.soc) + 0.0
        else:
            self.scheduled_mw = 0.0
        if not mode.writes:
            return None
        if self._control.fcr == "device":
            return Command(power_mw=self.scheduled_mw, fcr_mw=fcr_mw)
        droop_mw = 0.0 if snapshot.frequency_hz is None else fcr_mw * self._droop.share(snapshot.frequency_hz)
        total_mw = _clamp(self.scheduled_mw + droop_mw, -charge_mw, discharge_mw)
        return Command(power_mw=total_mw, fcr_mw=fcr_mw, device_droop=False)

    def _within_soc_limits(self, power_mw: float, soc: float) -> float:
        """The operator's limits hold on the reported SOC. The physical ends are the BMS's to guard."""
        battery, hours = self._battery, self._control.tick_seconds / HOUR_S
        if battery.soc_max < 1:
            power_mw = max(power_mw, battery.power_for(max(battery.soc_max - soc, 0), hours))
        if battery.soc_min > 0:
            power_mw = min(power_mw, battery.power_for(min(battery.soc_min - soc, 0), hours))
        return power_mw


def _clamp(value: float, lowest: float, highest: float) -> float:
    return max(lowest, min(highest, value))
