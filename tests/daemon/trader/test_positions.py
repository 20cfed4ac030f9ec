"""The trader's own deals, corrections, and what is published for a trader who does the bidding."""

import csv
import json
from dataclasses import replace

from pytest import approx

from controller.market import accounts, ledger
from controller.market.calendar import Product
from controller.times import iso
from tests.daemon.rig import FCR_DUE_S, SLOW, START_S, full_disk, open_site, position, sold

MINUTES = SLOW | {"market__intraday__enabled": False}


async def test_positions_are_delivered_booked_and_kept(tmp_path):
    async with open_site(tmp_path, bids=[]) as site:
        deals = [position("F", "fcr", 4, hours=4, price=360), position("E", "intraday", 2, price=90)]
        assert (await site.send(*deals, token=None))[0] == 401
        status, answer = await site.send(*deals)
        assert (status, [row["id"] for row in answer["changed"]], answer["warnings"]) == (200, ["F", "E"], [])
        await site.start()
        assert await site.send(*deals) == (200, {"changed": [], "warnings": []})
        await site.all_well()
        before = (await site.get("api/status"))["revenue"]
        for _ in range(10):
            await site.tick()
        status = await site.get("api/status")
        earned = [status["revenue"][line] - before[line] for line in ("fcr_eur", "intraday_eur")]
        assert earned == approx([1, 0.5])
        assert status["today"]["revenue"] == status["month"]["revenue"] == approx(status["revenue"])
        assert [row["id"] for row in (await site.get("api/positions"))["positions"]] == ["E", "F"]


async def test_a_position_that_cannot_be_delivered_is_taken_with_a_warning_and_an_alarm(tmp_path):
    async with open_site(tmp_path, bids=[]) as site:
        await site.tick()
        too_long = position("big", "day_ahead", 10, START_S + 7200, hours=2)
        status, answer = await site.send(too_long)
        assert (status, len(answer["changed"])) == (200, 1)
        assert "'big' cannot be delivered" in answer["warnings"][0]
        await site.tick()
        assert site.alarms == {"undeliverable"}

        inbox = site.state_dir / "inbox"
        with (inbox / "mend.csv").open("w") as stream:
            rows = [
                too_long | {"size_mw": 1, "correction": True},
                position("far", "fcr", 11, START_S + 9 * 86400),
            ]
            writer = csv.DictWriter(stream, list(rows[0]))
            writer.writeheader()
            writer.writerows(rows)
        await site.until(lambda: (inbox / "taken/mend.csv").exists(), 2, within=3)
        assert (inbox / "taken/mend.csv.txt").read_text().startswith("'far' cannot be delivered")
        assert "'big'" not in site.daemon.alarms["undeliverable"].text


async def test_a_fill_that_is_reported_after_delivery_is_booked_and_so_is_its_correction(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(ledger, "KEEP_DEALS", 1)
    monkeypatch.setattr(accounts, "KEEP_QUARTERS", 2)
    bids = [replace(sold(START_S + 900 * step)[1], awarded_mw=None) for step in range(1, 4)]
    async with open_site(tmp_path, bids=bids, **MINUTES) as site:
        await site.until(lambda: site.clock.now_s > START_S + 7200, 100)
        trading, first = site.core.trading, {"id": bids[0].id}
        assert bids[0].id not in trading.ledger.bids
        assert bids[0].start_s not in trading.accounts.quarters
        before = trading.accounts.revenue

        with full_disk():
            assert (await site.award(first, 2, price=999))[0] == 503
        assert (await site.award(first, 2, price=80))[0] == 200
        after = trading.accounts.revenue
        assert (after.day_ahead_eur, before.unsettled_seconds - after.unsettled_seconds) == approx((40, 900))

        assert (await site.award(first, 0.5, price=80, correction=True))[0] == 200
        await site.start(**MINUTES)
        after, spot = (
            site.core.trading.accounts.revenue,
            trading.prices.cleared(Product.DAY_AHEAD, START_S + 900),
        )
        assert after.day_ahead_eur == approx(10)
        assert after.imbalance_eur - before.imbalance_eur == approx(0.7 * spot * 1.5 / 4, abs=0.1)


async def test_a_deal_from_before_the_accounts_began_is_said_not_to_be_booked(tmp_path):
    async with open_site(tmp_path, bids=[]) as site:
        await site.tick()
        _, answer = await site.send(position("old", "day_ahead", 1, START_S - 86400))
        assert "not booked" in answer["warnings"][0]


async def test_with_bidding_off_the_trader_gets_what_is_safe_to_sell_and_the_site_still_restores(tmp_path):
    async with open_site(tmp_path, bids=[], now_s=FCR_DUE_S, market__bidding=False) as site:
        site.plant.true_soc = 0.15
        await site.send(position("F", "fcr", 5, FCR_DUE_S + 3600, hours=4))
        await site.tick()
        assert (await site.pending(), len(await site.pending("intraday"))) == ([], 1)
        await site.tick(300)
        headroom = await site.get("api/headroom")
        blocks = [(block["sold_mw"], block["safe_mw"]) for block in headroom["blocks"]]
        assert (blocks[0][0], blocks[0][1] <= 3, blocks[2:]) == (5, True, [(0, 8)] * 8)
        assert headroom["quarters"][-1]["end"] == "2024-06-02T22:00:00Z"
        assert max(quarter["safe_sell_mw"] for quarter in headroom["quarters"][:12]) < 0.5
        in_file = json.loads((site.state_dir / "outbox/headroom/latest.json").read_text())
        assert (in_file["blocks"], in_file["next_visit"]) == (headroom["blocks"], None)

        site.emulator.inject("exception_reply")
        await site.tick_at(FCR_DUE_S + 6 * 3600)
        assert (await site.get("api/headroom"))["known"] is False
        assert "gate_missed" not in site.alarms


async def test_afrr_that_is_awarded_obliges_an_energy_bid_in_each_quarter_hour(tmp_path):
    pending = replace(sold(START_S + 4 * 3600)[0], product=Product.AFRR_UP, awarded_mw=None, limit_price=9)
    async with open_site(tmp_path, bids=[pending]) as site:
        file = site.state_dir / "outbox/afrr_energy/2024-06-01.csv"
        await site.tick()
        assert ((await site.get("api/bids"))["energy_bids"], file.exists()) == ([], False)
        assert (await site.pending("afrr_up"))[0]["price_unit"] == "EUR/MW/h"
        await site.award({"id": pending.id}, 3)
        await site.send(position("D", "afrr_down", 1, pending.start_s, price=4))
        await site.tick()
        bids = (await site.get("api/bids"))["energy_bids"]
        assert [(bid["side"], bid["size_mw"]) for bid in bids[:3]] == [("sell", 3), ("buy", 1), ("sell", 3)]
        assert (len(bids), bids[0]["gate"]) == (17, iso(pending.start_s - 25 * 60))
        assert [row["id"] for row in csv.DictReader(file.read_text().splitlines())] == [
            bid["id"] for bid in bids
        ]
        assert {row["synthetic_prices"] for row in csv.DictReader(file.read_text().splitlines())} == {"true"}
        _, answer = await site.award({"id": pending.id}, 3, price=12.5)
        assert "aFRR pays as bid, and the bid was 9;" in answer["warnings"][0]
        assert "warnings" not in (await site.award({"id": pending.id}, 3, price=9, correction=True))[1]
        await site.award({"id": pending.id}, 0, correction=True)
        await site.tick()
        assert len(file.read_text().splitlines()) == 2


async def test_what_the_stand_in_decides_is_stored(tmp_path):
    lost = replace(sold(START_S + 4 * 3600)[0], product=Product.AFRR_UP, awarded_mw=None, limit_price=1e6)
    async with open_site(tmp_path, bids=[lost], market__awards="accept", market__bidding=False) as site:
        await site.tick()
        await site.start()
        assert site.core.trading.ledger.bids[lost.id].status == "rejected"
