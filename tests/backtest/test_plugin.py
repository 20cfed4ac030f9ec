"""`--plant`, with batteries that a user might write."""

import json
from pathlib import Path

import pytest
from pytest import approx

from controller.backtest.plant import NAMES, build_plant, choose_model
from controller.backtest.report import backtest_page
from controller.backtest.run import Backtest, run_backtest
from controller.backtest.scenario import Scenario
from controller.backtest.sweep.fingerprint import fingerprint
from controller.backtest.sweep.results import Results
from controller.cli import app
from controller.errors import InputError
from tests.support import ROOT, make_config, truesoc

BUCKET = """
from drivers import Reading

class Bucket:
    def __init__(self, power_mw, energy_mwh, seed):
        self.energy_mwh, self.true_soc, self.power_mw, self.runs = energy_mwh, 0.5, 0.0, []

    def run(self, power_mw, seconds):
        self.runs.append((power_mw, seconds))
        soc = min(1, max(0, self.true_soc - power_mw * seconds / 3600 / self.energy_mwh))
        self.power_mw = (self.true_soc - soc) * self.energy_mwh * 3600 / seconds
        self.true_soc = soc
        return self.power_mw

    def measure(self):
        return Reading(soc=self.true_soc, power_mw=self.power_mw)

    def sustains(self, power_mw, seconds):
        return 0 <= self.true_soc - power_mw * seconds / 3600 / self.energy_mwh <= 1

class Mine(Bucket):
"""


def plugin(folder, body="pass"):
    """The value of --plant for a Bucket with these lines added."""
    (folder / "mine.py").write_text(BUCKET + "".join(f"    {line}\n" for line in body.split("\n")))
    return f"{folder / 'mine.py'}:Mine"


def fcr_only(plant, preset="de", **keys):
    keys = {
        "market__day_ahead__enabled": False,
        "margin__policy": "fixed",
        "planner__horizon_hours": 48,
    } | keys
    return Scenario.of(make_config(preset, **keys), "2024-06-01", 3, plant)


def test_a_plug_in_that_shows_little_and_prints_runs_in_worker_processes(tmp_path):
    plugin(tmp_path, "import helper\nprint('hello')\ndef sustains(self, *_): return self.helper.ANSWER")
    (tmp_path / "helper.py").write_text("ANSWER = False")
    args = ("--plant", "mine.py:Mine", "--hours", 1, "--policy", "none,fixed", "--json", "--report", "r.html")
    done = truesoc("backtest", *args, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    for run in json.loads(done.stdout)["runs"]:
        assert (run["plant"], run["shortfall_share"], run["fcr_revenue_eur"]) == ("mine.py:Mine", 1, 0)
    assert "10 MW / 10 MWh, emulated as mine.py:Mine" in (tmp_path / "r.html").read_text()


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("import no_such_module", "loading it failed at line 22 with ModuleNotFoundError"),
        ("def (", "loading it failed with SyntaxError: .*line 22"),
        ("raise SystemExit(0)", "loading it failed at line 22 with SystemExit"),
        ("def __init__(self): pass", r"Mine\(10, 10, 0\) failed with TypeError"),
        ("sustains = None", "the Mine that it returns lacks sustains"),
        ("def __init__(self, *_): pass", "lacks true_soc"),
        ("true_soc = property(lambda self: 50, lambda *_: None)", "true_soc is 50, which is not from 0 to 1"),
        ("def measure(self): return {'soc': 0.5}", "not a drivers.Reading"),
        ("def measure(self): return Reading(soc=50, power_mw=0)", "shows soc = 50, which is not from 0 to 1"),
        ("def measure(self): return Reading(soc='.5', power_mw=0)", "soc = '.5', which is not a number"),
        ("def measure(self): return Reading(soc=.5, power_mw=0, cell_max_v=3300)", "cell_max_v = 3300"),
        ("def measure(self): return Reading(soc=.5, power_mw=0, charge_limit_mw=float('inf'))", "_mw = inf"),
        ("def run(self, *_): pass", r"run\(\) returned None, which is not a number"),
        ("def run(self, *_): return float('nan')", r"run\(\) returned nan"),
        ("def run(self, *_): return 5e3", "returned 5000, which is not from -20 to 20"),
        ("def sustains(self, *_): pass", "neither True nor False"),
        ("def run(self, *a): return super().run(*a) / (len(self.runs) < 30)", r"run\(.*line 22 with ZeroDiv"),
    ],
)
def test_a_broken_plug_in_gets_one_message(tmp_path, body, message):
    with pytest.raises(InputError, match=f"^--plant mine.py:Mine: .*{message}") as caught:
        run_backtest(fcr_only(plugin(tmp_path, body)))
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("wron", "choose from healthy"),
        ("", "choose from healthy"),
        ("mine.py", "name the function"),
        ("absent.py:make", "No such file"),
        (".:make", "not a regular file"),
        ("mine.py:make", "has no function or class make; it has Bucket, Mine"),
        ("huge.py:make", "over the limit of 1 MiB"),
    ],
)
@pytest.mark.parametrize("command", ["backtest", "sweep", "emulate", "demo"])
def test_every_command_refuses_a_plant_that_is_not_there(tmp_path, monkeypatch, command, value, message):
    plugin(tmp_path)
    (tmp_path / "huge.py").write_text("#" * (2**20 + 1))
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        app([command, "--plant", value], standalone_mode=False)


@pytest.mark.parametrize("command", [["backtest"], ["demo", "--speed", 0], ["emulate", "--modbus", 0]])
def test_a_failure_in_mid_run_ends_each_command_with_one_line(tmp_path, command):
    plant = plugin(tmp_path, "def run(self, *a): return super().run(*a) / (len(self.runs) < 3)")
    done = truesoc(*command, "--plant", plant, cwd=tmp_path)
    assert done.returncode == 2
    assert "Traceback" not in done.stderr
    assert (
        done.stderr.count("ZeroDivisionError") == done.stderr.splitlines()[-1].count("ZeroDivisionError") == 1
    )


def test_a_model_that_overshoots_an_end_a_little_is_not_broken(tmp_path):
    model = choose_model(plugin(tmp_path, "true_soc = property(lambda self: -0.004, lambda *_: None)"))
    plant = build_plant(make_config(), 0, model=model)
    assert plant.true_soc == plant.measure().soc == 0


def test_the_battery_sees_activation_both_ways_in_few_calls(tmp_path):
    plant = build_plant(make_config(), 0, model=choose_model(plugin(tmp_path)))
    plant.reserve_mw = 8
    for now_s in (*range(300, 7200, 300), 7000.5, 7200):
        plant.advance(now_s)
        reading = plant.measure()
        assert reading.power_mw == approx(8 * plant.spec.droop.share(reading.frequency_hz))
    called_mw, runs = (
        8 * plant.spec.droop.activation(plant.frequency.window(0, 7200)),
        plant.battery._battery.runs,
    )
    assert len(runs) < 3 * 120
    assert all(0 < seconds <= 60 for _, seconds in runs)
    assert sum(seconds for _, seconds in runs) == approx(7200)
    for sign in (1, -1):
        energy_mws = sum(power_mw * seconds for power_mw, seconds in runs if sign * power_mw > 0)
        assert energy_mws == approx(called_mw[sign * called_mw > 0].sum())
    assert (plant.peak_import_mw, plant.peak_export_mw) == approx((-called_mw.min(), called_mw.max()))


def test_reserve_is_paid_for_the_share_that_could_be_sustained(tmp_path):
    whole = Backtest(fcr_only(plugin(tmp_path)))
    paid = whole.run()
    half_mw = whole.core.trading.ledger.sold_mw(whole.scenario.start_s)["fcr"] / 2
    half = run_backtest(fcr_only(plugin(tmp_path, f"def sustains(self, mw, _): return mw >= -{half_mw}")))
    assert (paid.shortfall_share, paid.forfeited_eur, half.shortfall_share) == (0, 0, 1)
    assert (half.fcr_revenue_eur, half.forfeited_eur) == approx([paid.fcr_revenue_eur / 2] * 2, abs=0.01)
    assert half.shortfall_mwh == approx(3 * half_mw / 4)


@pytest.mark.parametrize("share", [0, 0.2, 0.6])
def test_reserve_that_is_held_but_not_delivered_is_short_and_earns_nothing(tmp_path, share):
    body = f"def run(self, mw, s): return super().run({share} * mw, s)\ndef sustains(self, *_): return True"
    run = run_backtest(fcr_only(plugin(tmp_path, body)))
    assert run.shortfall_share > 0.8
    assert run.fcr_revenue_eur < 0.2 * run.forfeited_eur


def test_a_margin_covers_only_energy_that_the_battery_has():
    narrow, wide = (run_backtest(fcr_only("worn", margin__fixed=margin)) for margin in (0.03, 0.12))
    assert (narrow.margin_coverage, wide.margin_coverage) == (0, 1)


def test_a_result_says_how_long_it_had_hindsight():
    run = run_backtest(fcr_only(None), trace=True)
    assert run.hindsight_hours == 3
    assert "The first 3 h were bid after their gates" in backtest_page([run])


def test_only_the_papers_own_setting_pays_for_reserve_that_was_short():
    keys = {"emulator__soc": 0.15, "emulator__error": -0.35}
    papers, judged = (run_backtest(fcr_only(plant, "paper", **keys)) for plant in (None, "paper"))
    german = run_backtest(fcr_only(None, **keys))
    assert min(papers.shortfall_share, judged.shortfall_share) > 0.5
    assert papers.forfeited_eur == 0 < min(judged.forfeited_eur, german.forfeited_eur)
    assert judged.fcr_revenue_eur + judged.forfeited_eur == approx(papers.fcr_revenue_eur, abs=0.02)


def test_a_bms_that_shows_no_soc_is_unknown_and_no_crash(tmp_path):

    plant = plugin(tmp_path, "def measure(self): return Reading(soc=None, power_mw=None)")
    run = run_backtest(fcr_only(plant), trace=True)
    assert (run.net_revenue_eur, run.margin_coverage) == (0, 0)
    assert '"reported_soc":[null,' in backtest_page([run])


def test_a_sweep_reuses_no_run_of_another_battery(tmp_path):
    def key(plant):
        return fingerprint(fcr_only(plant))

    keys = [key(plant) for plant in (None, "paper", "worn", plugin(tmp_path))]
    assert key(plugin(tmp_path)) == keys[3]
    keys.append(key(plugin(tmp_path).replace(":Mine", ":Bucket")))
    for text in ("A = 1", "A = 2"):
        (tmp_path / "beside.py").write_text(text)
        keys.append(key(plugin(tmp_path, "import beside")))
    assert len(set(keys)) == 7


def test_sweep_results_of_the_first_release_open(tmp_path):
    stored = (Path(__file__).parent / "sweep_written_by_0_1.jsonl").read_bytes()
    (tmp_path / "sweep.jsonl").write_bytes(stored)
    record, results = json.loads(stored.splitlines()[1]), Results(tmp_path / "sweep.jsonl")
    run = results.get(record["key"])
    results.close()
    assert run.as_json().items() >= record["run"].items()
    assert (run.plant, run.cycles) == ("paper", None)
    assert (tmp_path / "sweep.jsonl").read_bytes() == stored


def test_the_manuals_example_runs_and_the_manual_has_every_kind(tmp_path):
    manual = (ROOT / "docs" / "emulator.md").read_text(encoding="utf-8")
    (tmp_path / "shrunk.py").write_text(manual.split("```python\n")[1].split("```")[0])
    run = run_backtest(fcr_only(f"{tmp_path}/shrunk.py:Shrunk"))
    assert (run.plant, run.shortfall_share) == ("shrunk.py:Shrunk", 0)
    assert run.fcr_revenue_eur > 0
    assert [name for name in NAMES if f"`{name}`" not in manual] == []


def test_a_call_that_hangs_ends_with_one_message(tmp_path, monkeypatch):
    monkeypatch.setattr("controller.backtest.plugin.CALL_S", 1)
    hangs = plugin(tmp_path, "def run(self, power_mw, seconds):\n    __import__('time').sleep(600)")
    with pytest.raises(
        InputError, match=r"run\(0, 60\) was still running at line \d+ after the limit of 1 s"
    ):
        build_plant(make_config(), 0, model=choose_model(hangs)).advance(60)
