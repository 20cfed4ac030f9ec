"""Whether the measured power answers the grid's calls.

The schedule and each product's call have a channel of their own, as wide as their response time allows. The power
has to lie within the sum of them. A call that is too small to show in that sum proves nothing either way.
"""

import math
from dataclasses import dataclass, field

from controller.availability.direction import CHARGE, DISCHARGE, Direction
from controller.config.reserves import Product
from controller.config.site import Site
from controller.config.thresholds import FAST_TICK_S, METER_GAIN, METER_OFFSET, OVER_DELIVERY
from controller.core.device.channel import Channel, Range
from controller.core.device.commands import Dispatch
from controller.core.device.following import Follower

METER_NOISE = 0.02
"""Of rated power."""
BLIND_S = 5
"""After a longer time with no reading, the calls that the device heard are unknown."""
SLOWEST_SCHEDULE_S = 300
"""A device that is still on its way to a new schedule is given this long."""
FAILING_S = 10.0
"""So many seconds of missed calls, and a product is failing until it has shown otherwise in the same direction."""
REDEEMING = 0.2
"""A second that is delivered makes up for this much of one that was not."""


@dataclass
class Misses:
    """A stored format."""

    seconds: dict[Product, list[float]] = field(default_factory=dict)
    """For each direction."""
    failing: dict[Product, str] = field(default_factory=dict)
    """With a sentence on what was seen."""


class Delivery:
    def __init__(self, site: Site, follower: Follower, misses: Misses) -> None:
        self._site, self._follower, self._rated_mw = site, follower, site.battery.power_mw
        self._missed_s, self.failing = misses.seconds, misses.failing
        self._tolerance = site.config.control.delivery_tolerance
        self._settle_s = site.reserves[Product.FCR].response_s
        self._schedule, self._limits = Channel(self._settle_s), Channel(self._settle_s)
        self._calls: dict[Product, Channel] = {}
        self._blind_s = self._settling_s = self._outside_s = 0.0
        self._scheduled_mw, self._steady_s = 0.0, math.inf

    def judge(
        self, now_s: float, seconds: float, shown: float | None, due: Dispatch | None, fcr: Range, most: Range
    ) -> dict[Product, bool]:
        """The products that the MW `shown` prove delivered or not. No more is due than the `most` MW each way."""
        self._blind_s = self._blind_s + seconds if shown is None else 0.0
        if due is None or not 0 < seconds <= FAST_TICK_S or self._blind_s > BLIND_S:
            self._calls.clear()
            self._settling_s = self._settle_s
            return {}
        self._limits.add(now_s, most[DISCHARGE], -most[CHARGE])
        self._follow(now_s, seconds, due, fcr)
        if shown is None or not self._calls or self._settling_s > 0:
            return {}
        return self._compare(seconds, shown)

    def _follow(self, now_s: float, seconds: float, dispatch: Dispatch, shares: Range) -> None:
        scheduled_mw = dispatch.scheduled_mw
        self._schedule.add(now_s, scheduled_mw, scheduled_mw)
        self._steady_s += seconds
        if abs(scheduled_mw - self._scheduled_mw) > METER_NOISE * self._rated_mw:
            self._scheduled_mw, self._steady_s = scheduled_mw, 0.0
        slow = self._follower.on_its_way and self._steady_s < SLOWEST_SCHEDULE_S
        self._settling_s = self._settle_s if slow else self._settling_s - seconds

        for product in dispatch.held_mw:
            if product not in self._calls:
                self._calls[product] = self._open(product, now_s)
        for product, channel in tuple(self._calls.items()):
            held_mw, called_mw = dispatch.held_mw.get(product, 0.0), dispatch.called_mw.get(product, 0.0)
            if self._site.reserves[product].device_answers:
                channel.add(now_s, held_mw * shares[0], held_mw * shares[1])
            else:
                channel.add(now_s, called_mw, called_mw)
            if not (held_mw or channel.low or channel.high):
                del self._calls[product]

    def _open(self, product: Product, now_s: float) -> Channel:
        reserve = self._site.reserves[product]
        channel = Channel(reserve.reaction_s, reserve.response_s - reserve.reaction_s)
        channel.add(now_s, 0.0, 0.0)
        return channel

    def _compare(self, seconds: float, power_mw: float) -> dict[Product, bool]:
        schedule, offset_mw = self._schedule, self._follower.offset_mw
        most_offset_mw = METER_OFFSET * self._rated_mw
        called_low_mw = sum(channel.low for channel in self._calls.values())
        called_high_mw = sum(channel.high for channel in self._calls.values())
        # An auxiliary load comes and goes, so the offset may be anything from none to the one last seen.
        offsets_mw = (-most_offset_mw, most_offset_mw) if offset_mw is None else (0.0, offset_mw)
        meter_mw = METER_NOISE * self._rated_mw + METER_GAIN * max(-schedule.low, schedule.high)
        base_low_mw = schedule.low + min(offsets_mw) - meter_mw
        base_high_mw = schedule.high + max(offsets_mw) + meter_mw
        low_mw = base_low_mw + self._least_mw(min(called_low_mw, self._limits.low - schedule.low))
        high_mw = base_high_mw - self._least_mw(-max(called_high_mw, self._limits.high - schedule.high))

        inside = low_mw <= power_mw <= high_mw
        # One sample outside may be noise.
        first, self._outside_s = not self._outside_s, 0.0 if inside else self._outside_s + seconds
        verdicts = {}
        for product, channel in self._calls.items():
            missed_s, direction = self._missed_s.setdefault(product, [0.0, 0.0]), Direction.of(channel.low)
            if inside:
                # It is proof if the schedule and the other calls cannot explain the power.
                if (channel.low > 0 and power_mw > base_high_mw + called_high_mw - channel.high) or (
                    channel.high < 0 and power_mw < base_low_mw + called_low_mw - channel.low
                ):
                    verdicts[product] = True
                    missed_s[direction] = max(missed_s[direction] - REDEEMING * seconds, 0.0)
                    if max(missed_s) <= FAILING_S / 2:
                        self.failing.pop(product, None)
            elif max(channel.low, -channel.high) > meter_mw / 2:
                missed_s[direction] = min(missed_s[direction] + seconds, FAILING_S)
                if not first:
                    verdicts[product] = False
                if missed_s[direction] >= FAILING_S:
                    self.failing[product] = (
                        f"the device shows {power_mw:.2f} MW, where {low_mw:.2f} to {high_mw:.2f} MW was due"
                    )
        return verdicts

    def _least_mw(self, called_mw: float) -> float:
        """The least discharge that answers this call. To overdo a call is the lesser fault."""
        if called_mw > 0:
            return (1 - self._tolerance) * called_mw
        return (1 + OVER_DELIVERY) * called_mw - METER_NOISE * self._rated_mw
