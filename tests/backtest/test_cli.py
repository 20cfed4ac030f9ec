"""`truesoc backtest`, as a user runs it."""

import json
import os
import re
import signal
import subprocess
import sys
import time
from contextlib import closing, contextmanager
from dataclasses import fields

import psutil
import pytest

from controller.backtest.result import Run
from controller.backtest.run import run_backtest
from controller.backtest.scenario import Scenario
from controller.backtest.sweep.executor import run_all
from controller.backtest.sweep.pool import ProcessPool
from controller.cli import app
from controller.config.margin import POLICIES
from controller.errors import InputError, RunError
from tests.support import ROOT, make_config, truesoc


def untimed(run):
    return {name: value for name, value in run.items() if not name.startswith("plan_seconds")}


def wait_for(condition):
    deadline = time.monotonic() + 90
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return found


def test_all_policies_give_what_they_give_alone_and_a_report(tmp_path):
    args = ("--preset", "paper", "--start", "2024-03-01", "--hours", 4, "--seed", 3, "--policy", "all")
    done = truesoc("backtest", *args, "--json", "--report", "r.html", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    runs = json.loads(done.stdout)["runs"]
    assert [run["policy"] for run in runs] == list(POLICIES)
    alone = run_backtest(Scenario.of(make_config("paper", seed=3, margin__policy="fixed"), "2024-03-01", 4))
    assert untimed(runs[1]) == untimed(alone.as_json())
    assert re.fullmatch(r"Backtest .* 20/20 h .*\nwrote r.html\n", done.stderr)
    page = (tmp_path / "r.html").read_text()
    data = json.loads(re.search(r'id="data">(.*?)</script>', page)[1])
    assert data["runs"] == runs
    assert [len(trace["true_soc"]) for trace in data["traces"]] == [5] * 5


def test_the_table_shows_the_configs_policy_and_labels_what_is_not_real(tmp_path):
    (tmp_path / "site.toml").write_text('[margin]\npolicy = "fixed"\n')
    done = truesoc("backtest", "-c", "site.toml", "--hours", 1, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert re.search(r"^ +fixed$", done.stdout, re.MULTILINE)
    assert re.search(r"^Discharge margin, % +16.00$", done.stdout, re.MULTILINE)
    assert "Prices are synthetic" in done.stdout
    assert "An approximation" in done.stdout
    assert [file.name for file in tmp_path.iterdir()] == ["site.toml"]


@pytest.mark.parametrize(
    ("args", "message"),
    [
        ("backtest --policy best", "choose from none, fixed"),
        ("backtest --hours 0", "--hours must be"),
        ("backtest --jobs 0", "--jobs must be"),
        ("backtest --prices p.csv --start 2024-06-01 --hours 9", "missing from 2024-06-01T02:00:00Z"),
        ("backtest --frequency f.csv --hours 2", "f.csv has no frequency"),
        ("backtest --report absent/r.html", "No such file"),
        ("backtest --report p.csv/r.html", "Not a directory"),
        ("backtest --report .", "not a regular file"),
        ("backtest --prices p.csv --report p.csv", "also uses"),
        ("backtest --prices p.csv --hours 40000 --report r.html", "up to 27500 hours"),
        ("sweep --compliance 99", "a share from 0 to 1"),
        ("sweep --compliance nan", "a share from 0 to 1"),
        ("sweep --seeds 0", "--seeds must be"),
        ("sweep --seeds 1000", "over the limit"),
        ("sweep --fixed 0.1:0:0.01", "a rising range"),
        ("sweep --risk 0.7", "margin.risk = 0.7"),
        ("sweep --frequency f.csv", "f.csv has no frequency"),
        ("sweep --results p.csv", "not a sweep's results"),
        ("sweep --results sweep.html", "also uses"),
        ("sweep --cluster tcp://127.0.0.1:1 --jobs 2", "does not go with --jobs"),
    ],
)
def test_bad_input_is_refused_before_any_run(args, message, tmp_path, monkeypatch):
    files = {
        "p.csv": "time,price\n2024-05-31T22:00Z,1\n2024-05-31T23:00Z,2\n2024-06-01T00:00Z,3\n2024-06-01T01:00Z,4\n",
        "f.csv": "time,frequency_hz\n2024-05-31T22:00:00Z,50.01\n2024-05-31T22:00:01Z,49.99\n",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(ProcessPool, "submit", lambda *_: pytest.fail("a run was started"))
    with pytest.raises(InputError, match=message):
        app(args.split(), standalone_mode=False)
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == files


@contextmanager
def long_backtest():
    """Yields the command and all its children, once both workers exist."""
    command = [sys.executable, "-m", "controller", "backtest", "--hours=5000", "--policy=all", "--jobs=2"]
    with psutil.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, process_group=0
    ) as parent:
        try:
            wait_for(lambda: sum("spawn_main" in str(child.cmdline()) for child in parent.children()) == 2)
            yield parent, parent.children()
        finally:
            if parent.poll() is None:
                os.killpg(parent.pid, signal.SIGKILL)


def gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_ctrl_c_ends_with_one_line_and_leaves_no_worker():
    with long_backtest() as (parent, children):
        assert children[-1].environ()["OPENBLAS_NUM_THREADS"] == "1"
        os.killpg(parent.pid, signal.SIGINT)
        out, err = parent.communicate(timeout=90)
        assert (parent.returncode, out) == (130, "")
        assert err.splitlines()[1:] == ["truesoc: interrupted; nothing was written"]
        wait_for(lambda: all(map(gone, children)))


def test_workers_do_not_outlive_a_killed_parent():
    with long_backtest() as (parent, children):
        parent.kill()
        assert "Traceback" not in parent.communicate(timeout=90)[1]
        wait_for(lambda: all(map(gone, children)))


def test_progress_arrives_during_a_run_and_a_killed_worker_is_one_message():
    before = set(psutil.Process().children())

    def kill_once_under_way(hours):
        for child in set(psutil.Process().children()) - before:
            if hours and not gone(child) and "spawn_main" in str(child.cmdline()):
                child.kill()

    scenario = Scenario.of(make_config("paper", margin__policy="none"), None, 5000)
    with closing(ProcessPool()) as pool, pytest.raises(RunError, match="a worker process has died"):
        list(run_all(pool, [scenario], kill_once_under_way))
    assert 0 < pool.hours_done() < 5000


def test_the_manual_explains_every_field_of_a_run():
    manual = (ROOT / "docs" / "backtest.md").read_text()
    assert [item.name for item in fields(Run) if f"`{item.name}`" not in manual] == ["trace"]
