"""Bids out and awards in, over HTTP and through the folders; and shadow mode."""

import asyncio
import csv
import io
import json

import pytest

from tests.daemon.rig import FCR_DUE_S, before_the_gate, both_protocols, full_disk, open_site
from tests.support import at

MIDNIGHT_S = at("2024-06-02T00:00+02:00")


async def test_bids_are_published_alike_in_the_api_and_both_files(tmp_path):
    async with open_site(tmp_path, bids=[], now_s=FCR_DUE_S - 2) as site:
        await site.tick()
        assert (await site.pending(), site.files()) == ([], [])
        await site.tick()
        bids = await site.pending()
        assert (len(bids), bids[0]["id"], bids[0]["gate"]) == (
            6,
            "fcr-20240601T2200Z",
            "2024-06-01T06:00:00Z",
        )
        in_json = json.loads((site.state_dir / "outbox/fcr-2024-06-02.json").read_text())["bids"]
        in_csv = csv.DictReader(io.StringIO((site.state_dir / "outbox/fcr-2024-06-02.csv").read_text()))
        for bid, as_json, as_csv in zip(bids, in_json, in_csv, strict=True):
            assert (as_json.pop("synthetic_prices"), as_csv.pop("synthetic_prices")) == (True, "true")
            assert as_json.items() < bid.items()
            assert as_csv == {name: str(value) for name, value in as_json.items()}


async def test_full_partial_and_rejected_awards_are_planned_for_and_delivered(tmp_path):
    async with before_the_gate(tmp_path, market__intraday__enabled=False) as site:
        await site.tick()
        bids = await site.pending()
        sizes_mw = [bids[0]["size_mw"], 1, 0]
        message = [{"id": bid["id"], "awarded_mw": mw} for bid, mw in zip(bids, sizes_mw, strict=False)]
        status, answer = await site.post(json=message)
        assert (status, [bid["status"] for bid in answer["changed"]]) == (
            200,
            ["awarded", "partial", "rejected"],
        )
        assert await site.post(json=message) == (200, {"changed": []})
        await site.tick()
        assert (await site.metrics())["plans_total{ok}"] == 2
        # The fourth has no result, and so counts as awarded.
        for block, size_mw in enumerate([*sizes_mw, bids[3]["size_mw"]]):
            site.plant.droop_on = site.emulator.inverter.droop_on = False
            await site.tick_at(MIDNIGHT_S + block * 4 * 3600)
            assert site.plant.reserve_mw == size_mw
        assert "award_missing" in site.alarms


async def test_an_award_that_cannot_be_true_refuses_its_whole_message(tmp_path):
    async with before_the_gate(tmp_path) as site:
        await site.tick()
        first, second, *_ = await site.pending()
        await site.award(first, 2)
        before = (await site.get("api/bids"))["bids"]
        for bid_id, size_mw, why in [
            ("fcr-19990101T0000Z", 1, "not a bid of ours"),
            (second["id"], 99, "more than"),
            (first["id"], 1, "conflicts"),
            (first["id"], -2, "negative"),
        ]:
            message = [{"id": second["id"], "awarded_mw": 1}, {"id": bid_id, "awarded_mw": size_mw}]
            status, answer = await site.post(json=message)
            assert status == 422
            assert why in answer["error"]
        await site.tick()
        metrics = await site.metrics()
        assert (metrics["awards_refused_total"], metrics["alarm{award_refused}"]) == (4, 1)
        assert site.daemon.alarms["award_refused"].text.startswith("HTTP: ")
        await site.start()
        assert (await site.get("api/bids"))["bids"] == before


async def test_of_conflicting_awards_at_the_same_time_exactly_one_wins(tmp_path):
    async with before_the_gate(tmp_path) as site:
        await site.tick()
        bid = (await site.pending())[0]
        statuses = [status for status, _ in await asyncio.gather(*(site.award(bid, mw) for mw in range(4)))]
        assert sorted(statuses) == [200, 422, 422, 422]
        await site.start()
        assert site.core.trading.ledger.bids[bid["id"]].awarded_mw == statuses.index(200)


async def test_an_award_during_a_solve_keeps_that_plan_from_bidding(tmp_path):
    async with before_the_gate(tmp_path) as site:
        await site.tick()
        bid, solver = (await site.pending())[0], site.daemon.planning.solver
        solve = solver.plan

        async def overtaken(problem):
            solver.plan = solve
            await site.award(bid, 0)
            # Another reason to plan again must not hide the first.
            site.clock.now_s += 120
            await site.daemon.observe()
            return await solve(problem)

        solver.plan = overtaken
        await site.tick(4 * 3600)
        assert await site.pending("day_ahead") == []
        await site.tick()
        assert await site.pending("day_ahead")


async def test_intraday_orders_go_the_same_way(tmp_path):
    async with open_site(tmp_path) as site:
        site.plant.true_soc = 0.2
        await site.tick()
        order = (await site.pending("intraday"))[0]
        assert (order["side"], site.files("intraday-*")[0]) == ("buy", f"{order['id']}.csv")
        assert (await site.award(order, 0.1))[0] == 200
        await site.tick_at(at(order["start"]))
        await site.tick()
        assert site.plant.setpoint_mw == -0.1


async def test_the_inbox_takes_a_file_refuses_one_and_leaves_the_rest(tmp_path):
    async with before_the_gate(tmp_path) as site:
        await site.tick()
        first, second, *_ = await site.pending()
        inbox = site.state_dir / "inbox"
        (inbox / "a.csv").write_text(f"id;awarded_mw;price\n{first['id']};1")
        (inbox / "b.json").write_text(json.dumps({"id": second["id"], "awarded_mw": 99}))
        (inbox / "c.csv.part").write_text("id,awarded_mw\n")
        (inbox / "folder.csv").mkdir()
        await site.tick(2)
        with (inbox / "a.csv").open("a") as stream:
            stream.write(",5;61,25\n")  # It was still being written.
        await site.tick(2)
        assert "more than" in (inbox / "refused/b.json.txt").read_text()
        assert site.alarms == {"award_refused"}
        with full_disk():
            await site.tick(2)
            assert (inbox / "a.csv").exists()
        await site.tick(2)
        bid = site.core.trading.ledger.bids[first["id"]]
        assert (bid.awarded_mw, bid.price) == (1.5, 61.25)

        (inbox / "a.csv").write_bytes((inbox / "taken/a.csv").read_bytes())
        await site.until(lambda: (inbox / "taken/a-2.csv").exists(), 2, within=2)
        assert {file.name for file in inbox.iterdir()} == {"taken", "refused", "c.csv.part", "folder.csv"}


@both_protocols
async def test_shadow_mode_plans_and_exports_and_never_writes(tmp_path, protocol):
    async with open_site(tmp_path, protocol, control__shadow=True) as site:
        await site.tick()
        metrics = await site.metrics()
        assert (metrics["shadow"], metrics["setpoint_watts"], metrics["plans_total{ok}"]) == (1, 2e6, 1)
        site.emulator.inject("exception_reply", for_seconds=2)
        for _ in range(5):
            await site.tick(5)
        assert site.alarms == {"reserve_at_risk"}
        assert "shadow mode writes nothing" in site.daemon.alarms["reserve_at_risk"].text
        assert (await site.get("api/status"))["fcr"]["state"] == "not_held"
        await site.stop()
        assert (site.emulator.writes, site.power_mw) == (0, 0)


@pytest.mark.parametrize("awards", ["accept", "external"])
async def test_shadow_bids_reach_no_trader_and_never_become_commitments(tmp_path, awards):
    async with open_site(tmp_path, control__shadow=True, market__awards=awards) as site:
        await site.tick_at(FCR_DUE_S)
        await site.tick(60)
        await site.start(control__shadow=True, market__awards=awards)
        await site.tick_at(FCR_DUE_S + 3 * 3600 + 60)
        shown = (await site.get("api/bids?status=shadow"))["bids"]
        assert shown
        assert all(bid["shadow"] for bid in shown)
        assert (await site.pending(), site.files("*")) == ([], [])
        assert "award_missing" not in site.alarms
        assert site.core.trading.accounts.revenue.forfeited_eur > 0

        for _ in range(2):
            await site.start()
            await site.tick()
            assert site.core.trading.ledger.bids.keys() == {"fcr-20240601T0200Z", "day_ahead-20240601T0200Z"}
            assert (site.core.trading.accounts.revenue.fcr_eur, site.alarms) == (0, set())


async def test_a_gate_that_is_still_open_is_bid_for_real_when_shadow_mode_ends(tmp_path):
    async with before_the_gate(tmp_path, control__shadow=True) as site:
        await site.tick()
        for _ in range(2):
            await site.start()
            await site.tick()
            assert (len(await site.pending()), len(site.files())) == (6, 2)
