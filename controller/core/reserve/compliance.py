"""Whether the reserve that we sold is there and is delivered, as far as a site can know.

A product's state, and so its pay, goes by the likely energy. The totals also count the time in which it was short
on the BMS's word, and in the worst case within the margin.
"""

import math
from collections.abc import Mapping

from controller.availability.availability import ENOUGH, Availability, Cover, cover
from controller.availability.direction import Direction, both
from controller.availability.power import Bound, Cause
from controller.config.reserves import Product
from controller.config.site import Site
from controller.config.thresholds import FAST_TICK_S, NEAR_END_SOC
from controller.core.device.device import Device
from controller.core.dispatch import Dispatch
from controller.core.reserve.alert import Alert, AlertState
from controller.core.reserve.standing import ComplianceTotals, Standing, State
from controller.core.sensing.sensing import Tick
from controller.core.sensing.validation import Doubt, Snapshot

PLENTY = Bound(math.inf, Cause.SOC)


class Compliance:
    def __init__(self, site: Site, device: Device, totals: ComplianceTotals, alert: AlertState) -> None:
        self._site, self._device, self._totals = site, device, totals
        self._device_droop = site.config.control.device_droop
        self.alert = Alert(site.config.market.fcr, alert)
        self.standings: dict[Product, Standing] = {}
        """Of each product that was sold in the time since the last tick."""

    def add(
        self,
        tick: Tick,
        available: Availability,
        sold_mw: Mapping[Product, float],
        dispatch: Dispatch,
        *,
        absent: bool,
    ) -> None:
        """Count the time since the last tick, for which `dispatch` was made. If `absent`, nothing was ours to hold."""
        snapshot, seconds = tick.snapshot, tick.seconds
        self.alert.add(snapshot.now_s, seconds, snapshot.frequency_hz if seconds <= FAST_TICK_S else None)
        commands = self._device.commands
        in_force = tick.sent and (commands.droop_mw or not commands.fault)
        answers = self._answers(
            tick, available, dispatch, expected=bool(in_force) and not (absent or snapshot.stopped)
        )
        # A reserve that began in a short tick is well within its response time.
        current = (
            dispatch
            if dispatch.sold_mw == sold_mw or seconds > FAST_TICK_S
            else Dispatch(0.0, sold_mw, sold_mw, {})
        )
        self.standings = {}
        for product, size_mw in sold_mw.items():
            held_mw = (
                0.0 if absent or self.fault(snapshot, product, size_mw) else current.held_mw.get(product, 0.0)
            )
            state, paid_share = self._state(tick, available, sold_mw, product, held_mw, current.scheduled_mw)
            if state in (State.HELD, State.NOT_HELD) and paid_share:
                answered = answers.get(product, False if product in self._device.delivery.failing else None)
                paid_share *= answered is not False
                if state is State.HELD and answered is not None:
                    state = State.DELIVERED if answered else State.NOT_DELIVERED
            self.standings[product] = Standing(
                state, size_mw, held_mw, dispatch.called_mw.get(product), paid_share
            )
            self._count(tick, available, sold_mw, product)

    def covers(
        self,
        snapshot: Snapshot,
        available: Availability,
        sold_mw: Mapping[Product, float],
        product: Product,
        out: bool,
    ) -> tuple[Cover, Cover] | None:
        """On the BMS's word and in the worst case, or None while the SOC is unknown. With `out`, it has no power."""
        if available.reported is None or available.worst is None:
            return None
        out = (
            out
            or product in self._device.delivery.failing
            or self.unproven(product)
            or bool(self.fault(snapshot, product, sold_mw.get(product, 0.0)))
        )
        power = both(lambda way: available.power[way]._replace(amount=0.0)) if out else available.power
        reported, worst = (
            cover(self._site, sold_mw, product, power, one) for one in (available.reported, available.worst)
        )
        return reported, worst

    def fault(self, snapshot: Snapshot, product: Product, sold_mw: float) -> str:
        """Why our commands do not hold this reserve, whatever power and energy there are."""
        if product is Product.FCR and self._device_droop:
            return self._device.commands.fault * (self._device.commands.droop_mw < sold_mw)
        heard = snapshot.frequency_hz if product is Product.FCR else snapshot.afrr_setpoint_mw
        return self._device.commands.fault or "its call is unknown" * (
            heard is None and snapshot.soc is not None
        )

    def unproven(self, product: Product) -> bool:
        """The reserve needs the setpoint, and the device has not followed one since it was found not to."""
        return bool(self._device.follower.distrust.why) and not (
            product is Product.FCR and self._device_droop
        )

    def _state(
        self,
        tick: Tick,
        available: Availability,
        sold_mw: Mapping[Product, float],
        product: Product,
        held_mw: float,
        scheduled_mw: float,
    ) -> tuple[State, float]:
        """Whether it is there, with the share that is."""
        snapshot = tick.snapshot
        if not tick.seconds:
            return State.UNKNOWN, 0.0
        if snapshot.stopped or (not held_mw and snapshot.doubt is not Doubt.NO_READING):
            return State.NOT_HELD, 0.0
        if available.likely is None:
            return State.UNKNOWN, 0.0
        excused = self.alert.excused if product is Product.FCR else ()

        def power(direction: Direction) -> Bound:
            if direction in excused and self._spent(available, direction):
                return PLENTY
            there_mw, cause = available.power[direction]
            return Bound(max(there_mw - max(direction.sign * scheduled_mw, 0.0), 0.0), cause)

        likely = available.likely
        energy = both(lambda direction: PLENTY if direction in excused else likely[direction])
        share = cover(self._site, sold_mw, product, both(power), energy).share
        if held_mw < ENOUGH * sold_mw[product]:
            share = min(share, held_mw / sold_mw[product])
        if self.unproven(product) or (product is Product.FCR and tick.frequency_lost):
            return State.NOT_HELD if share < 1 else State.UNKNOWN, 0.0
        return State.NOT_HELD if share < 1 else State.HELD, share

    def _spent(self, available: Availability, direction: Direction) -> bool:
        """Whether the battery may have run out, so that a lack of power is only a lack of energy."""
        worst = available.worst
        return (
            worst is not None
            and worst[direction].amount * direction.soc_per_mwh(self._site.battery) <= NEAR_END_SOC
        )

    def _answers(
        self, tick: Tick, available: Availability, dispatch: Dispatch, *, expected: bool
    ) -> dict[Product, bool]:
        calls_mw = {product: (dispatch.called_mw.get(product, 0.0),) * 2 for product in dispatch.held_mw}
        if self._device_droop and (fcr_mw := dispatch.held_mw.get(Product.FCR)):
            calls_mw[Product.FCR] = fcr_mw * tick.shares[0], fcr_mw * tick.shares[1]

        def limit_mw(direction: Direction) -> float:
            """Power that is known to be lacking for a reason needs no second verdict."""
            refusal = self._device.powers[direction].state.refusal
            most_mw = min(available.allowed_mw[direction], refusal.most_mw if refusal else math.inf)
            return 0.0 if direction in self.alert.excused and self._spent(available, direction) else most_mw

        now_s, power_mw = tick.snapshot.now_s, tick.snapshot.power_mw
        return self._device.delivery.judge(
            now_s,
            tick.seconds,
            power_mw,
            dispatch.scheduled_mw,
            calls_mw if expected else None,
            both(limit_mw),
        )

    def _count(
        self, tick: Tick, available: Availability, sold_mw: Mapping[Product, float], product: Product
    ) -> None:
        snapshot, seconds, standing = tick.snapshot, tick.seconds, self.standings[product]
        totals, failed = self._totals.of(product), standing.state in (State.NOT_HELD, State.NOT_DELIVERED)
        totals.add(seconds, standing)
        if standing.state is State.UNKNOWN:
            return
        if product is Product.FCR and self.alert.excused and not failed:
            totals.excused_seconds += seconds
            return
        broken = standing.state is State.NOT_DELIVERED or standing.held_mw < ENOUGH * standing.sold_mw
        covers = self.covers(snapshot, available, sold_mw, product, broken) or (None, None)
        for total, seen in zip((totals.reported, totals.worst_case), covers, strict=True):
            if seen is None or seen.short:
                total.add(seconds, seen.lacking_mwh if seen else 0.0)
