"""Whether the measured power answers the grid's calls.

The schedule and each product's call have a channel of their own, as wide as their response time allows. The power
has to lie within the sum of them. A call that is too small to show in that sum proves nothing either way.
"""

import math

from controller.config.reserves import Product
from controller.config.site import Site
from controller.config.thresholds import FAST_TICK_S, METER_GAIN, METER_OFFSET, OVER_DELIVERY
from controller.core.dispatch import Dispatch
from controller.core.reserve.standing import State
from controller.core.sensing.channel import Channel
from controller.core.sensing.sensing import Tick

METER_NOISE = 0.02
"""Of rated power."""
BLIND_S = 5
"""After a longer time with no reading, the calls that the device heard are unknown."""
SLOWEST_SCHEDULE_S = 300
"""A device that is still on its way to a new schedule is given this long."""
FAILING_S = 10.0
"""So many seconds of missed calls, and a product is failing until it has shown otherwise."""
REDEEMING = 0.2
"""A second that is delivered makes up for this much of one that was not."""


class Delivery:
    def __init__(self, site: Site) -> None:
        self._site, self._rated_mw = site, site.battery.power_mw
        self._tolerance = site.config.control.delivery_tolerance
        self._settle_s = site.reserves[Product.FCR].response_s
        self._schedule = Channel(self._settle_s)
        self._calls: dict[Product, Channel] = {}
        self._missed_s = dict.fromkeys(site.reserves, 0.0)
        self._blind_s = self._settling_s = self._outside_s = 0.0
        self._scheduled_mw, self._steady_s = 0.0, math.inf
        self.failing: dict[Product, str] = {}
        """With a sentence on what was seen."""

    def judge(self, tick: Tick, dispatch: Dispatch, *, able: bool) -> dict[Product, State]:
        """The products that this tick has proved delivered or not. Without `able`, no answer is expected."""
        power_mw, seconds = tick.snapshot.power_mw, tick.seconds
        self._blind_s = self._blind_s + seconds if power_mw is None else 0.0
        if not (able and tick.sent and 0 < seconds <= FAST_TICK_S and self._blind_s <= BLIND_S):
            self._calls.clear()
            self._settling_s = self._settle_s
            return {}
        self._follow(tick, dispatch)
        if power_mw is None or not self._calls or self._settling_s > 0:
            return {}
        return self._compare(tick, power_mw)

    def _follow(self, tick: Tick, dispatch: Dispatch) -> None:
        now_s, scheduled_mw = tick.snapshot.now_s, dispatch.scheduled_mw
        self._schedule.add(now_s, scheduled_mw, scheduled_mw)
        changed = abs(scheduled_mw - self._scheduled_mw) > METER_NOISE * self._rated_mw
        if changed:
            self._scheduled_mw = scheduled_mw
        self._steady_s = 0.0 if changed else self._steady_s + tick.seconds
        slow = tick.on_its_way and self._steady_s < SLOWEST_SCHEDULE_S
        self._settling_s = self._settle_s if slow else self._settling_s - tick.seconds

        for product in dispatch.held_mw:
            if product not in self._calls:
                self._calls[product] = self._open(product, now_s)
        for product, channel in tuple(self._calls.items()):
            held_mw = dispatch.held_mw.get(product, 0.0)
            if product is Product.FCR and tick.sent and tick.sent.device_droop:
                channel.add(now_s, held_mw * tick.shares[0], held_mw * tick.shares[1])
            else:
                called_mw = dispatch.called_mw.get(product, 0.0)
                channel.add(now_s, called_mw, called_mw)
            if not (held_mw or channel.low or channel.high):
                del self._calls[product]

    def _open(self, product: Product, now_s: float) -> Channel:
        response_s = hold_s = self._site.reserves[product].response_s
        if product is not Product.FCR:
            hold_s = min(self._site.config.market.afrr.reaction_seconds, response_s)
        channel = Channel(hold_s, response_s - hold_s)
        channel.add(now_s, 0.0, 0.0)
        return channel

    def _compare(self, tick: Tick, power_mw: float) -> dict[Product, State]:
        schedule, most_offset_mw = self._schedule, METER_OFFSET * self._rated_mw
        called_low_mw = sum(channel.low for channel in self._calls.values())
        called_high_mw = sum(channel.high for channel in self._calls.values())
        # An auxiliary load comes and goes, so the offset may be anything from none to the one last seen.
        offsets_mw = (-most_offset_mw, most_offset_mw) if tick.offset_mw is None else (0.0, tick.offset_mw)
        meter_mw = METER_NOISE * self._rated_mw + METER_GAIN * max(-schedule.low, schedule.high)
        base_low_mw = schedule.low + min(offsets_mw) - meter_mw
        base_high_mw = schedule.high + max(offsets_mw) + meter_mw
        low_mw = base_low_mw + self._least_mw(called_low_mw)
        high_mw = base_high_mw - self._least_mw(-called_high_mw)

        inside = low_mw <= power_mw <= high_mw
        # One sample outside may be noise.
        first, self._outside_s = not self._outside_s, 0.0 if inside else self._outside_s + tick.seconds
        verdicts = {}
        for product, channel in self._calls.items():
            if inside:
                # It is proof if the schedule and the other calls cannot explain the power.
                if (channel.low > 0 and power_mw > base_high_mw + called_high_mw - channel.high) or (
                    channel.high < 0 and power_mw < base_low_mw + called_low_mw - channel.low
                ):
                    verdicts[product] = State.DELIVERED
                    self._redeem(product, tick.seconds)
            elif max(channel.low, -channel.high) > meter_mw / 2:
                self._missed_s[product] = min(self._missed_s[product] + tick.seconds, FAILING_S)
                if not first:
                    verdicts[product] = State.NOT_DELIVERED
                if self._missed_s[product] >= FAILING_S:
                    self.failing[product] = (
                        f"the device shows {power_mw:.2f} MW, where {low_mw:.2f} to {high_mw:.2f} MW was due"
                    )
        return verdicts

    def _least_mw(self, called_mw: float) -> float:
        """The least discharge that answers this call. To overdo a call is the lesser fault."""
        if called_mw > 0:
            return (1 - self._tolerance) * called_mw
        return (1 + OVER_DELIVERY) * called_mw - METER_NOISE * self._rated_mw

    def _redeem(self, product: Product, seconds: float) -> None:
        self._missed_s[product] = max(self._missed_s[product] - REDEEMING * seconds, 0.0)
        if self._missed_s[product] <= FAILING_S / 2:
            self.failing.pop(product, None)
