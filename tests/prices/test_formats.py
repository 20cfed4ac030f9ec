"""Tables as people save them give the clean table's result, or a message that names the flaw."""

import contextlib
import gzip
from datetime import datetime, time, timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.prices.markets import Market
from controller.tables.content import FormatError
from tests.prices.helpers import BERLIN, a44, fcr_overview, hourly_csv, parse, period, rows, time_series, xlsx
from tests.support import at

CLEAN = [("2024-06-14T10:00:00Z", 60, 1234.5), ("2024-06-14T11:00:00Z", 60, -0.25)]
PLAIN = "time,price\n2024-06-14 12:00,1234.5\n2024-06-14 13:00,-0.25\n"
NOON = datetime.fromisoformat("2024-06-14 12:00")
SAME = {
    "no heading": PLAIN.partition("\n")[2],
    "utf-16": PLAIN.encode("utf-16"),
    "utf-16 without a mark": PLAIN.encode("utf-16-be"),
    "gzip": gzip.compress(PLAIN.encode()),
    "old mac": PLAIN.replace("\n", "\r"),
    "tabs and a hint": "sep=\t\n" + PLAIN.replace(",", "\t"),
    "title and empty rows": "Prices\nExported,2024-07-01\n,\n" + PLAIN.replace("\n", "\n\n"),
    "german": "Zeit;Preis in €/MWh\n14.06.24 12:00 Uhr;1.234,50 €\n14.06.24 13:00 Uhr;-0,25 €".encode(
        "cp1252"
    ),
    "american": 'time,price\n6/14/2024 12:00 PM,"1,234.50"\n6/14/2024 1:00 PM,(0.25)',
    "month names": "time;price\nFri, 14 Jun 2024 12:00;1 234,5\n14. Juni 2024 13:00;\u22120,25",
    "utc in the heading": "HourUTC,SpotPriceDKK,SpotPriceEUR\n2024-06-14 10:00,1,1234.5\n2024-06-14 11:00,2,-.25",
    "utc in the title": "All times in UTC\ntime,price\n2024-06-14 10:00,1234.5\n2024-06-14 11:00,-0.25",
    "unix": "t,p\n1718359200,1234.5\n1718362800000,-0.25",
    "day numbers": "time,price\n45457.5,1234.5\n45457.541667,-0.25",
    "per kWh": "time,price_eur_kwh\n2024-06-14 12:00,1.2345\n2024-06-14 13:00,-0.00025",
    "row of units": "time,load,spot\n,MW,ct/kWh\n2024-06-14 12:00,7,123.45\n2024-06-14 13:00,8,-0.025",
    "unit in cells": "time,price\n2024-06-14 12:00,1234.5 EUR/MWh\n2024-06-14 13:00,-0.25 €/MWh",
    "split": "Datum;von;Zeitzone;bis;Preis\n14.06.2024;10:00;UTC;11:00;1234,5\n14.06.2024;11:00;UTC;12:00;-0,25",
    "inclusive ends": "date,slot,price\n2024-06-14,12:00-12:59,1234.5\n2024-06-14,13:00-13:59,-0.25",
    "row numbers": ",time,value\n0,2024-06-14 12:00+02:00,1234.5\n1,2024-06-14 13:00+02:00,-0.25",
    "newest first": "time,price\n2024-06-14 13:00,-0.25\n2024-06-14 12:00,1234.5",
    "empty future": PLAIN + "2024-06-14 14:00,\n2024-06-14 15:00,-\n",
    "zones in rows": "time,area,price\n2024-06-14 12:00,FR,1\n"
    "2024-06-14 12:00,DE-LU,1234.5\n2024-06-14 13:00,DE_LU,-0.25",
    "json lists": '{"unix_seconds": [1718359200, 1718362800, 1718366400], "price": [1234.5, -0.25, null]}',
    "json records": '[{"start": "2024-06-14T10:00:00Z", "minutes": 60, "price": 1234.5},'
    '{"start": "2024-06-14T11:00:00Z", "minutes": 60, "price": -0.25}]',
    "xlsx": xlsx(
        [["Notes"]], [["Prices"], [], ["time", "price"], [NOON, 1234.5], [NOON + timedelta(hours=1), -0.25]]
    ),
    "xlsx split": xlsx(
        [["date", "time", "price"], [NOON.date(), time(12), 1234.5], [NOON.date(), time(13), -0.25]]
    ),
}


@pytest.mark.parametrize("name", SAME)
def test_same_prices_however_saved(name):
    found = parse(SAME[name])
    assert (rows(found.series), found.market, found.warnings) == (CLEAN, Market.DAY_AHEAD, [])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("time,price", "no rows of data"),
        (b"\x89PNG\r\n\x1a\n\0\0", "binary"),
        (b"\xd0\xcf\x11\xe0", "save it as xlsx"),
        (gzip.compress(PLAIN.encode())[:-9], "cut short"),
        (PLAIN.replace("1234.5", "inf"), "line 2: 'inf' is not a number"),
        (PLAIN.replace("1234.5", "1e999"), "line 2: .* is not a number"),
        (PLAIN.replace("1234.5", "1e9"), "line 2: a price of 1e.09"),
        (PLAIN.replace("1234.5", "1234,5"), "line 2: more cells than headings"),
        (PLAIN.replace("1234.5", '"1234,5"'), "line 2: .* decimal comma, but line 3"),
        (PLAIN.replace("1234.5", '"1234.5'), "line 2: a quotation mark"),
        (PLAIN.replace("06-14 12", "06-31 12"), "line 2: '2024-06-31 12:00' is not a date"),
        (PLAIN + "oops,3\n2024-06-14 15:00,4", "line 4: 'oops' is not a date"),
        (PLAIN + "2024-06-14 13:00,4", "lines 3, 4: two prices for 2024-06-14T11:00:00Z"),
        (PLAIN + "2024-06-14 14:07,4", "line 4: .* not on the grid"),
        (PLAIN.replace("price", "PriceDKK"), "not in euros"),
        (PLAIN.replace("price", "price per kWh"), "EUR/kWh or ct/kWh"),
        (PLAIN.replace("price", "price_ct"), "not a known unit"),
        (PLAIN.replace("price", "Load (MW)"), "no column of prices"),
        (PLAIN.replace("time", "end"), "ends of intervals"),
        ("t,a,b\n2024-06-14 12:00,1,2\n2024-06-14 13:00,3,4", "several columns"),
        ("t;p\n2024-06-14 12:00;1.234\n2024-06-14 13:00;80", "line 2: '1.234' could mean 1.234 or 1234"),
        ("t,p\n01/02/2024 00:00,1\n01/02/2024 01:00,2", "line 2: '01/02/2024 00:00' is ambiguous"),
        ("t,p\n13/02/2024 00:00,1\n02/14/2024 01:00,2", "line 3: .* another order"),
        ("t,p\n2024-03-31 01:00,1\n2024-03-31 02:00,2", "line 3: this time does not exist in Europe/Berlin"),
        ("t,p\n2024-06-14 12:00,1", "one row"),
        (
            "start,end,p\n2024-06-14 12:00,2024-06-14 13:30,1\n2024-06-14 13:00,2024-06-14 14:00,2",
            "line 2: .*overlaps",
        ),
        ('{"unix_seconds": [1718359200, 1718362800], "price": [1]}', "differ in length"),
        ('{"unix_seconds": [1718359200], "price": [1], "unit": "GBP / MWh"}', "not in euros"),
        ('{"price": [1,\n]}', "not valid JSON"),
    ],
)
def test_flaw_is_named(content, message):
    with pytest.raises(FormatError, match=message):
        parse(content)


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (PLAIN + "Mean,617.1\n", "line 4: no date; skipped as a footer"),
        (PLAIN + "2024-06-14 13:00,-0.25\n", "line 4: the same time as an earlier row"),
        (PLAIN.replace("price\n", "price\n2024-06-14 11:00,n/a\n"), "line 2: no price"),
        ("time,price,note\n2024-06-14 12:00,1234.5,a\n2024-06-14 13:00,-0.25", "line 3: fewer cells"),
    ],
)
def test_harmless_flaw_is_reported(content, warning):
    found = parse(content)
    assert rows(found.series) == CLEAN
    assert [text[: len(warning)] for text in found.warnings] == [warning]


def test_a_gap_stays_and_is_named():
    found = parse(hourly_csv("2024-06-14T00:00Z", [1, 2, "", "", "", 3, 4], step_s=900))
    assert [minutes for _, minutes, _ in rows(found.series)] == [15] * 4
    assert found.warnings == ["gap with no prices from 2024-06-14T00:30:00Z to 2024-06-14T01:15:00Z"]


def test_a_lone_whole_hour_among_quarters_is_a_quarter():
    lines = hourly_csv("2024-06-14T00:00Z", range(12), step_s=900).splitlines()
    found = parse("\n".join(lines[:6] + lines[9:]))
    assert rows(found.series)[4] == ("2024-06-14T01:00:00Z", 15, 4)


def test_hours_turn_into_quarters_within_a_file():
    text = hourly_csv("2025-09-30T18:00Z", range(4)) + hourly_csv("2025-09-30T22:00Z", range(5), step_s=900)
    found = parse(text)
    assert ([minutes for _, minutes, _ in rows(found.series)], found.warnings) == ([60] * 4 + [15] * 5, [])


def test_hourly_prices_in_a_quarter_hour_export_last_an_hour():
    found = parse(hourly_csv("2024-06-14T10:00Z", [1234.5, "-", "-", "-", -0.25, "-", "-", "-"], step_s=900))
    assert (rows(found.series), found.warnings) == (CLEAN, [])


def test_day_and_month_are_told_apart_by_the_run_of_days():
    found = parse("t,p\n01/02/2024 23:00,1\n02/02/2024 00:00,2")
    assert rows(found.series)[0][0] == "2024-02-01T22:00:00Z"
    assert "read as day first" in found.warnings[0]


@pytest.mark.parametrize("first", [0, 1])
def test_numbered_hours(first):
    found = parse("date,hour,price\n" + "".join(f"2024-06-14,{n + first},{n * 5}\n" for n in range(24)))
    assert rows(found.series) == rows(parse(hourly_csv("2024-06-13T22:00Z", range(0, 120, 5))).series)


def test_a_wrong_offset_is_mended_and_named():
    hours = ["00:00+01", "01:00+01", "02:00+00", "03:00+01", "04:00+01"]
    found = parse("t,p\n" + "".join(f"2023-02-26T{hour}:00,{n}\n" for n, hour in enumerate(hours)))
    assert rows(found.series) == rows(parse(hourly_csv("2023-02-25T23:00Z", range(5))).series)
    assert [text[:24] for text in found.warnings] == ["line 4: wrong UTC offset"]


def test_prices_that_look_like_kwh_are_reported():
    assert "look like EUR/kWh" in parse(hourly_csv("2024-06-14T00:00Z", [0.08] * 24)).warnings[0]


def test_zone_is_the_wanted_one_or_de_lu_or_the_only_one():
    text = "t;Frankreich [€/MWh];DE/AT/LU [€/MWh];Deutschland/Luxemburg [€/MWh]\n"
    text += "14.06.2024 12:00;1;-;3\n14.06.2024 13:00;2;-;4"
    assert parse(text).series.prices.tolist() == [3, 4]
    assert parse(text, prices__zone="fr").series.prices.tolist() == [1, 2]
    assert parse(PLAIN.replace("price", "price_fi")).zone == "FI"
    with pytest.raises(FormatError, match="no prices for DE-LU, only for FI"):
        parse(PLAIN.replace("price", "price_fi"), prices__zone="DE-LU")


def test_a_time_without_offset_follows_the_market_unless_the_file_says_otherwise():
    assert rows(parse(PLAIN, preset="paper").series)[0][0] == "2024-06-14T11:00:00Z"
    assert rows(parse(PLAIN.replace("time", "MTU (CET/CEST)"), preset="paper").series) == CLEAN


@pytest.mark.parametrize("start", ["2024-03-30T20:00Z", "2024-10-26T20:00Z", "2025-12-31T18:00Z"])
@pytest.mark.parametrize("step_s", [900, 1800, 3600])
@pytest.mark.parametrize("with_ends", [False, True])
@settings(max_examples=8)
@given(
    spelling=st.sampled_from(["%Y-%m-%d %H:%M", "%d.%m.%Y %H:%M:%S", "%b %d, %Y %I:%M %p", "%Y%m%dT%H%M%z"]),
    mark=st.sampled_from(".,"),
    cents=st.lists(st.integers(-50000, 400000), min_size=30, max_size=30),
)
def test_local_times_survive_clock_changes(start, step_s, spelling, with_ends, mark, cents):
    def spell(n):
        return datetime.fromtimestamp(at(start) + n * step_s, BERLIN).strftime(spelling)

    lines = [
        f"{spell(n)}{f' - {spell(n + 1)}' if with_ends else ''};" + f"{cent / 100:.2f}".replace(".", mark)
        for n, cent in enumerate(cents)
    ]
    expected = parse(hourly_csv(start, [cent / 100 for cent in cents], step_s=step_s))
    assert rows(parse("\n".join(["time;price", *lines])).series) == rows(expected.series)


DAY = ("2024-06-14T10:00Z", "2024-06-14T14:00Z")


@pytest.mark.parametrize("version", ["7:0", "7:3"])
def test_a44_fills_repeats_and_takes_the_coupled_auction(version):
    series = time_series(period(*DAY, 15, {1: 9}), sequence=2) + time_series(period(*DAY, 60, {1: 5, 3: -7}))
    assert parse(a44(series, version)).series.prices.tolist() == [5, 5, -7, -7]


def test_a44_of_curve_type_a01_keeps_its_gap():
    found = parse(a44(time_series(period(*DAY, 60, {1: 5, 3: -7}), curve="A01")))
    assert (found.series.prices.tolist(), len(found.warnings)) == ([5, -7], 1)


@pytest.mark.parametrize(("year", "prices"), [("2024", [5] * 4), ("2026", [9] * 16)])
def test_a44_overlap_goes_to_the_resolution_of_its_time(year, prices):
    document = a44(time_series(period(*DAY, 15, {1: 9}) + period(*DAY, 60, {1: 5})))
    assert parse(document.replace("2024", year)).series.prices.tolist() == prices


@pytest.mark.parametrize(
    ("series", "message"),
    [
        (time_series(period(*DAY, 15, {1: 9}), sequence=2), "sequence 1"),
        (time_series(period(*DAY, 60, {1: 9}), currency="PLN"), "not EUR/MWh"),
        (time_series(period(*DAY, 60, {5: 9})), "outside 1 to 4"),
        (time_series(period(*DAY, 60, {1: "NaN"})), "not a price"),
        (time_series(period(*DAY, 60, {1: 1}) + period(*DAY, 60, {1: 2})), "two prices"),
        ("<TimeSeries>", "not valid XML.*line 1"),
    ],
)
def test_a44_flaw_is_named(series, message):
    with pytest.raises(FormatError, match=message):
        parse(a44(series))


@pytest.mark.parametrize(
    ("day", "first_minutes"), [("2024-03-31", 180), ("2024-10-27", 300), ("2024-06-14", 240)]
)
@pytest.mark.parametrize("preset", ["de", "paper"])
def test_fcr_overview_takes_the_country_and_the_first_tender(day, first_minutes, preset):
    found = parse(fcr_overview(datetime.fromisoformat(day).date()), preset=preset)
    assert [row[1:] for row in rows(found.series)] == [(first_minutes, 60)] + [(240, 60)] * 5
    assert (found.market, found.zone, found.warnings) == (Market.FCR, "DE-LU", [])


def test_the_last_fcr_block_knows_the_clock_change():
    found = parse(hourly_csv("2024-10-26T14:00Z", [40, 40, 50], "timestamp_utc,price", 4 * 3600))
    assert [minutes for _, minutes, _ in rows(found.series)] == [240, 240, 300]
    assert found.series.per_hour().prices.tolist() == [10, 10, 10]


@pytest.mark.parametrize("step_s", [900, 3600, 4 * 3600])
def test_fcr_per_hour_stays_per_hour(step_s):
    found = parse(hourly_csv("2024-06-13T22:00Z", [7, 8, 9], "time,price (EUR/MW/h)", step_s))
    assert found.series.per_hour().prices.tolist() == [7, 8, 9]


@pytest.mark.parametrize(
    ("heading", "step_h", "fcr", "message"),
    [
        ("t,price", 1, True, "60 minutes apart, but an FCR block has 4 hours"),
        ("t,price", 4, False, "240 minutes apart, but day-ahead"),
        ("t,price_eur_mwh", 4, True, "FCR prices are in EUR/MW"),
        ("t,price_eur_mw_block", 4, False, "--fcr-prices"),
    ],
)
def test_one_market_is_not_taken_for_the_other(heading, step_h, fcr, message):
    with pytest.raises(FormatError, match=message):
        parse(
            hourly_csv("2024-06-13T22:00Z", range(6), heading, step_h * 3600),
            Market.FCR if fcr else Market.DAY_AHEAD,
        )


@settings(max_examples=300)
@given(
    sample=st.sampled_from([*SAME.values(), a44(time_series(period(*DAY, 60, {1: 5, 3: -7})))]),
    edits=st.lists(
        st.tuples(st.integers(0, 5000), st.integers(0, 3), st.text('0129,;.:-"\n/ T<[', max_size=2)),
        max_size=3,
    ),
)
def test_damage_gives_a_sound_series_or_a_message(sample, edits):
    raw = bytearray(sample.encode() if isinstance(sample, str) else sample)
    for place, length, text in edits:
        raw[place % len(raw) : place % len(raw) + length] = text.encode()
    with contextlib.suppress(FormatError):
        series = parse(bytes(raw)).series
        assert (series.starts_s < series.ends_s).all()
        assert (series.ends_s[:-1] <= series.starts_s[1:]).all()
        assert 0 <= abs(series.prices).max() < 1e7
