"""`truesoc sweep`: its ranges, its verdict, its results file, its cluster and its page."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import closing
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.backtest.report import sweep_page
from controller.backtest.run import run_backtest
from controller.backtest.scenario import Scenario
from controller.backtest.sweep import cluster
from controller.backtest.sweep.executor import run_all
from controller.backtest.sweep.fingerprint import code_digest, fingerprint
from controller.backtest.sweep.grid import Sweep, parse_values, scenarios_of, tunings_of
from controller.backtest.sweep.results import HEADER, Results
from controller.backtest.tables import tradeoffs
from controller.cli import app
from controller.errors import InputError, RunError
from tests.pages.browser import fits_a_phone, opened, series
from tests.pages.runs import made_up_run
from tests.support import free_port, make_config

TUNINGS = tunings_of(["fixed", "calibrated"], {"margin.fixed": [0, 0.1], "margin.risk": [0.01]})


@pytest.fixture(autouse=True)
def fresh_digest():
    """The source may have been edited since an earlier test, and a new process would see that."""
    code_digest.cache_clear()


def made_up_sweep(compliance):
    """The calibrated tuning reaches 99 % on average, but not on its second seed."""
    outcomes = [[(9e5, 0.9), (6e5, 0.001), (8e5, 0.0)], [(9.2e5, 0.8), (6.2e5, 0.001), (8.4e5, 0.016)]]
    runs = [
        made_up_run(
            tuning.policy, seed=seed, net_revenue_eur=euros, shortfall_share=short, shortfall_mwh=1500 * short
        )
        for seed, row in enumerate(outcomes)
        for tuning, (euros, short) in zip(TUNINGS, row, strict=True)
    ]
    return Sweep(TUNINGS, runs, compliance)


def test_ranges_hit_their_last_value():
    assert parse_values("--fixed", "0:0.18:0.03") == [0, 0.03, 0.06, 0.09, 0.12, 0.15, 0.18]
    assert parse_values("--w-bar", "8e-5:18e-5:2e-5") == [8e-5, 1e-4, 1.2e-4, 1.4e-4, 1.6e-4, 1.8e-4]
    assert parse_values("--risk", "0.2, 0.01,0.01:0.025:0.01") == [0.01, 0.02, 0.2]


@pytest.mark.parametrize(
    "text", ["", "a", "0:1", "0:1:0", "0:1:1e-9", "nan", "inf", "0:inf:1", "1,,2", "0:1:1:1"]
)
def test_a_bad_range_is_refused(text):
    with pytest.raises(InputError, match=r"--fixed .*write a list"):
        parse_values("--fixed", text)


def test_each_seed_gets_what_a_backtest_with_that_seed_gets():
    scenarios = scenarios_of(Scenario.of(make_config(), None, 5), TUNINGS, [0, 1])
    alone = Scenario.of(make_config(seed=1, margin__policy="fixed", margin__fixed=0.1), None, 5)
    keys = [fingerprint(scenario) for scenario in scenarios]
    assert len(set(keys)) == 6
    assert keys[4] == fingerprint(alone)


@pytest.mark.parametrize(
    ("compliance", "verdict"),
    [
        (0.984, "calibrated with margin.risk=0.01, at 820,000 EUR"),
        (0.99, "fixed with margin.fixed=0.1, at 610,000 EUR"),
        (1, "No tuning reaches 100 % compliance on every seed. Closest is fixed with margin.fixed=0.1"),
    ],
)
def test_the_best_tuning_is_compliant_on_every_seed(compliance, verdict):
    sweep = made_up_sweep(compliance)
    assert verdict in sweep.verdict
    assert (sweep.as_json()["best"] is None) == (compliance == 1)
    assert max(map(len, tradeoffs(sweep).as_text().splitlines())) <= 80


def test_a_changed_config_period_price_or_recording_changes_the_key(tmp_path):
    prices, frequency = tmp_path / "p.csv", tmp_path / "f.csv"

    def key(price=3, hertz="50.01", start="2024-06-01", hours=1, **keys):
        prices.write_text(
            f"time,price\n2024-05-31T22:00Z,1\n2024-05-31T23:00Z,2\n2024-06-01T00:00Z,{price}\n"
        )
        frequency.write_text(f"time,frequency_hz\n2024-05-31T22:00:00Z,{hertz}\n")
        config = make_config(
            prices__source="file", prices__file=prices, emulator__frequency_file=frequency, **keys
        )
        return fingerprint(Scenario.of(config, start, hours))

    assert key() == key() == key(http__listen="127.0.0.1:1")
    others = [key(price=4), key(hertz="50.015"), key(start="2024-06-01T01:00"), key(hours=2), key(seed=1)]
    assert len({key(), key(battery__power_mw=5), *others}) == 7


@given(st.data())
def test_a_results_file_cut_anywhere_keeps_its_whole_runs_and_takes_more(tmp_path_factory, data):
    file, runs = tmp_path_factory.mktemp("results") / "r", {key: made_up_run(seed=ord(key)) for key in "abc"}
    lines = [json.dumps({"key": key, "run": runs[key].as_json()}).encode() for key in "ab"]
    whole = HEADER + b"\n".join(lines) + b"\n"
    edges = st.sampled_from([len(HEADER) - 1, len(HEADER), len(whole) - 2, len(whole) - 1])
    left = whole[: data.draw(st.integers(0, len(whole)) | edges)]
    file.write_bytes(left)
    with closing(Results(file)) as results:
        results.add("c", runs["c"])
    with closing(Results(file)) as results:
        kept = [runs[key] if line in left else None for key, line in zip("ab", lines, strict=True)]
        assert [results.get(key) for key in "abc"] == [*kept, runs["c"]]


def test_a_results_file_that_is_newer_or_in_use_is_left_alone(tmp_path):
    file = tmp_path / "r"
    with closing(Results(file)), pytest.raises(InputError, match="another sweep"):
        Results(file)
    newer = HEADER.replace(b"1", b"2") + b"torn"
    file.write_bytes(newer)
    with pytest.raises(InputError, match="format version 2"):
        Results(file)
    assert file.read_bytes() == newer


def test_an_interrupted_sweep_goes_on_where_it_stopped(tmp_path, monkeypatch, capsys):
    args = ["sweep", "--preset=paper", "--hours=6", "--policy=fixed", "--fixed=0,0.1", "--jobs=1", "--json"]
    file = tmp_path / "sweep.jsonl"
    # So many seeds that it cannot finish first.
    command = [sys.executable, "-m", "controller", *args, "--seeds=100"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True, process_group=0) as first:
        deadline = time.monotonic() + 90
        while time.monotonic() < deadline and not (file.exists() and file.read_text().count("\n") > 2):
            time.sleep(0.01)
        os.killpg(first.pid, signal.SIGINT)
        assert "of 200 runs are in sweep.jsonl" in first.communicate(timeout=90)[1]
    assert first.returncode == 130
    kept = [json.loads(line)["run"] for line in file.read_text().splitlines()[1:]]
    assert len(kept) >= 2

    monkeypatch.chdir(tmp_path)
    seeds = len(kept) // 2 + 1
    app([*args, f"--seeds={seeds}"], standalone_mode=False)
    found = json.loads(capsys.readouterr().out)
    # A run made again would have other timings.
    assert all(run.items() >= stored.items() for run, stored in zip(found["runs"], kept, strict=False))
    assert len(found["runs"]) == 2 * seeds == file.read_text().count("\n") - 1
    assert [(run["seed"], run["value"]) for run in found["runs"][:3]] == [(0, 0), (0, 0.1), (1, 0)]
    assert found["best"]["value"] == 0.1
    page = (tmp_path / "sweep.html").read_text()
    assert page.index("too short to show drift") < page.index("Best for 99 %")
    assert "too short to show drift" in found["warning"]


def test_a_cluster_gives_the_same_runs_and_tells_what_is_wrong_with_it(monkeypatch, tmp_path):
    from distributed import LocalCluster

    scenario = Scenario.of(make_config("paper", margin__policy="fixed"), None, 3)
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, **loopback) as local,
        closing(cluster.Cluster(local.scheduler_address)) as executor,
    ):
        runs = dict(run_all(executor, [scenario, replace(scenario, hours=2)], lambda _: None))
        assert runs[0].net_revenue_eur == run_backtest(scenario).net_revenue_eur
        assert (runs[1].hours, executor.hours_done()) == (2, 5)

        # The plug-in travels with the run, but a module beside it has to be on the worker.
        (tmp_path / "sibling.py").write_text("")
        (tmp_path / "own.py").write_text(
            "import sibling\nfrom sim.battery.pack import Pack, PackSpec\n"
            "def make(*args): return Pack(PackSpec(), *args)"
        )
        plugged = Scenario.of(scenario.config, None, 1, f"{tmp_path}/own.py:make")
        (tmp_path / "own.py").unlink()
        assert dict(run_all(executor, [plugged], lambda _: None))[0].plant == "own.py:make"
        (tmp_path / "sibling.py").write_text("CHANGED = True")
        with pytest.raises(RunError, match=r"lacks .*sibling.py, or has another"):
            list(run_all(executor, [plugged], lambda _: None))

        monkeypatch.setattr(cluster, "code_digest", lambda: "another")
        with pytest.raises(RunError, match="another version"):
            list(run_all(executor, [scenario], lambda _: None))

        local.scale(0)
        local.sync(local._correct_state)
        monkeypatch.setattr(cluster, "NO_WORKER_S", 0)
        with pytest.raises(RunError, match="has had no worker"):
            list(run_all(executor, [scenario], lambda _: None))


def test_a_cluster_that_is_not_there_is_one_message(monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_S", 0.2)
    with pytest.raises(RunError, match="no Dask scheduler answers"):
        cluster.Cluster(f"tcp://127.0.0.1:{free_port()}")
    with pytest.raises(InputError, match="write it as tcp://HOST:8786"):
        cluster.Cluster("tcp://127.0.0.1:port")
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match="needs Dask"):
        cluster.Cluster("tcp://127.0.0.1:1")


async def test_the_page_has_both_trade_offs_with_their_spread(tmp_path):
    file = tmp_path / "sweep.html"
    file.write_text(sweep_page(made_up_sweep(0.99)), encoding="utf-8")
    async with opened(file.as_uri()) as (page, _):
        assert "margin.fixed=0.1" in await page.inner_text(".verdict")
        compliance = await series(page, "Revenue against compliance")
        assert compliance["calibrated"] == [pytest.approx((99.2, 820))]
        assert compliance["best"] == [pytest.approx((99.9, 610))]
        assert (await series(page, "Revenue against shortfall energy"))["calibrated"] == [(12, 820)]
        whiskers = await page.locator(".plot").first.evaluate("plot => plot.data[1].error_y")
        assert whiskers["array"] == whiskers["arrayminus"] == [20]
        await fits_a_phone(page)
