"""The routes, their guards, and the metrics as Prometheus takes them."""

import asyncio
import io
import re
import subprocess
import time
from itertools import chain

import pytest

from controller.config.service import HttpConfig
from controller.daemon.web.routes import read_token
from controller.daemon.web.status import METRICS
from controller.errors import InputError, RunError
from controller.market.calendar import Product
from controller.market.ledger import Bid
from tests.daemon.rig import LONG_TICKS, START_S, TOKEN, before_the_gate, open_site, parse_metrics, sold
from tests.support import ROOT, debian_tool, make_config


async def test_awards_need_the_token_and_are_off_without_one(tmp_path):
    async with before_the_gate(tmp_path) as site:
        await site.tick()
        bids = await site.pending()
        message = {"id": bids[0]["id"], "awarded_mw": 0}
        for token in (None, "wrong", TOKEN[:-1], TOKEN + "é"):
            assert (await site.post(token, json=message))[0] == 401
        status, answer = await site.post(data=io.BytesIO(b" " * (2**20 + 1)))
        assert (status, answer) == (413, {"error": "the body is over the limit of 1 MiB"})
        await site.start(token=None)
        status, answer = await site.post(json=message)
        assert status == 403
        assert "http.token_file" in answer["error"]
        assert await site.pending() == bids


def test_the_token_comes_from_a_file_or_a_credential(tmp_path, monkeypatch):
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
    assert read_token(HttpConfig()) is None
    (tmp_path / "http-token").write_text(f"{TOKEN}\r\n")
    assert read_token(HttpConfig()) == TOKEN
    (tmp_path / "short").write_text("secret")
    with pytest.raises(InputError, match="16 to 512 characters"):
        read_token(HttpConfig(token_file=tmp_path / "short"))
    with pytest.raises(InputError, match="no such file") as refusal:
        read_token(HttpConfig(token_file=tmp_path / TOKEN))
    assert TOKEN not in str(refusal.value)


@pytest.mark.parametrize("listen", ["9310", ":9310", "host", "host:99999", "http://host:1", "::1:9310"])
def test_a_bad_address_is_refused(listen):
    with pytest.raises(InputError, match="HOST:PORT"):
        make_config(http__listen=listen)


async def test_a_port_in_use_is_named_and_the_device_is_left_alone(tmp_path):
    async with open_site(tmp_path) as site:
        with pytest.raises(RunError, match=r"address already in use; set http\.listen"):
            await site.start(http__listen=f"127.0.0.1:{site.emulator.modbus_port}")
        assert site.emulator.writes == 0


async def test_every_route_answers_before_the_first_reading_and_refuses_in_json(tmp_path):
    async with open_site(tmp_path) as site:
        status = await site.get("api/status")
        assert (status["mode"], status["soc"]["reported"], status["fcr"]["reported"]["short"]) == (
            "offline",
            None,
            None,
        )
        assert (await site.get("api/plan"))["plan"] is None
        assert (await site.get("api/history"))["samples"]["time"] == []
        assert "soc_reported_ratio" not in await site.metrics()
        for path, code in [
            ("nothing", 404),
            ("api/awards", 405),
            ("api/history?hours=nan", 400),
            ("api/bids?status=x", 400),
        ]:
            async with site.http.get(site.daemon.url + path) as response:
                assert (response.status, list(await response.json())) == (code, ["error"])


def names_in(tree):
    if isinstance(tree, dict):
        return {*tree, *chain(*map(names_in, tree.values()))}
    return set(chain(*map(names_in, tree))) if isinstance(tree, list) else set()


async def test_a_recalibration_is_audited_and_every_metric_and_field_is_in_order(tmp_path):
    terms = {"limit_price": 0, "gate_s": 0, "results_s": 0, "power_mw": -6, "awarded_mw": -6}
    charge = Bid(product=Product.DAY_AHEAD, start_s=START_S, end_s=START_S + 3600, **terms)
    keys = {"market__intraday__enabled": False, "control__tick_seconds": 75, "device__revert_seconds": 300}
    async with open_site(tmp_path, bids=[charge], device=LONG_TICKS, **keys) as site:
        site.plant.error = 0.08
        await site.until(lambda: site.core.learning.estimator.state.last_recalibration, 75)
        await site.start(device=LONG_TICKS, **keys)
        await site.tick()
        text = await site.get("metrics")
        answers = [
            await site.get(f"api/{name}") for name in ("status", "plan", "bids", "history", "headroom")
        ]

    metrics = parse_metrics(text)
    assert metrics["recalibration_error_ratio"] == pytest.approx(0.08, abs=0.005)
    assert (metrics["recalibration_covered"], metrics["recalibration_margin_ratio"]) == (0, 0.05)
    assert metrics["recalibrations_total{exceeded}"] == metrics["alarm{margin_exceeded}"] == 1
    assert answers[3]["recalibrations"] == [answers[0]["recalibration"]["last"]]

    # These need what this site lacks: a policy that plans visits, aFRR, a cycle budget, both ends, or cell values.
    optional = "recalibration_next|afrr_|fcr_reserve_mode|period_cycles_budget|usable_|round_trip|idle_|taper|cell_|soh"
    missing = [metric.name for metric in chain(*METRICS.values()) if f"truesoc_{metric.name} " not in text]
    assert [name for name in missing if not re.match(optional, name)] == []
    lint = await asyncio.to_thread(
        subprocess.run,
        [debian_tool("promtool"), "check", "metrics"],
        input=text,
        capture_output=True,
        text=True,
    )
    assert (lint.returncode, lint.stdout + lint.stderr) == (0, "")
    manual = set(
        re.findall(r"\w+", "".join((ROOT / f"docs/{page}.md").read_text() for page in ("api", "statement")))
    )
    assert names_in(answers) - manual == set()


async def test_the_two_views_of_compliance_differ_by_the_margin(tmp_path):
    async with open_site(tmp_path, bids=sold()[:1]) as site:
        site.plant.true_soc = 0.13
        await site.tick()
        for _ in range(11):
            await site.tick()
        metrics = await site.metrics()
    # 4 MW for a quarter of an hour take 1 / 0.95 MWh, of 10.
    distance = metrics["soc_reported_ratio"] - 0.1 / 0.95
    assert metrics["fcr_reported_distance_ratio"] == pytest.approx(distance)
    assert metrics["fcr_worst_case_distance_ratio"] == pytest.approx(distance - 0.05)
    assert metrics["fcr_worst_case_missing_joules"] == pytest.approx((0.05 - distance) * 10 * 3.6e9)
    assert (
        metrics["fcr_worst_case_shortfall_seconds_total"] - metrics["fcr_reported_shortfall_seconds_total"]
        == 11
    )


async def test_when_the_tick_stops_health_fails_and_readings_disappear(tmp_path, monkeypatch):
    async with open_site(tmp_path) as site:
        await site.all_well()
        async with site.http.get(site.daemon.url + "healthz") as response:
            assert response.status == 200
        monkeypatch.setattr(site.daemon, "_ticked_at", time.monotonic() - 1000)
        async with site.http.get(site.daemon.url + "healthz") as response:
            assert response.status == 503
        metrics = await site.metrics()
        assert metrics["device_up"] == 0
        assert not metrics.keys() & {"soc_reported_ratio", "power_watts", "setpoint_watts"}
