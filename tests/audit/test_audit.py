"""The audit against a battery whose truth is known, and as a user runs it."""

import gzip
import json
import sqlite3
import tomllib

import numpy as np
import pytest

from controller.audit import verdict
from controller.availability.direction import HIGH
from controller.config import load_config
from controller.config.site import Site
from controller.core.learning.learning import Learning
from controller.core.sensing.sensing import Sensing
from controller.daemon.store.folder import StateFolder
from controller.daemon.store.recovery import open_store
from controller.errors import InputError, RunError
from drivers.contract import Reading
from tests.audit.grading import grade, run
from tests.audit.histories import FIELDS, audit_of, battery, history, reserve, solar, truth_covered
from tests.audit.sites import topped_up
from tests.pages import browser
from tests.support import ROOT, real_data

NAMEPLATE = "--energy-mwh", "10", "--power-mw", "10"


def worn():
    """It holds 9 of its 10 MWh, and its SOC drifts high by 0.7 points a day."""
    return history("worn", reserve, 11, step_s=180)


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    (file := tmp_path_factory.mktemp("log") / "worn.csv").write_text(worn().csv())
    return file


@pytest.fixture(scope="module")
def found(log):
    return audit_of(log, battery())


def test_it_finds_the_capacity_and_its_margin_covers_the_truth(found):
    figures = found.as_json()
    assert figures["usable_energy_mwh"] == pytest.approx(worn().usable_mwh[-1], rel=0.02)
    assert (figures["drift_per_day"], found.drift.spans) == (None, 2)
    assert figures["full_charges"] == np.count_nonzero(np.diff((worn().true_soc > 0.97).astype(int)) == 1)
    assert (figures["usable_energy_measured"], figures["coverage"]) == (True, 1)
    assert truth_covered(found, worn())[0] >= 0.99
    assert 0 < figures["mean_safe_fcr_mw"] < figures["mean_reported_fcr_mw"] <= 8


def test_spans_of_different_lengths_show_the_drift(tmp_path):
    (file := tmp_path / "log.csv").write_text(history("drifting", topped_up, 21, seed=4, step_s=240).csv())
    figures = audit_of(file, battery()).as_json()
    assert figures["drift_per_day"] == pytest.approx(-0.007, abs=0.002)
    assert figures["drift_per_day_range"][0] < -0.007 < figures["drift_per_day_range"][1] < 0


def test_no_margin_depends_on_what_is_logged_later(found, log, tmp_path):
    lines = log.read_text().splitlines()
    (half := tmp_path / "half.csv").write_text("\n".join(lines[: len(lines) * 3 // 5]))
    early = audit_of(half, battery())
    assert 2 <= len(early.corrections) < len(found.corrections)
    assert early.corrections == found.corrections[: len(early.corrections)]


def test_a_home_pack_that_is_never_emptied_is_told_so(tmp_path):
    truth = history("faded", solar, 5, step_s=300, power_mw=0.003, energy_mwh=0.006)
    (file := tmp_path / "home.csv").write_text(truth.csv(FIELDS[:2]))
    result = audit_of(file, battery(0.003, 0.006))
    assert (result.usable_mwh.value, result.is_end_to_end) == (pytest.approx(0.006, rel=0.05), False)
    assert result.shown_mwh < truth.usable_mwh[-1]
    assert result.usable_mwh.low < truth.usable_mwh[-1] < result.usable_mwh.high
    text = " ".join(verdict.as_text(result).split())
    assert "kWh" in text
    assert "if the BMS's scale holds down to 0 %" in text
    assert "never showed that it was empty" in text


def test_a_log_that_reaches_no_end_claims_nothing(log, tmp_path):
    (file := tmp_path / "day.csv").write_text("\n".join(log.read_text().splitlines()[:200]))
    figures = json.loads(run(file, *NAMEPLATE, "--json").stdout)
    unknown = [figures[name] for name in ("usable_energy_mwh", "drift_per_day", "coverage", "trusted")]
    assert (unknown, figures["full_charges"], figures["corrections"], figures["battery"]) == (
        [None] * 4,
        0,
        [],
        {},
    )
    assert "Untested" in run(file, *NAMEPLATE).stdout


def test_the_verdict_ends_with_settings_that_a_config_takes(found):
    learned = tomllib.loads(verdict.as_text(found).partition("taught:")[2])["battery"]
    config = load_config(None, {f"battery.{key}": value for key, value in learned.items()}, environ={})
    assert config.battery.energy_mwh == pytest.approx(9, rel=0.02)
    # At half load the converter loses 1.2 % beside its idle loss, and the cells as much; FCR loses less.
    assert config.battery.charge_efficiency == pytest.approx(0.98, abs=0.01)


async def test_the_report_draws_offline_and_keeps_a_heading_as_text(log, tmp_path):
    heading, *lines = log.read_text().splitlines()
    heading = heading.replace("soc", "<img src=x></script> soc", 1) + ",rack1_soc,rack2_soc,rack3_soc"
    socs = [float(line.split(",")[1]) for line in lines]
    lines = [f"{line},{soc},{soc},{0.93 * soc:.3f}" for line, soc in zip(lines, socs, strict=True)]
    (file := tmp_path / "log.csv").write_text("\n".join([heading, *lines]))
    result = run(file, *NAMEPLATE, "--report", tmp_path / "audit.html", "--json")
    figures = json.loads(result.stdout)
    assert "took for power: 'power_mw' in MW; positive is discharge" in result.stderr
    async with browser.opened((tmp_path / "audit.html").as_uri()) as (page, _):
        drawn = await browser.series(page, "Each correction against the time since the last")
        timed = [c for c in figures["corrections"] if c["span_days"] and c["side"] == "high"]
        assert drawn["At full"] == [(c["span_days"], 100 * c["error"]) for c in timed]
        assert (await browser.series(page, "Capacity"))["Metered between full and empty"][0][
            1
        ] == pytest.approx(9, 0.03)
        scale = (await browser.series(page, "Capacity"))["What 100 points hold"][-1][1]
        assert scale == pytest.approx(figures["scale_energy_mwh"], abs=1e-3)
        assert await page.inner_text(".verdict") == figures["summary"]
        assert set(await browser.series(page, "FCR that the battery could hold")) == {
            "By the reported SOC",
            "Safe to sell",
        }
        assert "<img src=x></script> soc" in await page.inner_text("section:last-child table")
        assert "rack3" in await page.inner_text("#units .strong")
        assert "The weakest" in await browser.series(page, "Each unit's SOC less the median")
        await browser.fits_a_phone(page)


@pytest.fixture
def site_file(tmp_path):
    (file := tmp_path / "site.toml").write_text(
        'state_dir = "state"\n[battery]\npower_mw = 10\nenergy_mwh = 10\n'
    )
    return file


def first_margins(site_file, now_s):
    config = load_config(site_file, environ={})
    with (folder := StateFolder(config.state_dir)).locked():
        store, stored = open_store(config, folder, now_s)
        store.close()
    site = Site.of(config)
    learning = Learning(site, stored.memory)
    learning.observe(Sensing(site, now_s).observe(now_s, Reading(soc=0.5, power_mw=0.0), None))
    return learning.estimator.margin(HIGH), learning.findings.usable_mwh


def test_a_new_daemon_starts_with_what_was_learned(log, site_file):
    now_s = float(worn().instants_s[-1] + 3600)
    cautious, unknown = first_margins(site_file, now_s)
    run(log, "-c", site_file, "--hand-over")
    margin, usable_mwh = first_margins(site_file, now_s)
    assert (unknown, usable_mwh) == (None, pytest.approx(9, rel=0.04))
    assert margin < cautious / 2
    assert first_margins(site_file, now_s + 20 * 86400)[0] > 2 * margin


def test_a_store_with_bids_is_never_touched(log, site_file, tmp_path):
    (tmp_path / "state").mkdir()
    database = sqlite3.connect(store := tmp_path / "state/truesoc.db")
    database.executescript((ROOT / "tests/daemon/store_format_1.sql").read_text())
    database.close()
    before = store.read_bytes()
    with pytest.raises(InputError, match="has bids"):
        run(log, "-c", site_file, "--hand-over")
    assert store.read_bytes() == before


def test_a_running_daemon_is_left_alone(log, site_file, tmp_path):
    (file := tmp_path / "day.csv").write_text("\n".join(log.read_text().splitlines()[:450]))
    with (
        StateFolder(tmp_path / "state").locked(),
        pytest.raises(RunError, match="another truesoc is running"),
    ):
        run(file, "-c", site_file, "--hand-over")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--power-mw", "10"], "give --energy-mwh"),
        ([*NAMEPLATE, "--column", "charge=x"], "the roles are time, soc, power"),
        ([*NAMEPLATE, "--column", "soc=a", "--column", "soc=b"], "twice"),
        ([*NAMEPLATE, "--unit", "power=V"], "no unit of the power"),
        ([*NAMEPLATE, "--positive", "up"], "choose charge or discharge"),
        ([*NAMEPLATE, "--timezone", "Mars/Olympus"], "such as Europe/Berlin"),
        ([*NAMEPLATE, "--report", "LOG"], "also uses"),
        ([*NAMEPLATE, "--voltage", "0"], "give the nominal voltage"),
        ([*NAMEPLATE, "--hand-over"], "needs the daemon's config"),
        (["--energy-mwh", "9", "-c", "SITE", "--hand-over"], "the flags another battery"),
        ([*NAMEPLATE, "absent.csv"], "absent.csv does not exist"),
    ],
)
def test_bad_input_is_named(options, message, log, site_file):
    with pytest.raises(InputError, match=message):
        run(log, *({"LOG": log, "SITE": site_file}.get(option, option) for option in options))


@pytest.mark.parametrize("seed", [1, 9, 17])
def test_a_random_log_gets_no_wrong_verdict(seed, tmp_path):
    graded = grade(seed, tmp_path, days=4)
    assert (graded.read, graded.faults) == (True, [])
    assert "scale" in [name for name, _, _ in graded.covered]


def test_a_real_log_of_hourly_means_and_changes(tmp_path):
    """Its last 40 days, in which it often stops at its floor of 10 %. The model-labelled figure is 5.2 kWh."""
    heading, *lines = (
        gzip.decompress(real_data("logs/home_assistant_2024.csv.gz").read_bytes()).decode().splitlines()
    )
    (file := tmp_path / "log.csv").write_text(
        "\n".join([heading, *(x for x in lines if x[-24:] > "2024-10-25")])
    )
    figures = audit_of(file, battery(0.0021, 0.0054)).as_json()
    assert figures["usable_energy_mwh"] == pytest.approx(0.0052, rel=0.05)
    assert figures["taken"]["power"].startswith("'sensor.battery_power' in W; positive is discharge")
    assert (figures["gaps"], figures["coverage"]) == (0, 1)
