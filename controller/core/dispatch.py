"""From the power that we want to a command that is safe to send."""

import math

from controller.availability.availability import Availability
from controller.availability.direction import DIRECTIONS, Both, Direction, both, within
from controller.availability.energy import has_soc_limit
from controller.availability.needs import AFRR_OF, need, window
from controller.config.reserves import Product
from controller.config.site import Site
from controller.core.device.commands import Dispatch, Sizes
from controller.core.device.power import Power
from controller.core.modes import Mode
from controller.core.reserve.reserve_mode import ReserveMode
from controller.core.sensing.validation import Snapshot
from controller.margins.policy import Estimate
from controller.planning.plan import Plan
from controller.times import HOUR_S
from drivers.contract import Command

RETURN_HOURS = 0.25
"""The simple rule brings the SOC back into the FCR window at this pace."""


def scheduled_mw(
    site: Site, now_s: float, plan: Plan | None, traded_mw: float, sold_mw: Sizes, estimate: Estimate
) -> float:
    """What was traded, plus any imbalance that the market rules allow us to plan."""
    if not site.config.market.planned_imbalance:
        return traded_mw
    step = plan.step_at(now_s) if plan else None
    if plan and step is not None and abs(plan.energy_mw[step] - traded_mw) < 1e-5:
        return float(plan.power_mw[step])
    if not sold_mw:
        return traded_mw
    (lowest, highest), middle = window(site, sold_mw, estimate.margins), sum(window(site, sold_mw)) / 2
    wanted = _clamp(estimate.soc, min(lowest, middle), max(highest, middle))
    return traded_mw + site.battery.power_for(wanted - estimate.soc, RETURN_HOURS)


def afrr_call_mw(seen: Snapshot, sizes_mw: Sizes) -> float:
    return within(seen.afrr_setpoint_mw or 0.0, both(lambda direction: sizes_mw.get(AFRR_OF[direction], 0.0)))


class Dispatcher:
    """Shares out the power that is available: first to FCR, then to aFRR, then to the schedule."""

    def __init__(self, site: Site, powers: Both[Power]) -> None:
        self._site, self._powers, self._control = site, powers, site.config.control
        self._ramp_mw = self._control.ramp_per_second * site.battery.power_mw * self._control.tick_seconds
        self.reserve_mode = ReserveMode(site) if self._control.reserve_mode else None
        self.last = Dispatch(0.0, {}, {}, {}, False)

    def command(
        self, mode: Mode, seen: Snapshot, there: Availability, wanted_mw: float, sold_mw: Sizes, visit: bool
    ) -> Command | None:
        """A `visit` may pass the operator's SOC limits."""
        held_mw, power_mw = self._hold(sold_mw, there.allowed_mw) if mode.reserve else {}, 0.0
        to_limit_mw = both(lambda direction: self._to_soc_limit_mw(there, direction))
        retry = self._powers[Direction.of(wanted_mw)].retries(seen.now_s, wanted_mw)

        def free_mw(direction: Direction) -> float:
            reserved_mw = need(self._site, held_mw, direction).power_mw
            # A schedule that the device cannot give would take the reserve's power, or hide its calls.
            yields = not retry and (reserved_mw or afrr_call_mw(seen, held_mw))
            most_mw = there.power[direction].amount if yields else there.allowed_mw[direction]
            return _clamp(most_mw - reserved_mw, 0.0, math.inf if visit else to_limit_mw[direction])

        if mode.schedule and seen.soc is not None:
            last_mw = self.last.scheduled_mw
            ramped_mw = _clamp(wanted_mw, last_mw - self._ramp_mw, last_mw + self._ramp_mw)
            power_mw = within(ramped_mw, both(free_mw))
        # A call may last for hours. At a limit it is answered only by holding back a schedule that leads away.
        for direction, product in zip(DIRECTIONS, AFRR_OF, strict=True):
            left_mw = to_limit_mw[direction] - direction.sign * power_mw
            if (size_mw := min(held_mw.pop(product, 0.0), left_mw)) > 0:
                held_mw[product] = size_mw
        called_mw, reserves = self._calls(seen, there, held_mw), self._site.reserves
        self.last = Dispatch(power_mw, sold_mw, held_mw, called_mw, retry and mode.schedule)
        power_mw += sum(mw for product, mw in called_mw.items() if not reserves[product].device_answers)
        power_mw, fcr_mw = within(power_mw, there.allowed_mw), held_mw.get(Product.FCR, 0.0)
        return (
            Command(power_mw=power_mw, fcr_mw=fcr_mw, device_droop=self._control.device_droop)
            if mode.writes
            else None
        )

    def _hold(self, sold_mw: Sizes, allowed_mw: Both[float]) -> dict[Product, float]:
        held_mw: dict[Product, float] = {}
        for product, reserve in self._site.reserves.items():
            if not (size_mw := sold_mw.get(product, 0.0)):
                continue
            # With one direction derated, a reserve stays up for its other one, and an alarm says that it is short.
            ways = (way for way in DIRECTIONS if way.calls(reserve))
            most_mw = max(allowed_mw[way] - need(self._site, held_mw, way).power_mw for way in ways)
            # The device keeps its own droop within its own limits, but it knows nothing of the grid's.
            grid_mw = min(self._site.grid_mw) if reserve.device_answers else math.inf
            if (size_mw := min(size_mw, most_mw, grid_mw)) > 0:
                held_mw[product] = size_mw
        return held_mw

    def _calls(self, seen: Snapshot, there: Availability, held_mw: Sizes) -> dict[Product, float]:
        called_mw, fcr_mw = {}, held_mw.get(Product.FCR, 0.0)
        if (frequency_hz := seen.frequency_hz) is not None:
            if self.reserve_mode:
                frequency_hz = self.reserve_mode.heard_hz(frequency_hz, fcr_mw, there)
            called_mw[Product.FCR] = fcr_mw * self._site.config.market.fcr.droop.share(frequency_hz)
        if seen.afrr_setpoint_mw is not None:
            call_mw = afrr_call_mw(seen, held_mw)
            called_mw |= zip(AFRR_OF, (min(call_mw, 0.0), max(call_mw, 0.0)), strict=True)
        return {product: call_mw for product, call_mw in called_mw.items() if product in held_mw}

    def _to_soc_limit_mw(self, available: Availability, direction: Direction) -> float:
        """The operator's limits hold on the reported SOC. The physical ends are the BMS's to guard."""
        if available.reported is None or not has_soc_limit(self._site.battery, direction):
            return math.inf
        return max(available.reported[direction].amount, 0.0) * HOUR_S / self._control.tick_seconds


def _clamp(value: float, lowest: float, highest: float) -> float:
    return max(lowest, min(highest, value))
