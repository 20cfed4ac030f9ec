"""Tables that people really bring: the right prices, or a message that names the choices. Never other prices."""

import json
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from controller.prices.markets import Market
from controller.prices.zones import EIC
from controller.tables.content import FormatError
from tests.prices.helpers import hourly_csv, parse, rows, xlsx
from tests.support import at

RIGHT = [("2024-07-15T08:00:00Z", 60, 71.25), ("2024-07-15T09:00:00Z", 60, -8.5)]
T1, T2 = (start for start, _, _ in RIGHT)


def table(heading, first, second):
    return f"time,{heading}\n{T1},{first}\n{T2},{second}"


def zoned(heading, zone, hour):
    return (
        f"time,{heading},price\n2024-07-15 {hour:02}:00,{zone},71.25\n2024-07-15 {hour + 1:02}:00,{zone},-8.5"
    )


def records(**fields):
    return [
        {"start": start, **{key: pair[n] for key, pair in fields.items()}} for n, start in enumerate((T1, T2))
    ]


PRICES = (71.25, -8.5)
CLEAR = {
    **{
        f"{other} beside {price}": table(f"{other},{price}", "900,71.25", "950,-8.5")
        for other, price in [
            ("Day-ahead load forecast", "price"),
            ("Day-ahead Gesamtlast", "Preis"),
            ("Day-ahead wind [MW]", "Day-ahead"),
            ("Day-ahead kysyntä", "hinta"),
            ("Prévision J-1 consommation", "Prix spot"),
            ("Spot volume (MWh)", "Spot"),
            ("price_forecast", "price"),
            ("revenue_eur", "price"),
            ("DE_load_actual", "DE_price"),
            ("Gas price", "Power price"),
            ("FR", "GER"),
            ("Precio España", "Precio Alemania"),
        ]
    },
    "unit column": table("price,price_unit", "0.07125,EUR/kWh", "-0.0085,EUR/kWh"),
    "unit column of any name": table("prix,mesure", "7.125,ct/kWh", "-0.85,ct/kWh"),
    "unit for each row": table("price,unit", "7.125,ct/kWh", "-8.5,EUR/MWh"),
    "currency and unit apart": table("price,currency,unit", "0.07125,EUR,kWh", "-0.0085,EUR,kWh"),
    "another column's unit": table(
        "load,load_unit,price,price_unit", "9,kWh,71.25,€/MWh", "9,kWh,-8.5,€/MWh"
    ),
    "unit in parts": table("price,price_valuta,price_measure", "0.07125,EUR,KWH", "-0.0085,EUR,KWH"),
    "unit in the heading and a column": table("price per kWh,valuta", "0.07125,EUR", "-0.0085,EUR"),
    "a gate before the start": f"gate,delivery,price\n2024-07-15T07:00Z,{T1},71.25\n{T1},{T2},-8.5",
    "unit in the cell": table("price", "7.125 ct/kWh", "-0.85 ct/kWh"),
    "cents with three decimals": f"Zeit;Preis in ct/kWh\n{T1};7,125\n{T2};-0,850",
    "zones in a column of any name": table("marché,price", "GER,71.25", f"GER,-8.5\n{T1},NO3,1\n{T2},NO3,2"),
    **{
        f"time zone {zone}": zoned(heading, zone, hour)
        for heading, zone, hour in [
            ("timezone", "UTC", 8),
            ("zone", "GMT", 8),
            ("tz", "Europe/Helsinki", 11),
            ("Zeitzone", "MESZ", 10),
            ("fuseau horaire", "UTC+1", 9),
            ("GMT offset", "0", 8),
            ("utc_offset", "-04:00", 4),
            ("utc_offset_minutes", "180", 11),
            ("Time Zone", "local", 10),
        ]
    },
    "time zone in the heading": "time (Europe/Lisbon),price\n2024-07-15 09:00,71.25\n2024-07-15 10:00,-8.5",
    "day before start": "day,start,price\n2024-07-15,2024-07-15 10:00,71.25\n2024-07-15,2024-07-15 11:00,-8.5",
    "ranges of hours": "Date,Hours,price\n15-07-2024,10\xa0-\xa011,71.25\n15-07-2024,11 - 12,-8.5",
    "date in parts": "Year,Month,Day,Hour,Minute,price\n2024,7,15,10,0,71.25\n2024,7,15,11,0,-8.5",
    "spanish months": "hora;precio\n15 de julio de 2024 10:00;71,25\n15 de julio de 2024 11:00;-8,5",
    "nested values": json.dumps(
        {"unit": "EUR/kWh", "tags": [{"id": 1}], "data": records(values=[{"spot": p / 1000} for p in PRICES])}
    ),
    "areas beside summaries": json.dumps(
        {
            "areas": ["GER", "NL"],
            "blockAggregates": records(mean=(1, 2)),
            "entries": records(perArea=[{"NL": 5, "GER": p} for p in PRICES]),
        }
    ),
    "today and tomorrow": json.dumps(
        {"data": {"homes": [{"today": records(total=PRICES)[:1], "tomorrow": records(total=PRICES)[1:]}]}}
    ),
    "a list for each zone": json.dumps({"FR": records(price=(1, 2)), "DE-LU": records(price=PRICES)}),
    "pairs": json.dumps({"series": [[at(T1) * 1000, 71.25], [at(T2) * 1000, -8.5]]}),
    "times as keys": json.dumps({"price": {T1: 71.25, T2: -8.5}}),
    "named columns": json.dumps(
        {"columns": ["load", "price"], "index": [T1, T2], "data": [[9, p] for p in PRICES]}
    ),
    "json lines": "\n".join(map(json.dumps, records(price=PRICES))),
    "json time zone": json.dumps(
        {"timezone": "UTC", "prices": [{"t": t[:16], "price": p} for t, _, p in RIGHT]},
    ),
}


@pytest.mark.parametrize("name", CLEAR)
def test_a_clear_table_is_read(name):
    found = parse(CLEAR[name])
    assert (rows(found.series), found.warnings) == (RIGHT, [])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (table("NO3,NO4,NO5", "1,2,3", "4,5,6"), "only for NO3, NO4, NO5"),
        (table("EE,LT", "1,2", "4,5"), "only for EE, LT"),
        (table("XYZ,FR", "1,2", "4,5"), r"several columns .*'XYZ', 'FR'"),
        (table("price,price_fr", "1,2", "4,5"), r"several columns .*'price', 'price_fr'"),
        (table("buy price,sell price", "1,2", "4,5"), "'buy price', 'sell price'.*--column"),
        (table("Day-ahead Total Load Forecast", "1", "4"), "no column of prices"),
        (table("price_eur_mwh,unit", "1,ct/kWh", "4,ct/kWh"), "mixes EUR/MWh and ct/kWh"),
        (table("price,price_unit", "1,SEK/MWh", "4,SEK/MWh"), "not in euros"),
        (table("price,valuta", "1,DKK", "4,DKK"), "not in euros"),
        (zoned("timezone", "Mars", 8), "line 2: 'Mars' is not a time zone"),
        ("date,hour,price\n2024-07-15,5,1\n2024-07-15,6,2", "from 0 or from 1"),
        ("date,period,price\n2024-07-15,1,1\n2024-07-15,2,2", "hours or quarter hours"),
        (
            "date,hour ending,price\n2024-10-27,9,1\n2024-10-27,10,2",
            "count from midnight or follow the clock",
        ),
        (json.dumps({"a": records(x=(1, 2)), "b": records(y=(1, 2))}), "several tables, 'a' and 'b'"),
    ],
)
def test_an_ambiguous_table_is_refused_with_its_choices(content, message):
    with pytest.raises(FormatError, match=message):
        parse(content)


@pytest.mark.parametrize(
    ("heading", "keys"),
    [
        ("SE2,SE1", {"prices__zone": "se1"}),
        ("FR,XYZ", {"prices__zone": "XYZ"}),
        ("FR,GER", {"prices__zone": "DE-LU"}),
        ("FR,DE_LU", {"prices__zone": "GER"}),
        ("SUD,NORD", {"prices__zone": "IT-North"}),
        ("buy price,sell price", {"prices__column": "Sell Price"}),
    ],
)
def test_the_user_settles_a_choice(heading, keys):
    assert rows(parse(table(heading, "1,71.25", "2,-8.5"), **keys).series) == RIGHT


def test_each_market_takes_its_own_column():
    text = "time,fcr_price,day_ahead_price\n2024-07-15T02:00Z,40,7\n2024-07-15T06:00Z,50,8"
    assert parse(text, Market.FCR).series.prices.tolist() == [40, 50]
    assert parse(text.replace("T06", "T03"), Market.DAY_AHEAD).series.prices.tolist() == [7, 8]


def test_it_says_what_it_took():
    found = parse("time,tz,FR ct/kWh,GER ct/kWh\n2024-07-15 08:00,UTC,1,2\n2024-07-15 09:00,UTC,3,4")
    assert found.taken == "column 'GER ct/kWh'; zone DE-LU; unit ct/kWh; time zone UTC"


def test_cet_in_summer_is_local_time_and_is_reported():
    found = parse(zoned("timezone", "CET", 10))
    assert (rows(found.series), len(found.warnings)) == (RIGHT, 1)


DAYS = {"2024-03-31": 23, "2024-07-15": 24, "2024-10-27": 25}


def whole_day(day, step_s=3600, timezone="Europe/Berlin"):
    start = datetime.fromisoformat(day).replace(tzinfo=ZoneInfo(timezone)).isoformat()
    return rows(
        parse(hourly_csv(start, [n + 0.5 for n in range(DAYS[day] * 3600 // step_s)], step_s=step_s)).series
    )


def on_the_clock(day, first, again="{}"):
    hours = {23: [0, 1, *range(3, 24)], 24: range(24), 25: [0, 1, 2, 2, *range(3, 24)]}[DAYS[day]]
    return [(again if n == 3 == hour + 1 else "{}").format(hour + first) for n, hour in enumerate(hours)]


NUMBERINGS = {
    "counted from 1": ("Hora", 3600, lambda day: range(1, DAYS[day] + 1)),
    "counted from 0": ("hour", 3600, lambda day: range(DAYS[day])),
    "unknown heading": ("valanda", 3600, lambda day: range(1, DAYS[day] + 1)),
    "clock from 0": ("Stunde", 3600, lambda day: on_the_clock(day, 0)),
    "clock with 3B": ("Hour", 3600, lambda day: on_the_clock(day, 1, "{}B")),
    "25 in place": ("hour", 3600, lambda day: on_the_clock(day, 1, "25")),
    "half hours": ("Settlement Period", 1800, lambda day: range(1, 2 * DAYS[day] + 1)),
    "quarters": ("Periodo", 900, lambda day: range(1, 4 * DAYS[day] + 1)),
    "hours and quarters": (
        "MTU",
        900,
        lambda day: [f"H{n // 4 + 1}Q{n % 4 + 1}" for n in range(4 * DAYS[day])],
    ),
}


@pytest.mark.parametrize("day", DAYS)
@pytest.mark.parametrize("name", NUMBERINGS)
def test_numbered_periods_down_and_across(name, day):
    heading, step_s, labels = NUMBERINGS[name]
    labels = [str(label) for label in labels(day)]
    prices = [f"{n},50" for n in range(len(labels))]
    down = f"date;{heading};price\n" + "".join(
        f"{day};{a};{b}\n" for a, b in zip(labels, prices, strict=True)
    )
    across = f"date;{';'.join(labels)}\n{day};{';'.join(prices)}"
    for content in (down, across):
        found = parse(content)
        assert (rows(found.series), found.warnings) == (whole_day(day, step_s), [])


@pytest.mark.parametrize("day", DAYS)
def test_a_column_for_the_extra_hour_stays_empty_on_other_days(day):
    prices = [n + 0.5 for n in range(DAYS[day])]
    counted = [["Date", *range(1, 26)], [day, *prices]]
    lacking = {23: [2, 2], 24: [3], 25: []}[DAYS[day]]
    for place in lacking:
        prices.insert(place, None)
    hours = ["Hour 1", "Hour 2", "Hour 3A", "Hour 3B", *(f"Hour {n}" for n in range(4, 25))]
    for sheet in (counted, [["Delivery day", *hours, "Baseload"], [day, *prices, 99]]):
        found = parse(xlsx(sheet))
        assert (rows(found.series), found.warnings) == (whole_day(day), [])


@pytest.mark.parametrize("day", DAYS)
@pytest.mark.parametrize(("heading", "parts"), [("Quarter", (1, 2, 3, 4)), ("Minute", (0, 15, 30, 45))])
def test_a_numbered_hour_with_its_parts(day, heading, parts):
    lines = [f"{day},{n // 4 + 1},{parts[n % 4]},{n + 0.5}" for n in range(4 * DAYS[day])]
    assert rows(parse("\n".join([f"Date,Hour,{heading},Price", *lines])).series) == whole_day(day, 900)


def test_omies_file_with_no_headings():
    lines = [f"2024;10;27;{n + 1};9.5;{n + 0.5};" for n in range(25)]
    found = parse("\r\n".join(["MARGINALPDBC;", *lines, "*"]), prices__zone="ES")
    assert rows(found.series) == whole_day("2024-10-27")


def test_numbered_hours_follow_the_stated_time_zone():
    text = "date,hour (EET),price\n" + "".join(f"2024-10-27,{n + 1},{n + 0.5}\n" for n in range(25))
    assert rows(parse(text).series) == whole_day("2024-10-27", timezone="Europe/Helsinki")


def test_series_across_take_their_day_from_the_title():
    def line(name, first):
        return f"{name};" + "".join(f"{first + n},50;" for n in range(24))

    text = "\n".join(
        [
            "OMIE;Emisión :06/07/2024 - 13:20;;07/08/2024;Precio (EUR/MWh);;",
            ";" + "".join(f"{n};" for n in range(1, 25)),
            line("Precio en el sistema español (EUR/MWh)", 0),
            line("Precio en el sistema portugués (EUR/MWh)", 100),
            line("Energía total del sistema español (MWh)", 500),
        ]
    )
    for zone, price in (("ES", 0.5), ("PT", 100.5)):
        assert rows(parse(text.encode("cp1252"), prices__zone=zone).series)[0] == (
            "2024-08-06T22:00:00Z",
            60,
            price,
        )
    with pytest.raises(FormatError, match="only for ES, PT"):
        parse(text)


@pytest.mark.parametrize(
    ("heading", "labels"),
    [
        ("block_hour", range(0, 24, 4)),
        ("block", range(1, 7)),
        ("product", [f"{n:02}_{n + 4:02}" for n in range(0, 24, 4)]),
    ],
)
def test_fcr_blocks_by_number(heading, labels):
    found = parse(f"date,{heading},price_eur_mw\n" + "".join(f"2024-10-27,{label},40\n" for label in labels))
    assert (found.market, [minutes for _, minutes, _ in rows(found.series)]) == (
        Market.FCR,
        [300] + [240] * 5,
    )


def test_every_eic_code_has_its_check_character():
    alphabet = "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ-"
    for code in EIC.values():
        weighted = sum(alphabet.index(char) * (16 - n) for n, char in enumerate(code[:15]))
        assert code[15] == alphabet[36 - (weighted - 1) % 37], code
