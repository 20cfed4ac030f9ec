from dataclasses import asdict, replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from controller.market.accounts import Accounts
from controller.market.calendar import Product
from controller.market.deals import Position, Version
from controller.market.forecast import PriceView
from controller.market.ledger import Bid, Ledger
from controller.market.review import Change, review
from controller.market.series import Prices, PriceSeries
from controller.market.settlement import Quarter
from tests.support import make_config

CONFIG = make_config("paper")


def award(product, power_mw, hours=1):
    return Bid(
        product=product,
        start_s=0,
        end_s=3600 * hours,
        power_mw=power_mw,
        awarded_mw=power_mw,
        limit_price=0,
        gate_s=0,
        results_s=0,
    )


def settle(bids, spot, *halves_mwh):
    accounts, view = Accounts(CONFIG), PriceView(CONFIG, Prices(PriceSeries.regular(0, 3600, spot)))
    for half, net_mwh in enumerate(halves_mwh):
        accounts.add(1800 * half, 1800 * (half + 1), Ledger(bids), view, net_mwh, max(net_mwh, 0))
    return accounts.revenue


def test_each_market_has_its_own_line():
    bids = [award(Product.FCR, 5, 4), award(Product.DAY_AHEAD, 3), award(Product.INTRADAY, -1)]
    revenue = settle(bids, [100], 1, 1)
    assert (revenue.fcr_eur, revenue.day_ahead_eur, revenue.restoration_eur) == approx((80, 300, -110))
    assert (revenue.imbalance_eur, revenue.degradation_eur, revenue.net_eur) == approx((0, 73, 197))


@pytest.mark.parametrize(
    ("spot", "net_mwh", "eur"), [(100, 1, 70), (100, -1, -130), (-100, 1, -130), (-100, -1, 70)]
)
def test_imbalance_is_always_worse_than_spot(spot, net_mwh, eur):
    assert settle([], [spot], net_mwh, 0).imbalance_eur == approx(eur)


def test_imbalance_nets_out_within_a_step_but_not_across_two():
    assert settle([], [100, 100], 1, -1).imbalance_eur == approx(0)
    assert settle([], [100, 100], 0, 1, -1).imbalance_eur == approx(-60)


def test_the_traders_price_goes_before_the_published_one():
    assert settle([replace(award(Product.FCR, 5, 4), price=100)], [0], 0, 0).fcr_eur == approx(125)


def test_what_has_no_price_or_no_award_is_counted_as_unsettled():
    assert settle([award(Product.DAY_AHEAD, 3)], [], 1.5).unsettled_seconds == 1800
    pending = settle([replace(award(Product.FCR, 5), awarded_mw=None)], [100], 0)
    assert (pending.fcr_eur, pending.unsettled_seconds) == (0, 1800)


def test_afrr_earns_its_own_price_and_its_call_is_no_imbalance():
    accounts, view = Accounts(CONFIG), PriceView(CONFIG, Prices(PriceSeries.regular(0, 3600, [100])))
    bids = [
        replace(award(Product.AFRR_UP, 4), limit_price=12),
        replace(award(Product.AFRR_DOWN, 2), limit_price=5),
    ]
    called, paid = {Product.AFRR_UP: 1.0}, {Product.AFRR_DOWN: 0.25}
    accounts.add(0, 3600, Ledger(bids), view, 0.0, 1.0, called_mwh=called, paid_shares=paid)
    revenue = accounts.revenue
    assert (revenue.afrr_up_eur, revenue.afrr_down_eur, revenue.forfeited_eur) == approx((48, 2.5, 7.5))
    assert (revenue.afrr_energy_eur, revenue.imbalance_eur, revenue.degradation_eur) == approx((100, 0, 36.5))


def test_a_price_that_comes_late_is_booked_then():
    accounts = Accounts(CONFIG)
    accounts.add(
        0, 3600, Ledger([award(Product.DAY_AHEAD, 3)]), PriceView(CONFIG, Prices(PriceSeries.of())), 3, 3
    )
    accounts.add_prices(PriceView(CONFIG, Prices(PriceSeries.regular(0, 3600, [50]))))
    assert (accounts.revenue.day_ahead_eur, accounts.revenue.unsettled_seconds) == approx((150, 0))


def test_a_time_that_the_clock_shows_twice_is_paid_once():
    accounts, view = Accounts(CONFIG), PriceView(CONFIG, Prices(PriceSeries.regular(0, 3600, [100])))
    for _ in range(2):
        accounts.add(0, 3600, Ledger([award(Product.FCR, 5), award(Product.DAY_AHEAD, 3)]), view, 1.5, 0)
    assert (accounts.revenue.fcr_eur, accounts.revenue.day_ahead_eur) == approx((80, 300))


def test_reserve_that_a_correction_adds_afterwards_was_not_held():
    bid = replace(award(Product.FCR, 8), awarded_mw=5)
    accounts = Accounts(CONFIG)
    accounts.add(0, 3600, Ledger([bid]), PriceView(CONFIG, Prices(PriceSeries.regular(0, 3600, [0]))), 0, 0)
    for size_mw, paid_eur, forfeited_eur in ((8, 80, 48), (2, 32, 0), (5, 80, 0)):
        accounts.rebook([Change(bid, bid := replace(bid, awarded_mw=size_mw))])
        assert (accounts.revenue.fcr_eur, accounts.revenue.forfeited_eur) == approx((paid_eur, forfeited_eur))


TRADES = st.builds(
    lambda product, first, quarters, power_mw, price: Version(
        product=product,
        start_s=900 * first,
        end_s=900 * (first + quarters),
        power_mw=power_mw,
        price=price,
        correction=True,
    ),
    st.sampled_from([Product.DAY_AHEAD, Product.INTRADAY]),
    st.integers(0, 11),
    st.integers(1, 6),
    st.integers(-9, 9),
    st.none() | st.integers(-50, 200),
)


@settings(max_examples=40)
@given(
    messages=st.lists(st.tuples(st.sampled_from("abc"), TRADES), min_size=12, max_size=12),
    forgetful=st.booleans(),
)
def test_late_corrections_end_where_the_right_deals_would_have_from_the_start(messages, forgetful):
    view = PriceView(CONFIG, Prices(PriceSeries.regular(0, 3600, [100, -20, 55])))
    late, ledger, stored = Accounts(CONFIG), Ledger(), {}
    for quarter, (name, version) in enumerate(messages):
        late.add(900 * quarter, 900 * (quarter + 1), ledger, view, quarter % 3 - 1, 0)
        stored |= {one.start_s: one for one in late.unsaved()[1]}
        if forgetful and quarter % 4 == 3:
            late = Accounts(CONFIG, late.revenue)
        changes = review([Position(name, (version,))], ledger.get)
        before = [stored[start_s] for start_s in late.touched_s(changes, float("inf")) & stored.keys()]
        stored |= {after.start_s: after.copy() for _, after in late.rebooked(changes, before)}
        ledger.record(change.after for change in changes)
        late.rebook(changes, before)
    right = Accounts(CONFIG)
    for quarter in range(12):
        right.add(900 * quarter, 900 * (quarter + 1), ledger, view, quarter % 3 - 1, 0)
    assert asdict(late.revenue) == approx(asdict(right.revenue), abs=1e-6)
    assert sum(one.revenue.net_eur for one in stored.values()) == approx(right.revenue.net_eur, abs=1e-6)


@pytest.mark.parametrize("hours", [1, 3, 5])
def test_an_fcr_price_is_for_the_deals_own_length(hours):
    assert settle([replace(award(Product.FCR, 5, hours), price=60)], [0], 0, 0).fcr_eur == approx(300 / hours)


@pytest.mark.parametrize("product", [Product.FCR, Product.AFRR_UP, Product.AFRR_DOWN])
def test_a_correction_downward_is_not_paid_for_time_in_which_nothing_was_held(product):
    bid, accounts = replace(award(product, 8), price=10), Accounts(CONFIG)
    view = PriceView(CONFIG, Prices(PriceSeries.regular(0, 3600, [0])))
    for start_s, share in ((0, 1.0), (300, 0.0), (600, 0.0)):
        accounts.add(start_s, start_s + 300, Ledger([bid]), view, 0, 0, paid_shares={product: share})
    accounts.rebook([Change(bid, replace(bid, awarded_mw=2))])
    assert (accounts.revenue.by_market[product], accounts.revenue.forfeited_eur) == approx((5 / 3, 10 / 3))


def test_time_that_was_taken_for_downtime_counts_as_watched_if_it_comes_by_after_all():
    accounts, view = Accounts(CONFIG), PriceView(CONFIG, Prices(PriceSeries.regular(0, 3600, [0])))
    ledger = Ledger([award(Product.FCR, 5)])
    accounts.add_downtime(0, 900, ledger, view)
    accounts.add(0, 600, ledger, view, 0, 0, states={Product.FCR: "held"})
    summary = accounts.summary(0, 900)
    assert (summary.down_s, summary.reserve_s[Product.FCR]) == (300, {"unknown": 300, "held": 600})
    assert accounts.revenue.fcr_eur == approx(80 / 6)


def books(*bids, **keys):
    config = make_config("paper", **keys)
    return Accounts(config), (
        Ledger(bids),
        PriceView(config, Prices(PriceSeries.regular(0, 3600, [100] * 9))),
    )


def test_a_tick_across_two_quarter_hours_is_shared_out_by_time():
    accounts, known = books(award(Product.AFRR_UP, 4), market__afrr__energy_premium_eur_mwh=20)
    up = Product.AFRR_UP
    facts = {"called_mwh": {up: -0.4}, "paid_shares": {up: 0.5}, "states": {up: "not_held"}}
    accounts.add(600, 1000, *known, 2.0, 3.0, **facts)
    accounts.add(1000, 1100, *known, None, 0.0, states={up: "unknown"}, paid_shares={up: 0})
    first, second = accounts.quarters.values()
    assert (first.net_mwh, first.discharged_mwh, first.called_mwh[up]) == approx((1.5, 2.25, -0.3))
    assert (second.seconds, second.unmetered_s, second.net_mwh) == approx((200, 100, 0.5))
    assert (second.services[up].paid_seconds, second.services[up].paid_mwh) == approx((100, 200 / 3600))
    revenue, day = accounts.revenue, accounts.summary(0, 86400)
    assert (revenue.afrr_energy_eur, revenue.unsettled_seconds) == approx((-40 + 8, 100))
    assert (day.seconds, day.reserve_s) == (500, {up: {"not_held": 400, "unknown": 100}})
    assert [accounts.summary(start_s, start_s + 900).seconds for start_s in (0, 900, 1800)] == [300, 200, 0]
    accounts.add_downtime(1100, 1900, *known)
    assert [accounts.summary(start_s, start_s + 900).down_s for start_s in (0, 900, 1800)] == [0, 700, 100]
    assert accounts.summary(0, 86400).reserve_s[up]["unknown"] == 900


@pytest.mark.parametrize(("power_mw", "eur"), [(2, 180), (-2, -220)])
def test_restoration_pays_the_spread_both_ways(power_mw, eur):
    revenue = settle([award(Product.INTRADAY, power_mw)], [100], power_mw / 2, power_mw / 2)
    assert (revenue.restoration_eur, revenue.restoration_mwh) == approx((eur, 2))


@pytest.mark.parametrize(
    ("fcr_mw", "flows_mwh", "net_mwh", "discharged_mwh"),
    [
        (0, (0.5, 1), [1, -0.5], [1, 0]),
        (0, (0.2, 0.6), [0.6, -0.2], [0.6, 0]),
        (0, (0.9, 2), [1.3, -0.2], [1.5, 0.5]),
        (2, (0.25, 1), [0.75, 0], [0.875, 0.125]),
        (2, (3, 0.5), [0, -0.5], [0.25, 0.25]),
    ],
)
def test_what_the_meter_counted_in_a_downtime_goes_toward_what_was_traded(
    fcr_mw, flows_mwh, net_mwh, discharged_mwh
):
    """1 MWh was sold in the first quarter hour, and 0.5 MWh bought in the second. A reserve takes the rest."""
    sold = replace(award(Product.DAY_AHEAD, 4), end_s=900)
    bought = replace(award(Product.DAY_AHEAD, -2), start_s=900, end_s=1800)
    accounts, known = books(sold, bought, award(Product.FCR, fcr_mw))
    accounts.add_downtime(0, 1800, *known)
    accounts.add_meter(0, 1800, *flows_mwh)
    quarters = accounts.quarters.values()
    assert [quarter.net_mwh for quarter in quarters] == approx(net_mwh)
    assert [quarter.discharged_mwh for quarter in quarters] == approx(discharged_mwh)
    assert [quarter.unmetered_s for quarter in quarters] == [0, 0]
    assert accounts.revenue.degradation_eur == approx(36.5 * flows_mwh[1])


def test_a_meter_tells_only_of_the_time_since_its_last_reading():
    accounts, known = books()
    accounts.add_downtime(900, 2700, *known)
    accounts.add_meter(1500, 2700, 0, 4)
    assert [(one.unmetered_s, one.net_mwh) for one in accounts.quarters.values()] == [(600, 1), (0, 3)]


def test_a_quarter_hour_stays_unsaved_if_it_changes_while_it_is_written():
    accounts, known = books()
    accounts.add(0, 1000, *known, 0.0, 0.0)
    mark, written = accounts.unsaved()
    accounts.add(1000, 1100, *known, 0.0, 0.0)
    assert ([quarter.seconds for quarter in written], accounts.summary(0, 1800).seconds) == ([900, 100], 1100)
    accounts.saved(mark)
    mark, written = accounts.unsaved()
    assert [(quarter.start_s, quarter.seconds) for quarter in written] == [(900, 200)]
    accounts.saved(mark)
    assert accounts.unsaved()[1] == []


def test_the_oldest_quarter_hour_leaves_the_memory_and_not_the_totals():
    accounts, known = books(award(Product.DAY_AHEAD, 4))
    accounts.add(0, 33 * 86400 + 900, *known, 0.0, 0.0)
    assert (min(accounts.quarters), len(accounts.quarters)) == (900, 33 * 96)
    assert accounts.revenue.day_ahead_eur == approx(400)


def test_a_deal_that_arrives_within_a_quarter_hour_counts_in_it():
    accounts, (ledger, view) = books()
    accounts.add(0, 300, ledger, view, 0.0, 0.0)
    ledger.record([award(Product.DAY_AHEAD, 4)])
    accounts.add(300, 900, ledger, view, 1.0, 1.0)
    assert (accounts.revenue.day_ahead_eur, accounts.revenue.discharged_mwh) == approx((100, 1))
    assert accounts.summary(0, 900).revenue.discharged_mwh == approx(1)


@pytest.mark.parametrize(("shadow", "start_s"), [(False, 0), (True, 900)])
def test_a_shadow_run_and_a_live_one_keep_their_own_accounts(shadow, start_s):
    accounts = Accounts(make_config(control__shadow=shadow), quarters=[Quarter(0), Quarter(900, shadow=True)])
    assert list(accounts.quarters) == [start_s]
