"""Whether the reserve that we sold is there and is delivered, as far as a site can know.

The true SOC is never known. So there are two views: `reported` takes the BMS at its word, and `worst_case` takes
the worst SOC within the margin. The truth is no worse than the second for as long as the margin covers the error.
A product's state, and so its pay, goes by the best estimate between them.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from controller.config.reserves import Product, Reserve, Stack
from controller.config.site import Site
from controller.config.thresholds import FAST_TICK_S
from controller.core.dispatch import Dispatch
from controller.core.reserve.alert import AlertState
from controller.core.reserve.delivery import Delivery
from controller.core.reserve.standing import ComplianceTotals, Standing, State
from controller.core.sensing.sensing import Tick
from controller.core.sensing.validation import Doubt, Snapshot
from controller.margins.policy import Estimate

RESOLUTION_SOC = 1e-3
"""No BMS resolves less, so a smaller shortfall is not counted."""
ENOUGH = 0.995
"""Of the power that is sold."""
TRIAL_DOUBTS = 3
"""Times `doubt_seconds`. A device that is tried again after it did not obey may still not, for this long."""


@dataclass(slots=True)
class View:
    """Of one product, with all else that is sold stacked on it."""

    distance_soc: float
    """To the nearer edge of the SOC window, in the product's directions; negative outside it."""
    deliverable_mw: float
    """The most of this product that energy and power allow now."""
    shortfall_mwh: float
    short: bool
    energy_share: float
    """Of what is sold, the share for which there is energy, and the share for which there is power."""
    power_share: float


class Compliance:
    def __init__(self, site: Site, totals: ComplianceTotals) -> None:
        self._site, self._totals = site, totals
        self._device_droop = site.config.control.device_droop
        self._taken_mw = math.inf, math.inf
        self._disobeyed_s, self._trial_s = -math.inf, TRIAL_DOUBTS * site.config.control.doubt_seconds
        self.alert = AlertState(site.config.market.fcr)
        self.delivery = Delivery(site)
        self.standings: dict[Product, Standing] = {}
        """Of each product that was sold in the time since the last tick."""

    def add(
        self,
        tick: Tick,
        estimate: Estimate | None,
        sold_mw: Mapping[Product, float],
        dispatch: Dispatch,
        *,
        out: bool,
    ) -> None:
        """Count the time since the last tick, in which `dispatch` was in force. With `out`, nothing is held."""
        snapshot, seconds, self._taken_mw = tick.snapshot, tick.seconds, tick.taken_mw
        if snapshot.frequency_hz is not None and seconds <= FAST_TICK_S:
            self.alert.add(snapshot.frequency_hz, seconds)
        if snapshot.doubt is Doubt.NOT_FOLLOWING:
            self._disobeyed_s = snapshot.now_s
        out = out or snapshot.ready is False or snapshot.remote is False
        stack, self.standings = self._site.stack(sold_mw), {}
        best, sure = {}, set()
        if estimate and (soc := snapshot.soc) is not None:
            lowest, highest = min(estimate.lowest, soc), max(estimate.highest, soc)
            for product, size_mw in sold_mw.items():
                # Nearly always even the widest view has room, and then no other needs working out.
                view = self._view(snapshot, product, size_mw, stack, lowest, highest, out)
                if view.short or view.distance_soc < 0:
                    likely = estimate.soc - estimate.empty_soc, estimate.soc
                    view = self._view(snapshot, product, size_mw, stack, *likely, out)
                else:
                    sure.add(product)
                best[product] = view
        # A battery that is known to lack the power, or that an alert state has run down, needs no second verdict.
        spent = (fcr := best.get(Product.FCR)) is not None and fcr.distance_soc < 0 and self.alert.excused
        able = not (out or spent or any(view.power_share < ENOUGH for view in best.values()))
        verdicts = self.delivery.judge(tick, dispatch, able=able)
        for product, size_mw in sold_mw.items():
            state, paid_share = self._state(tick, product, best.get(product), verdicts.get(product), out)
            standing = self.standings[product] = Standing(
                state,
                size_mw,
                dispatch.held_mw.get(product, 0.0),
                dispatch.called_mw.get(product),
                paid_share,
            )
            totals, failed = self._totals.of(product), state in (State.NOT_HELD, State.NOT_DELIVERED)
            totals.add(seconds, standing)
            if state is State.UNKNOWN:
                continue
            if product is Product.FCR and self.alert.excused and not failed:
                totals.excused_seconds += seconds
            elif failed or product not in sure:
                views = self._views(snapshot, estimate, product, size_mw, stack, out) or (None, None)
                for total, seen in zip((totals.reported, totals.worst_case), views, strict=True):
                    if seen is None or seen.short or state is State.NOT_DELIVERED:
                        total.add(seconds, seen.shortfall_mwh if seen else 0.0)

    def views(
        self,
        snapshot: Snapshot,
        estimate: Estimate | None,
        sold_mw: Mapping[Product, float],
        product: Product = Product.FCR,
        *,
        out: bool,
    ) -> tuple[View, View] | None:
        """On the reported SOC and in the worst case, or None while the SOC is unknown."""
        out = out or snapshot.ready is False or snapshot.remote is False
        out = out or product in self.delivery.failing
        return self._views(
            snapshot, estimate, product, sold_mw.get(product, 0.0), self._site.stack(sold_mw), out
        )

    def _state(
        self, tick: Tick, product: Product, view: View | None, verdict: State | None, out: bool
    ) -> tuple[State, float]:
        """With the share that earns pay."""
        if out:
            return State.NOT_HELD, 0.0
        if view is None:
            return State.UNKNOWN, 0.0
        if product is Product.FCR and view.distance_soc < 0 and self.alert.excused:
            return State.HELD, 1.0
        state = verdict or (State.NOT_DELIVERED if product in self.delivery.failing else State.HELD)
        works = float(state is not State.NOT_DELIVERED)
        if view.short:
            return State.NOT_HELD, works * min(view.power_share, view.energy_share)
        on_trial = 0 <= tick.snapshot.now_s - self._disobeyed_s < self._trial_s
        if on_trial or (product is Product.FCR and tick.frequency_lost):
            return State.UNKNOWN, 0.0
        return state, works

    def _views(
        self,
        snapshot: Snapshot,
        estimate: Estimate | None,
        product: Product,
        size_mw: float,
        stack: Stack[float],
        out: bool,
    ) -> tuple[View, View] | None:
        if snapshot.soc is None or estimate is None:
            return None
        return (
            self._view(snapshot, product, size_mw, stack, snapshot.soc, snapshot.soc, out),
            self._view(snapshot, product, size_mw, stack, estimate.lowest, estimate.highest, out),
        )

    def _view(
        self,
        snapshot: Snapshot,
        product: Product,
        size_mw: float,
        stack: Stack[float],
        lowest_soc: float,
        highest_soc: float,
        out: bool,
    ) -> View:
        site, battery = self._site, self._site.battery
        if product is Product.FCR:
            deaf = not self._device_droop and snapshot.frequency_hz is None
        else:
            deaf = snapshot.afrr_setpoint_mw is None
        charge_mw, discharge_mw = (0.0, 0.0) if out or deaf else snapshot.limits_mw(battery.power_mw)
        return _view_of(
            site.reserves[product],
            size_mw,
            stack,
            (battery.soc_max - highest_soc, min(charge_mw, site.import_mw, self._taken_mw[0])),
            (lowest_soc - battery.soc_min, min(discharge_mw, site.export_mw, self._taken_mw[1])),
            battery.energy_mwh,
        )


def _view_of(
    reserve: Reserve,
    size_mw: float,
    stack: Stack[float],
    down: tuple[float, float],
    up: tuple[float, float],
    energy_mwh: float,
) -> View:
    """`down` and `up` are the SOC and the power that there is in each direction."""
    distance_soc = spare_mw = math.inf
    energy_share = power_share = 1.0
    for sold, per_mw, needed_soc, needed_mw, (soc, power_mw) in (
        (reserve.down, reserve.absorb_per_mw, stack.absorb_soc, stack.down_mw, down),
        (reserve.up, reserve.supply_per_mw, stack.supply_soc, stack.up_mw, up),
    ):
        if sold:
            distance_soc = min(distance_soc, soc - needed_soc)
            spare_mw = min(spare_mw, (soc - needed_soc) / per_mw, power_mw - needed_mw)
            if size_mw and soc < needed_soc:
                energy_share = min(energy_share, max(soc, 0.0) / needed_soc)
            if power_mw < needed_mw:
                power_share = min(power_share, power_mw / needed_mw)
    return View(
        distance_soc,
        max(size_mw + spare_mw, 0.0),
        -distance_soc * energy_mwh if size_mw and distance_soc < 0 else 0.0,
        size_mw > 0 and (distance_soc < -RESOLUTION_SOC or power_share < ENOUGH),
        energy_share,
        power_share,
    )
