"""Files as their sites hand them out."""

from functools import cache

import pytest

from controller.errors import InputError
from controller.prices.files.read import read_prices
from controller.times import iso
from tests.prices.helpers import rows
from tests.support import at, make_config, real_data


def read(name):
    return read_prices(real_data(name), make_config())


@cache
def clean(year):
    """Read without the code under test."""
    lines = real_data(f"de_lu_{year}.csv").read_text().splitlines()[1:]
    return [(start, 60, float(price)) for start, price in (line.split(",") for line in lines)]


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("de_lu_2024.csv", 8784),
        ("exports/smard_de_2024_hour.csv", 8784),
        ("exports/smard_de_2024_quarter.csv", 8784),
        ("exports/entsoe_gui_old_DE-LU_2024.csv", 6647),
        ("exports/entsoe_a44_DE_60M_15M_overlap.xml", 48),
        ("exports/awattar_de_2024-06-14.json", 72),
        ("exports/energy-charts_api_price.json", 48),
    ],
)
def test_export_equals_the_clean_file(name, count):
    found = read(name)
    first = clean(2024).index(rows(found.series)[0])
    assert (rows(found.series), found.warnings) == (clean(2024)[first : first + count], [])


def test_three_wrong_offsets_are_mended_and_named(caplog):
    assert rows(read("exports/energy-charts_DE_2023.csv").series) == clean(2023)
    assert "lines 1350, 6509, 6510: wrong UTC offset" in caplog.text


@pytest.mark.parametrize(
    ("name", "zone", "count", "first"),
    [
        ("entsoe_gui_new_FI_2024.csv", "FI", 8784, ("2023-12-31T23:00:00Z", 60, 38.37)),
        ("smard_en_2025-05_quarter.csv", "DE-LU", 2976, ("2025-04-30T22:00:00Z", 15, 97.51)),
        ("energy-charts_DE_2025_week39.csv", "DE-LU", 72, ("2025-09-21T22:00:00Z", 60, 87.33)),
        (
            "RESULT_OVERVIEW_CAPACITY_MARKET_FCR_2026-02-01_2026-02-01.xlsx",
            "DE-LU",
            6,
            ("2026-01-31T23:00:00Z", 240, 19),
        ),
    ],
)
def test_export_is_unbroken(name, zone, count, first):
    found = read(f"exports/{name}")
    assert (found.zone, len(found.series), rows(found.series)[0], found.warnings) == (zone, count, first, [])
    assert {minutes for _, minutes, _ in rows(found.series)} == {first[1]}


def test_a44_with_two_resolutions():
    found = read("exports/entsoe_a44_BE_60M_15M_mix.xml")
    assert [minutes for _, minutes, _ in rows(found.series)] == [15] * 192 + [60] * 24


def test_a_year_of_fcr_blocks():
    series = read("fcr_de_2024.csv").series
    assert series.prices.sum() == pytest.approx(142_890, abs=1)
    assert [row[:2] for row in rows(series) if row[1] != 240] == [
        (iso(at("2024-03-31T00:00+01:00")), 180),
        (iso(at("2024-10-27T00:00+02:00")), 300),
    ]


@pytest.mark.parametrize(
    ("name", "message"), [("no_data", "has no prices"), ("authentication_failed", "Authentication")]
)
def test_acknowledgements_are_explained(name, message):
    with pytest.raises(InputError, match=message):
        read(f"exports/entsoe_ack_{name}.xml")
