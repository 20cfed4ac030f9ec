"""Gather a statement from a store. The result is plain JSON, from which the page and the spreadsheet are made."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import asdict
from datetime import date
from itertools import pairwise
from typing import Any

from controller.availability.direction import SIDES
from controller.config import Config
from controller.daemon.store.history import CapacityRow
from controller.daemon.store.journal import Episode
from controller.daemon.store.reader import Carried, Reader
from controller.daemon.summaries import revenue_row, summary_row
from controller.daemon.trader.rows import deal_row
from controller.margins.estimation.excursion import Recalibration
from controller.market.accounts import Summary
from controller.market.calendar import Calendar
from controller.market.deals import Bid, Deal
from controller.market.settlement import deal_eur, paid_share
from controller.statement.period import Period
from controller.times import HOUR_S, iso

Json = dict[str, Any]

FORMAT = 1


def compile_statement(config: Config, store: Reader, period: Period) -> Json:
    calendar, battery, span = Calendar(config.market), config.battery, (period.start_s, period.end_s)
    days: dict[date, Summary] = defaultdict(Summary)
    earned_eur: dict[str, float] = defaultdict(float)
    total, shadow_s = Summary(), 0.0
    for quarter in store.quarters(*span):
        days[calendar.day_of(quarter.start_s)].add(quarter)
        shadow_s += quarter.shadow * quarter.seconds
        for key, terms in quarter.deals.items():
            earned_eur[key] += (deal_eur(terms, quarter, config.market) or 0.0) * paid_share(
                quarter, terms.product
            )
    for summary in days.values():
        total.add(summary)
    carried = store.state(Carried, "carried")
    has_carried = carried is not None and carried.start_s in period and carried.end_s <= period.end_s
    if carried and has_carried:
        total.revenue.add(carried.revenue)

    bids: list[Json] = []
    positions: list[Json] = []
    corrections, spans = [], store.spans(*span)
    for deal in store.deals(*span):
        corrections += list(_corrections(deal, period))
        if period.overlap_s(deal.start_s, deal.end_s):
            row = deal_row(deal) | {"revenue_eur": earned_eur[deal.key]}
            (bids if isinstance(deal, Bid) else positions).append(row)
    recalibrations = store.rows(Recalibration, "recalibrations", *span)
    capacities = store.rows(CapacityRow, "capacities", *span)
    return {
        "format": FORMAT,
        "battery": {"power_mw": battery.power_mw, "energy_mwh": battery.energy_mwh},
        "state_dir": str(config.state_dir.resolve()),
        "timezone": config.market.timezone,
        "from": calendar.day_of(period.start_s).isoformat(),
        "to": calendar.day_of(period.end_s - 1).isoformat(),
        "start": iso(period.start_s),
        "end": iso(period.end_s),
        "notes": [*_lacks(store, period), *_notes(config, period, total, shadow_s, carried, has_carried)],
        **summary_row(total, battery.energy_mwh),
        "days": [{"day": day.isoformat()} | summary_row(days[day], battery.energy_mwh) for day in days],
        "before_days": revenue_row(carried.revenue) if carried and has_carried else None,
        "bids": bids,
        "positions": positions,
        "corrections": corrections,
        "recalibrations": [_recalibration(found) for found in recalibrations],
        "capacity": [_capacity(known, calendar) for known in capacities],
        "alarms": [_span(one, period) for one in spans if one.kind == "alarm"],
        "downtime": [_span(one, period) for one in spans if one.kind != "alarm"],
    }


def _lacks(store: Reader, period: Period) -> Iterator[str]:
    for lack in store.lacks:
        yield f"{lack} That is left out of every figure."
    if (memory := store.memory) and memory.restored_s and memory.restored_s > period.start_s:
        yield f"At {iso(memory.restored_s)} the store was found damaged or out of date, so it may lack earlier data."


def _notes(
    config: Config,
    period: Period,
    total: Summary,
    shadow_s: float,
    carried: Carried | None,
    has_carried: bool,
) -> Iterator[str]:
    def hours(seconds: float) -> str:
        return f"{seconds / HOUR_S:,.1f} h"

    noticeable_s = 0.05 * HOUR_S
    if not total.seconds and not has_carried:
        yield "The store has no accounts for this period."
    elif period.end_s - period.start_s - total.seconds >= noticeable_s:
        yield f"The accounts cover {hours(total.seconds)} of the period's {hours(period.end_s - period.start_s)}."
    if carried and period.overlap_s(carried.start_s, carried.end_s):
        yield (
            f"From {iso(carried.start_s)} to {iso(carried.end_s)} an earlier truesoc kept only one total of the "
            + (
                "money. It is in the totals, and in no day."
                if has_carried
                else "money, which is left out here."
            )
        )
    if total.revenue.unsettled_seconds >= noticeable_s:
        unsettled = hours(total.revenue.unsettled_seconds)
        yield f"{unsettled} are not fully settled, because an award, a price or a reading is missing."
    if shadow_s:
        yield f"{hours(shadow_s)} were run in shadow mode, so their money is hypothetical."
    if config.prices.source == "synthetic":
        yield "The published prices are synthetic."


def _corrections(deal: Deal, period: Period) -> Iterator[Json]:
    """Those that arrived in the period, and those that changed a delivery in it."""
    if len(deal.versions) < 2:
        return
    row = deal_row(deal)
    for (old, before), (new, after) in pairwise(zip(deal.versions, row["versions"], strict=True)):
        touches = any(period.overlap_s(version.start_s, version.end_s) for version in (old, new))
        if touches or new.received_s in period:
            kind = "award" if isinstance(deal, Bid) else "position"
            yield {"id": deal.id, "kind": kind, "before": before, "after": after}


def _recalibration(found: Recalibration) -> Json:
    return {
        "time": iso(found.at_s),
        "side": SIDES[found.side],
        "error": found.error,
        "margin": found.margin,
        "covered": bool(found.covered),
    }


def _capacity(known: CapacityRow, calendar: Calendar) -> Json:
    values = asdict(known)
    return {"day": calendar.day_of(values.pop("at_s")).isoformat()} | values


def _span(span: Episode, period: Period) -> Json:
    """`seconds` is the part that lies in the period."""
    length_s = span.end_s - span.start_s
    share = period.overlap_s(span.start_s, span.end_s) / length_s if length_s else 0.0
    return {
        "name": span.name,
        "start": iso(span.start_s),
        "end": iso(span.end_s),
        "seconds": share * span.seconds,
        "times": span.times,
        "text": span.text,
    }
