"""Whether the reserve that we sold is there and is delivered, as far as a site can know.

A product's state, and so its pay, goes by the likely energy. The totals also count the time in which it was short
on the BMS's word, and in the worst case within the margin.
"""

from collections.abc import Iterator

from controller.availability.availability import ENOUGH, Availability
from controller.availability.direction import both
from controller.config.reserves import Product
from controller.config.site import Site
from controller.config.thresholds import FAST_TICK_S
from controller.core.device.commands import Dispatch, Sizes
from controller.core.device.device import Device
from controller.core.memory import Memory
from controller.core.reserve.alert import Alert
from controller.core.reserve.standing import Standing, State
from controller.core.sensing.sensing import Tick
from controller.core.sensing.validation import Doubt, Snapshot

ANSWERED = {None: State.HELD, True: State.DELIVERED, False: State.NOT_DELIVERED}


class Compliance:
    def __init__(self, site: Site, device: Device, memory: Memory) -> None:
        self._site, self._device, self._totals = site, device, memory.compliance
        self.alert = Alert(site.config.market.fcr, memory.verdicts.alert)
        self.standings: dict[Product, Standing] = {}
        """Of each product that was sold in the time since the last tick."""

    def obstacles(self, seen: Snapshot, product: Product, sold_mw: float) -> Iterator[tuple[State, str]]:
        """Why this reserve earns nothing, whatever power and energy there are. The first reason sets the state."""
        commands, failing = self._device.commands, self._device.delivery.failing
        reserve = self._site.reserves[product]
        own_droop = reserve.device_answers
        call = seen.frequency_hz if reserve.follows_frequency else seen.afrr_setpoint_mw
        if seen.stopped:
            yield State.NOT_HELD, "the device is stopped or under local control"
        if commands.fault and seen.doubt is not Doubt.NO_READING and own_droop * commands.droop_mw < sold_mw:
            yield State.NOT_HELD, commands.fault
        if product in failing and seen.soc is not None:
            yield State.NOT_DELIVERED, failing[product]
        if seen.soc is None:
            yield State.UNKNOWN, "the SOC is unknown"
        if not own_droop and call is None:
            yield State.NOT_HELD, "its call is unknown"
        if not own_droop and self._device.follower.distrust.why:
            yield State.UNKNOWN, "the device has yet to show that it follows a setpoint again"

    def add(self, tick: Tick, there: Availability, sold_mw: Sizes, dispatch: Dispatch, absent: bool) -> None:
        """Count the time since the last tick, for which `dispatch` was made. If `absent`, nothing was ours to hold."""
        seen, seconds, device = tick.snapshot, tick.seconds, self._device
        self.alert.add(seen.now_s, seconds, seen.frequency_hz if seconds <= FAST_TICK_S else None)
        # Where an alert state may have run the battery out, a lack of power is only a lack of energy.
        spent = [way for way in self.alert.excused if there.is_spent(way)]
        limits_mw = both(lambda way: 0.0 if way in spent else there.power[way].amount)
        in_force = tick.sent and (device.commands.droop_mw or not device.commands.fault)
        due = dispatch if in_force and not (absent or seen.stopped) else None
        answers = device.delivery.judge(seen.now_s, seconds, seen.power_mw, due, tick.shares, limits_mw)
        excused = there.excusing(energy=self.alert.excused, power=spent)
        self.standings = {}
        for product, size_mw in sold_mw.items():
            # A reserve that began within a short tick is well within its response time.
            just_begun = dispatch.sold_mw.get(product) != size_mw and seconds <= FAST_TICK_S
            held_mw = 0.0 if absent else size_mw if just_begun else dispatch.held_mw.get(product, 0.0)
            by_frequency = self._site.reserves[product].follows_frequency
            share = (excused if by_frequency else there).share(sold_mw, product, held_mw)
            unsure = dispatch.on_trial or (by_frequency and tick.frequency_lost)
            answer, obstacle = answers.get(product), next(self.obstacles(seen, product, size_mw), None)
            if not seconds or (obstacle and not absent):
                state, share = obstacle[0] if obstacle and seconds else State.UNKNOWN, 0.0
            else:
                state = State.NOT_HELD if share < 1 else State.UNKNOWN if unsure else ANSWERED[answer]
                share *= not unsure and answer is not False
            called_mw = dispatch.called_mw.get(product)
            self.standings[product] = Standing(state, size_mw, held_mw, called_mw, share)
            self._count(seconds, there, sold_mw, product)

    def _count(self, seconds: float, there: Availability, sold_mw: Sizes, product: Product) -> None:
        totals, now = self._totals.of(product), self.standings[product]
        totals.add(seconds, now)
        if self.alert.excused and self._site.reserves[product].follows_frequency and now.paid_share == 1:
            totals.excused_seconds += seconds
        elif now.state is not State.UNKNOWN:
            for total, energy in ((totals.reported, there.reported), (totals.worst_case, there.worst)):
                seen = there.cover(sold_mw, product, energy)
                if not seen or seen.short or not now.paid_share or now.held_mw < ENOUGH * now.sold_mw:
                    total.add(seconds, seen.lacking_mwh if seen else 0.0)
