"""The reserves that are sold, whether they are there and delivered, and the record of that."""

from collections.abc import Callable
from dataclasses import replace

from controller.availability.availability import Cover
from controller.availability.direction import DIRECTIONS, Direction
from controller.availability.needs import window
from controller.availability.power import Bound, Cause
from controller.config.reserves import RESERVES, Product
from controller.core.reserve.standing import Shortfall, State, Totals
from controller.daemon.tick import Daemon
from controller.daemon.web.topics.metric import JOULES, WATTS, Json, Metric, field_of
from controller.market.deals import is_shadow


def status(daemon: Daemon) -> Json:
    core = daemon.core
    window_low, window_high = _window(daemon)
    return {
        "available": {way.name.lower(): _available(daemon, way) for way in DIRECTIONS},
        "fcr": {
            **_product(daemon, Product.FCR),
            "droop": "device" if daemon.config.control.device_droop else "controller",
            "window_low": window_low,
            "window_high": window_high,
            "alert_state": core.compliance.alert.active,
            "excused": bool(core.compliance.alert.excused),
            "excused_seconds": core.memory.compliance.excused_seconds,
            "reserve_mode": field_of(core.dispatcher.reserve_mode, "weight"),
        },
        "afrr": {
            "setpoint_mw": core.snapshot.afrr_setpoint_mw,
            "up": _product(daemon, Product.AFRR_UP),
            "down": _product(daemon, Product.AFRR_DOWN),
        },
        "record": {"error": daemon.recorder.error, "lost_ticks": daemon.recorder.lost_rows},
    }


def _available(daemon: Daemon, direction: Direction) -> Json:
    """Without a trusted reading, nothing is known to be there."""
    available = daemon.core.available
    power, likely, worst = (
        available.likely and one and one[direction]
        for one in (available.power, available.likely, available.worst)
    )
    return {
        "power_mw": power and power.amount,
        "power_limited_by": power and power.cause,
        "power_limit_text": power.cause.words if power and power.cause is not Cause.RATING else None,
        "likely_mwh": likely and max(likely.amount, 0.0),
        "sure_mwh": worst and max(worst.amount, 0.0),
        "energy_limited_by": worst and worst.cause,
    }


def _each_way(key: str) -> Callable[[Daemon], dict[str, float | None]]:
    return lambda daemon: {way.name.lower(): _available(daemon, way)[key] for way in DIRECTIONS}


def _product(daemon: Daemon, product: Product) -> Json:
    totals = daemon.core.memory.compliance.of(product)
    reported, worst_case = _covers(daemon, product) or (None, None)
    return {
        "committed_mw": _sold_mw(daemon, product),
        "headroom_mw": _held_mw(daemon, product),
        "called_mw": _called_mw(daemon, product),
        "state": _state(daemon, product),
        "committed_seconds": totals.committed_seconds,
        **{f"{state}_seconds": seconds for state, seconds in totals.seconds.items()},
        "paid_share": totals.paid_mwh / totals.sold_mwh if totals.sold_mwh else None,
        "reported": _view(reported, totals.reported),
        "worst_case": _view(worst_case, totals.worst_case),
    }


def _window(daemon: Daemon) -> tuple[float, float]:
    return window(daemon.core.site, daemon.core.sold_mw)


def _sold_mw(daemon: Daemon, product: Product) -> float:
    return daemon.core.sold_mw.get(product, 0.0)


def _owed_mw(daemon: Daemon, product: Product) -> float:
    deals = daemon.core.trading.ledger.deals_at(daemon.core.now_s)
    return sum(deal.position_mw for deal in deals if deal.product is product and not is_shadow(deal))


def _held_mw(daemon: Daemon, product: Product) -> float | None:
    """None unless the device took the last command."""
    if daemon.device.in_force is None:
        return None
    return 0.0 if daemon.core.absence else daemon.core.dispatcher.last.held_mw.get(product, 0.0)


def _called_mw(daemon: Daemon, product: Product) -> float | None:
    dispatch = daemon.core.dispatcher.last
    return dispatch.called_mw.get(product) if product in dispatch.held_mw else 0.0


def _state(daemon: Daemon, product: Product) -> State | None:
    standing = daemon.core.compliance.standings.get(product)
    return standing.state if standing else None


def _covers(daemon: Daemon, product: Product) -> tuple[Cover, Cover] | None:
    """On the BMS's word and in the worst case. None while the SOC is unknown."""
    core, there = daemon.core, daemon.core.available
    if core.obstacle(product) and max(there.power).amount:
        there = replace(there, power=(Bound(0.0, Cause.CONTROL),) * 2)
    reported, worst = (there.cover(core.sold_mw, product, energy) for energy in (there.reported, there.worst))
    return (reported, worst) if reported and worst else None


def _each(
    value: Callable[[Daemon, Product], float | None],
) -> Callable[[Daemon], dict[Product, float | None]]:
    return lambda daemon: {product: value(daemon, product) for product in RESERVES}


def _totals(daemon: Daemon, product: Product) -> Totals:
    return daemon.core.memory.compliance.of(product)


def _sure_mw(daemon: Daemon, product: Product) -> float | None:
    views = _covers(daemon, product)
    return views[1].deliverable_mw if views else None


def _view(view: Cover | None, total: Shortfall) -> Json:
    return {
        "deliverable_mw": view and view.deliverable_mw,
        "limited_by": view and view.cause,
        "distance_soc": view and view.distance_soc,
        "short": view and bool(view.short),
        "shortfall_seconds": total.seconds,
        "shortfall_mwh": total.energy_mwh,
    }


def _compliance(prefix: str, basis: str, index: int) -> list[Metric]:
    def view(d: Daemon) -> Cover | None:
        views = _covers(d, Product.FCR)
        return views[index] if views else None

    def total(d: Daemon) -> Shortfall:
        return (d.core.memory.compliance.reported, d.core.memory.compliance.worst_case)[index]

    # fmt: off
    return [
        Metric(f"{prefix}_deliverable_watts", f"The largest reserve that energy and power allow, {basis}.",
               lambda d: field_of(view(d), "deliverable_mw"), scale=WATTS, live=True),
        Metric(f"{prefix}_distance_ratio", f"SOC to the nearer edge of the FCR window, {basis}. Negative outside.",
               lambda d: field_of(view(d), "distance_soc"), live=True),
        Metric(f"{prefix}_missing_joules", f"Energy, or room for it, that the reserve lacks now, {basis}.",
               lambda d: field_of(view(d), "lacking_mwh"), scale=JOULES, live=True),
        Metric(f"{prefix}_shortfall_seconds_total", f"Time in which the reserve was short, {basis}.",
               lambda d: total(d).seconds),
        Metric(f"{prefix}_shortfall_joules_total", f"The missing energy, {basis}. Each hour adds its mean.",
               lambda d: total(d).energy_mwh, scale=JOULES),
    ]
    # fmt: on


# fmt: off
METRICS: dict[str, list[Metric]] = {
    "Reserve": [
        Metric("fcr_committed_watts", "FCR sold for now. A bid with no result yet counts.",
               lambda d: _sold_mw(d, Product.FCR), scale=WATTS, live=True),
        Metric("fcr_headroom_watts", "The FCR headroom that the device last took.",
               lambda d: _held_mw(d, Product.FCR), scale=WATTS, live=True),
        Metric("fcr_window_low_ratio", "The lowest true SOC that sustains the reserve sold.",
               lambda d: _window(d)[0], live=True),
        Metric("fcr_window_high_ratio", "The highest true SOC that sustains the reserve sold.",
               lambda d: _window(d)[1], live=True),
        *_compliance("fcr_reported", "taking the BMS at its word", 0),
        *_compliance("fcr_worst_case", "at the worst SOC within the margin", 1),
        Metric("fcr_committed_seconds_total", "Time with FCR sold.",
               lambda d: d.core.memory.compliance.committed_seconds),
        Metric("fcr_unknown_seconds_total", "The part of it with no trusted SOC or frequency.",
               lambda d: d.core.memory.compliance.unknown_seconds),
        Metric("fcr_excused_seconds_total", "The part of it in alert state or its recovery.",
               lambda d: d.core.memory.compliance.excused_seconds),
        Metric("fcr_alert_state", "1 while the grid is in alert state.",
               lambda d: d.core.compliance.alert.active, live=True),
        Metric("fcr_excused", "1 in alert state and its recovery, when the FCR window may be left.",
               lambda d: bool(d.core.compliance.alert.excused), live=True),
        Metric("fcr_reserve_mode_ratio", "How far FCR has changed to reserve mode, if that is switched on.",
               lambda d: field_of(d.core.dispatcher.reserve_mode, "weight"), live=True),
    ],
    "Delivery": [
        Metric("available_watts", "The power that is there now, after every limit.",
               _each_way("power_mw"), ("direction",), scale=WATTS, live=True),
        Metric("available_joules", "The energy that is there at the worst SOC within the margin.",
               _each_way("sure_mwh"), ("direction",), scale=JOULES, live=True),
        Metric("reserve_sold_watts", "Reserve sold for now.", _each(_sold_mw), ("product",), scale=WATTS, live=True),
        Metric("reserve_owed_watts", "The same without the bids of shadow mode, which nobody has bought.",
               _each(_owed_mw), ("product",), scale=WATTS, live=True),
        Metric("reserve_held_watts", "The power that the last command keeps free for it.",
               _each(_held_mw), ("product",), scale=WATTS, live=True),
        Metric("reserve_called_watts", "What the grid calls for. Positive is discharge.",
               _each(_called_mw), ("product",), scale=WATTS, live=True),
        Metric("reserve_deliverable_watts", "The most that energy and power allow at the worst SOC within the margin.",
               _each(_sure_mw), ("product",), scale=WATTS, live=True),
        Metric("reserve_state", "1 for the state of each reserve that is sold.",
               lambda d: {(p, state): _state(d, p) is state for p in RESERVES for state in State},
               ("product", "state"), live=True),
        Metric("reserve_seconds_total", "Time with the reserve sold, by its state.",
               lambda d: {(p, state): s for p in RESERVES for state, s in _totals(d, p).seconds.items()},
               ("product", "state")),
        Metric("reserve_sold_joules_total", "Reserve sold, as power times time.",
               _each(lambda d, p: _totals(d, p).sold_mwh), ("product",), scale=JOULES),
        Metric("reserve_paid_joules_total", "The part of it that earns pay.",
               _each(lambda d, p: _totals(d, p).paid_mwh), ("product",), scale=JOULES),
        Metric("afrr_setpoint_watts", "The TSO's setpoint, before it is clamped to what is sold.",
               lambda d: d.core.snapshot.afrr_setpoint_mw, scale=WATTS, live=True),
        Metric("record_lost_ticks_total", "Ticks that the record lacks because the disk failed for too long.",
               lambda d: d.recorder.lost_rows),
    ],
}
# fmt: on
