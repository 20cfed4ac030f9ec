import json
from datetime import date

import pytest
from typer.testing import CliRunner

from controller.cli import app
from controller.errors import InputError, RunError
from controller.prices.files.read import read_prices
from tests.prices.helpers import hourly_csv, price_at
from tests.support import at, make_config, truesoc


@pytest.fixture
def fetch(sites, tmp_path):
    sets = [f"--set={key.replace('__', '.')}={value}" for key, value in sites.keys(tmp_path).items()]

    def run(*options, first="2025-10-26", last="2025-10-27"):
        arguments = ["prices", "fetch", "--from", first, "--to", last, "-o", str(tmp_path / "out.csv")]
        return CliRunner().invoke(app, [*arguments, *sets, *options], catch_exceptions=False)

    return run


def test_show_prints_json_and_warns_on_stderr(tmp_path):
    (file := tmp_path / "p.csv").write_text(hourly_csv("2024-01-01T00:00Z", [0.01, "", 5]))
    result = truesoc("prices", "show", file, "--json")
    assert json.loads(result.stdout) == [
        {"start": "2024-01-01T00:00:00Z", "minutes": 60, "price": 0.01},
        {"start": "2024-01-01T02:00:00Z", "minutes": 60, "price": 5},
    ]
    assert "gap with no prices from 2024-01-01T01:00:00Z" in result.stderr


def test_show_refuses_a_bad_file_with_one_message(tmp_path):
    (file := tmp_path / "p.csv").write_text(hourly_csv("2024-01-01T00:00Z", [1, "x"]))
    result = truesoc("prices", "show", file)
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert "p.csv: line 3: 'x' is not a number" in result.stderr


@pytest.mark.parametrize("options", [[], ["--source", "entsoe"]])
def test_fetch_writes_what_the_reader_reads(options, fetch, tmp_path):
    fetch(*options)
    found = read_prices(tmp_path / "out.csv", make_config())
    starts_s = range(at("2025-10-26T00:00+02:00"), at("2025-10-28T00:00+01:00"), 900)
    assert found.series.starts_s.tolist() == list(starts_s)
    assert (found.series.prices.tolist(), found.zone) == (list(map(price_at, starts_s)), "DE-LU")


def test_fetch_fcr_and_show_it_per_block(fetch, tmp_path):
    fetch("--source", "regelleistung")
    lines = CliRunner().invoke(app, ["prices", "show", str(tmp_path / "out.csv")]).stdout.splitlines()
    assert lines[1].split() == ["2025-10-25T22:00:00Z", "300", "60.00"]
    assert lines[-1].startswith("12 FCR prices for DE-LU")


def test_fetch_names_what_is_missing_and_never_writes_nothing(fetch, sites, tmp_path):
    sites.published_until = date(2025, 10, 26)
    assert "no prices from 2025-10-26T23:00:00Z" in fetch().output
    before = (tmp_path / "out.csv").read_text()
    with pytest.raises(RunError, match="nothing was written"):
        fetch(first="2025-10-27")
    assert (tmp_path / "out.csv").read_text() == before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--from", "26.10.2025"], "write the date as"),
        (["--to", "2025-10-25"], "swap them"),
        (["--source", "file"], "choose one of"),
        (["-o", "absent/out.csv"], "a folder that exists"),
        (["--zone", "XX"], "check prices.zone"),
    ],
)
def test_fetch_refuses_bad_input(options, message, fetch):
    with pytest.raises(InputError, match=message):
        fetch(*options)


def test_fetch_afrr_writes_what_the_reader_reads(fetch, tmp_path):
    fetch("--market", "afrr")
    found = read_prices(tmp_path / "out.csv", make_config())
    assert [series.prices.tolist() for series in found.published] == [
        [price] * 12 for price in (10, 14, 5, 6)
    ]
