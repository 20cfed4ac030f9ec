"""From the power that we want to a command that is safe to send."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from controller.config.reserves import Product
from controller.config.site import Site
from controller.core.modes import Mode
from controller.core.reserve.reserve_mode import ReserveMode
from controller.core.sensing.validation import Snapshot
from controller.margins.policy import Estimate
from controller.planning.problem import Plan
from controller.times import HOUR_S
from drivers.contract import Command

RETURN_HOURS = 0.25
"""The simple rule brings the SOC back into the FCR window at this pace."""


def scheduled_mw(
    site: Site,
    now_s: float,
    plan: Plan | None,
    traded_mw: float,
    sold_mw: Mapping[Product, float],
    estimate: Estimate,
) -> float:
    """What was traded, plus any imbalance that the market rules allow us to plan."""
    if not site.config.market.planned_imbalance:
        return traded_mw
    step = plan.step_at(now_s) if plan else None
    if plan and step is not None and abs(plan.energy_mw[step] - traded_mw) < 1e-5:
        return float(plan.power_mw[step])
    if not sold_mw:
        return traded_mw
    floor, ceiling = site.window(sold_mw)
    soc, middle = estimate.soc, (floor + ceiling) / 2
    lowest, highest = floor + estimate.discharge_margin, ceiling - estimate.charge_margin
    wanted = _clamp(soc, min(lowest, middle), max(highest, middle))
    return traded_mw + site.battery.power_for(wanted - soc, RETURN_HOURS)


@dataclass(frozen=True, slots=True)
class Dispatch:
    """The parts of a command. A product that is not held has no entry."""

    scheduled_mw: float
    held_mw: Mapping[Product, float]
    called_mw: Mapping[Product, float]
    """Positive is discharge. A product whose call is unknown has no entry."""


IDLE = Dispatch(0.0, {}, {})


class Dispatcher:
    """Shares out the power that the BMS and the grid allow: first to FCR, then to aFRR, then to the schedule."""

    def __init__(self, site: Site) -> None:
        self._site, self._battery, self._control = site, site.battery, site.config.control
        self._droop, self._device_droop = site.config.market.fcr.droop, self._control.device_droop
        self._ramp_mw = self._control.ramp_per_second * site.battery.power_mw * self._control.tick_seconds
        self.reserve_mode = ReserveMode(site) if self._control.reserve_mode else None
        self.last = IDLE

    @property
    def scheduled_mw(self) -> float:
        return self.last.scheduled_mw

    def command(
        self,
        mode: Mode,
        snapshot: Snapshot,
        wanted_mw: float,
        sold_mw: Mapping[Product, float],
        estimate: Estimate | None,
        *,
        past_limits: bool = False,
    ) -> Command | None:
        """`past_limits` is for a recalibration visit that the operator allows past the everyday SOC limits."""
        charge_mw, discharge_mw = snapshot.limits_mw(self._battery.power_mw)
        charge_mw, discharge_mw = (
            min(charge_mw, self._site.import_mw),
            min(discharge_mw, self._site.export_mw),
        )
        held_mw = self._hold(sold_mw, charge_mw, discharge_mw) if mode.reserve else {}
        fcr_mw, power_mw = held_mw.get(Product.FCR, 0.0), 0.0
        if mode.schedule and snapshot.soc is not None:
            down_mw = fcr_mw + held_mw.get(Product.AFRR_DOWN, 0.0)
            up_mw = fcr_mw + held_mw.get(Product.AFRR_UP, 0.0)
            power_mw = _clamp(wanted_mw, self.scheduled_mw - self._ramp_mw, self.scheduled_mw + self._ramp_mw)
            power_mw = _clamp(power_mw, -max(charge_mw - down_mw, 0), max(discharge_mw - up_mw, 0))
            power_mw = (power_mw if past_limits else self._within_soc_limits(power_mw, snapshot.soc)) + 0.0
        if snapshot.soc is not None:
            self._keep_afrr_within_soc_limits(held_mw, power_mw, snapshot.soc)
        called_mw = self._calls(snapshot, held_mw, estimate)
        self.last = Dispatch(power_mw, held_mw, called_mw)
        if not mode.writes:
            return None
        for product, call_mw in called_mw.items():
            if not (product is Product.FCR and self._device_droop):
                power_mw += call_mw
        total_mw = _clamp(power_mw, -charge_mw, discharge_mw) + 0.0
        return Command(power_mw=total_mw, fcr_mw=fcr_mw, device_droop=self._device_droop)

    def _hold(
        self, sold_mw: Mapping[Product, float], charge_mw: float, discharge_mw: float
    ) -> dict[Product, float]:
        # With one direction derated, FCR stays up for the other, and an alarm says that it is short.
        fcr_mw = min(sold_mw.get(Product.FCR, 0.0), max(charge_mw, discharge_mw))
        if self._device_droop:
            # The device keeps its droop within its own limits, but it knows nothing of the grid's.
            fcr_mw = min(fcr_mw, self._site.import_mw, self._site.export_mw)
        held_mw = {Product.FCR: fcr_mw} if fcr_mw else {}
        for product, free_mw in ((Product.AFRR_UP, discharge_mw), (Product.AFRR_DOWN, charge_mw)):
            if sold_mw.get(product) and free_mw > fcr_mw:
                held_mw[product] = min(sold_mw[product], free_mw - fcr_mw)
        return held_mw

    def _keep_afrr_within_soc_limits(
        self, held_mw: dict[Product, float], scheduled_mw: float, soc: float
    ) -> None:
        """A call may last for hours. At a limit it is answered only by holding back a schedule that leads away."""
        for product, sign in ((Product.AFRR_UP, 1), (Product.AFRR_DOWN, -1)):
            if product in held_mw:
                free_mw = sign * (self._within_soc_limits(sign * math.inf, soc) - scheduled_mw)
                if free_mw > 0:
                    held_mw[product] = min(held_mw[product], free_mw)
                else:
                    del held_mw[product]

    def _calls(
        self, snapshot: Snapshot, held_mw: Mapping[Product, float], estimate: Estimate | None
    ) -> dict[Product, float]:
        called_mw, fcr_mw = {}, held_mw.get(Product.FCR, 0.0)
        if (frequency_hz := snapshot.frequency_hz) is not None:
            if self.reserve_mode:
                share = self.reserve_mode.share(snapshot.now_s, frequency_hz, fcr_mw, estimate)
            else:
                share = self._droop.share(frequency_hz)
            if fcr_mw:
                called_mw[Product.FCR] = fcr_mw * share
        if (setpoint_mw := snapshot.afrr_setpoint_mw) is not None:
            if Product.AFRR_UP in held_mw:
                called_mw[Product.AFRR_UP] = _clamp(setpoint_mw, 0.0, held_mw[Product.AFRR_UP])
            if Product.AFRR_DOWN in held_mw:
                called_mw[Product.AFRR_DOWN] = _clamp(setpoint_mw, -held_mw[Product.AFRR_DOWN], 0.0)
        return called_mw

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
