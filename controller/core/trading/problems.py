"""Put what the core knows into a problem for the planner."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from controller.arrays import Floats, Mask
from controller.availability.power import Cause, Limit, power_over
from controller.config.reserves import AFRR, RESERVES
from controller.config.site import Site
from controller.margins.choose import Policy
from controller.margins.policy import Outlook
from controller.market.auctions import Auctions
from controller.market.calendar import Calendar, Product
from controller.market.forecast import PriceView
from controller.planning.cycles import BudgetLeft, paced_budget_mwh
from controller.planning.plan import Plan
from controller.planning.problem import REVIEW_S, Market, Problem
from controller.times import DAY_S, HOUR_S


def build_problem(
    site: Site,
    now_s: float,
    *,
    reported_soc: float,
    auctions: Auctions,
    prices: PriceView,
    policy: Policy,
    last_plan: Plan | None,
    limits: Sequence[Limit],
    may_bid: bool,
    discharge_left_mwh: BudgetLeft | None = None,
) -> Problem:
    start_s = int(now_s) // site.step_s * site.step_s
    starts_s = start_s + site.step_s * np.arange(site.steps)
    end_s = start_s + site.steps * site.step_s
    energy_mw, sold_mw = auctions.ledger.owed(start_s, site.step_s, site.steps)
    still_open = auctions.open(now_s, end_s - now_s)

    def market(product: Product, committed_mw: Floats) -> Market:
        is_open, due = np.zeros(site.steps, bool), np.zeros(site.steps, bool)
        for auction in still_open:
            if auction.product is product:
                day = (starts_s >= auction.start_s) & (starts_s < auction.end_s)
                is_open |= day
                due |= day & (may_bid and auction.due_s <= now_s)
        return Market(
            price=prices.expected(product, now_s, start_s, site.steps),
            open=is_open,
            committed_mw=committed_mw,
            due=due,
            new_block=_new_block(site, auctions.calendar, product, start_s),
            odds=prices.odds(product, now_s, start_s, site.steps),
        )

    # What is sold of aFRR is owed even after the site has stopped offering it.
    with_afrr = site.config.market.afrr.enabled or any(sold_mw[product].any() for product in AFRR)
    reserves = {
        product: market(product, sold_mw[product]) for product in (RESERVES if with_afrr else [Product.FCR])
    }
    energy = market(Product.DAY_AHEAD, energy_mw)
    if now_s - start_s > 60:
        # At a first start the step under way may still be open, but most of its energy could not flow any more.
        energy.open[0] = energy.due[0] = False
    if site.restores and not site.trades:
        # Restoration alone moves the energy. The plan may count on it, at one flat price so that it cannot speculate.
        reachable = starts_s >= now_s + 60 * site.config.market.intraday.lead_minutes + site.step_s
        energy = replace(energy, open=reachable, price=np.full(site.steps, energy.price.mean()))
    visits = last_plan.visits_from(start_s, site.steps) if last_plan else np.zeros(site.steps, np.int8)
    for broken in auctions.broken(now_s):
        visits[(starts_s > broken.start_s) & (starts_s <= broken.end_s)] = 0
    own_limits = (limit for limit in limits if limit.cause is not Cause.GRID)

    # The plan starts with the step, so wind the SOC back over the part of it that has passed.
    passed = site.battery.soc_change_at(float(energy_mw[0]), (now_s - start_s) / HOUR_S)
    estimate = policy.estimate(reported_soc)
    prospect = policy.prospect(_outlook(site, start_s, energy, reserves, last_plan))
    # A visit that is announced to the trader stays where it is.
    review_is_due = last_plan is None or start_s // REVIEW_S != last_plan.start_s // REVIEW_S
    return Problem(
        start_s=start_s,
        soc=min(1.0, max(0.0, estimate.soc - passed)),
        energy=energy,
        reserves=reserves,
        available_mw=power_over(limits, starts_s, site.step_s),
        battery_mw=power_over(own_limits, starts_s, site.step_s).min(axis=0),
        soc_drift=prospect.soc_drift,
        margin=prospect.margins,
        empty_soc=estimate.empty_soc,
        visit_sides=prospect.visit_sides,
        last_visits=visits,
        review_visits=not auctions.calendar.auctioned and review_is_due and not visits.any(),
        discharge_left_mwh=paced_budget_mwh(site, start_s, discharge_left_mwh)
        if discharge_left_mwh
        else None,
    )


def _new_block(site: Site, calendar: Calendar, product: Product, start_s: int) -> Mask:
    if product not in site.reserves:
        return np.ones(site.steps, bool)
    days = calendar.days(start_s, start_s + site.steps * site.step_s)
    edges = (
        (edge_s - start_s) // site.step_s for day in days for edge_s in calendar.block_edges_s(day, product)
    )
    new_block = np.zeros(site.steps, bool)
    new_block[[step for step in edges if 0 <= step < site.steps]] = True
    return new_block


def _outlook(
    site: Site, start_s: int, energy: Market, reserves: dict[Product, Market], last_plan: Plan | None
) -> Outlook:
    """Open steps are expected to go as last planned, or else to sell all the FCR that they can."""

    def expected_mw(product: Product, market: Market) -> Floats:
        size_mw = np.full(site.steps, site.reserves[product].max_mw if product is Product.FCR else 0.0)
        if last_plan and (first := last_plan.step_at(start_s)) is not None:
            planned_mw = last_plan.position_mw(product)[first:][: site.steps]
            size_mw[: len(planned_mw)] = planned_mw
        return np.where(market.open, size_mw, market.committed_mw)

    power_mw = expected_mw(Product.DAY_AHEAD, energy)
    reserves_mw = {product: expected_mw(product, market) for product, market in reserves.items()}
    called_mw = sum(site.reserves[product].mean_activation * mw for product, mw in reserves_mw.items())
    return Outlook(
        power_mw=power_mw,
        load=(np.abs(power_mw) + called_mw) / site.battery.power_mw,
        reserves_mw=reserves_mw,
        prices={Product.DAY_AHEAD: energy.price}
        | {product: market.price for product, market in reserves.items()},
        binding=_binding(site, reserves),
    )


def _binding(site: Site, reserves: dict[Product, Market]) -> Mask:
    """The steps for which some reserve that the site offers is sold, or will be from this plan."""
    if not site.config.market.bidding:
        # The trader may sell tomorrow at any time, and has sold whatever lies before the last position.
        sold = np.flatnonzero(np.any([market.committed_mw for market in reserves.values()], axis=0))
        return np.asarray(np.arange(site.steps) <= sold.max(initial=DAY_S // site.step_s))
    offered = [market for product, market in reserves.items() if site.reserves[product].enabled]
    return np.asarray(np.any([~market.open | market.due for market in offered or reserves.values()], axis=0))
