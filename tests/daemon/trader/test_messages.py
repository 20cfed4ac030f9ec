"""Awards and positions, as traders write them."""

import json
from zoneinfo import ZoneInfo

import pytest

from controller.daemon.trader.messages import AWARDS, POSITIONS, parse_message
from controller.market.review import Award, Refused
from tests.support import at, real_data

NOON_S = at("2024-06-01T12:00+02:00")
POSITION = {"id": "T-1", "market": "day_ahead", "start": "2024-06-01T10:00Z", "end": "2024-06-01T11:00Z"}
POSITION |= {"side": "buy", "size_mw": 2.5, "price": 40}


def parse(raw):
    return parse_message(raw, [AWARDS, POSITIONS], ZoneInfo("Europe/Berlin"), NOON_S)


@pytest.mark.parametrize(
    "raw",
    [
        b'{"awards": [{"id": "x", "awarded_mw": 2.5, "price": -7}]}',
        b'\xef\xbb\xbf [{"id": "x", "awarded_mw": 2.5, "price": -7, "size_mw": 8, "status": "pending"}]',
        b'{"Awards": [{"ID": "x", "Awarded_MW": "2.5", "Price": "-7"}]}',
        b"id,awarded_mw,price,comment\nx,2.5,-7,partly filled\n",
        b"id,awarded_mw,price\r\nx,2.5,-7\r\n\r\n",
        b'Results of today\n\nPrice;ID;awarded_mw;limit_price\n-7,00;"x";2,5;3\n',
        "id\tawarded_mw\tprice\nx\t2.5\t\u22127\n".encode("utf-16"),
    ],
)
def test_awards_are_read_as_traders_write_them(raw):
    assert parse(raw) == [Award("x", 2.5, -7)]


@pytest.mark.parametrize(
    ("raw", "why"),
    [
        (b"", "no award"),
        (b"[]", "no award"),
        (b'{"awards": 3}', "a list of objects"),
        (b'{"id": "x", "awarded_mw": 1', "not valid JSON"),
        pytest.param(b"[" * 100_000, "not valid JSON", id="deep"),
        pytest.param(b" " * 2**21, "1 MiB", id="large"),
        (b'{"id": "x", "awarded_mw": 1, "awarded_mw": 2}', "same key twice"),
        (b'{"id": "x", "awarded_mw": true}', "must be a number"),
        (b'{"id": "x", "awarded_mw": 1, "price": NaN}', "price must be a number"),
        (b'{"id": "x", "awarded_mw": 1, "prise": 5}', "'prise' is not known"),
        (b'{"id": [5], "awarded_mw": 1}', "id must be"),
        (b"bid,mw\nx,1\n", "the columns id and awarded_mw"),
        (b"id,awarded_mw\nx,\n", "line 2: awarded_mw must be"),
        (b"id,awarded_mw\nx,2,5\n", "line 2 has 3 cells"),
        (b"id,awarded_mw,price\nx,2,5,\n", "line 2 has 4 cells"),
        (b"id;awarded_mw;price\nx;1;1.234\n", "could mean"),
    ],
)
def test_unreadable_awards_are_refused_with_the_reason(raw, why):
    with pytest.raises(Refused, match=why):
        parse(raw)


@pytest.mark.parametrize("name", ["extra_column.csv", "quoted_numbers.json", "key_case.json"])
def test_awards_from_other_tools_are_read(name):
    assert parse(real_data(f"cases/awards_{name}").read_bytes()) == [Award("fcr-20240601T2200Z", 5, 61.2)]


@pytest.mark.parametrize(
    "raw",
    [
        json.dumps({"positions": [POSITION]}),
        json.dumps(POSITION | {"market": "Day-Ahead", "side": "BUY", "price_unit": "\u20ac/MWh"}),
        "ID;Market;Start;End;Side;Size MW;Price\nT-1;day ahead;01.06.2024 12:00;01.06.2024 13:00;buy;2,5;40\n",
    ],
)
def test_positions_are_read_as_traders_write_them(raw):
    [position] = parse(raw.encode())
    assert (position.id, position.versions[0].terms) == (
        "T-1",
        ("day_ahead", NOON_S, NOON_S + 3600, -2.5, 40),
    )


@pytest.mark.parametrize(
    ("wrong", "why"),
    [
        ({"market": "mfrr"}, "market must be one of"),
        ({"side": "long"}, "side must be"),
        ({"size_mw": -1}, "size_mw must be"),
        ({"size_mw": None}, "size_mw must be"),
        *(({"market": market}, "always sold") for market in ("fcr", "afrr_up", "afrr_down")),
        ({"price_unit": "ct/kWh"}, "must be in EUR/MWh"),
        ({"start": "2024-06-01T10:05Z"}, "on a quarter hour"),
        ({"start": "2024-06-01T11:00Z"}, "end must be after start"),
        ({"end": "2024-08-01T11:00Z"}, "no more than 35 days"),
        ({"end": "2042-06-01T11:00Z"}, "400 days from now"),
        ({"start": None}, "start is missing"),
        ({"id": "two\nlines"}, "one line"),
        ({"id": "x" * 101}, "at most 100"),
        ({"correction": "maybe"}, "true or false"),
        ({"corection": True}, "did you mean correction"),
    ],
)
def test_a_position_that_is_unclear_is_refused_with_the_reason(wrong, why):
    with pytest.raises(Refused, match=why):
        parse(json.dumps({"positions": [POSITION | wrong]}).encode())


def test_a_message_that_covers_too_much_time_is_refused():
    with pytest.raises(Refused, match="20000 quarter hours"):
        parse(json.dumps({"positions": [POSITION | {"end": "2024-07-01T10:00Z"}] * 7}).encode())


@pytest.mark.parametrize(
    ("most", "beyond"),
    [
        ({"id": "x" * 100}, {"id": "x" * 101}),
        ({"size_mw": 0}, {"size_mw": -0.01}),
        ({"size_mw": 99_999.9}, {"size_mw": 100_000}),
        ({"price": -9_999_999.5}, {"price": -10_000_000}),
        ({"end": "2024-06-01T10:15Z"}, {"end": "2024-06-01T10:00Z"}),
        ({"end": "2024-07-06T10:00Z"}, {"end": "2024-07-06T10:15Z"}),
    ],
)
def test_each_limit_of_a_position_lies_where_the_manual_says(most, beyond):
    assert len(parse(json.dumps(POSITION | most).encode())) == 1
    with pytest.raises(Refused, match=next(iter(beyond))):
        parse(json.dumps(POSITION | beyond).encode())


def test_a_message_may_cover_20_000_quarter_hours_and_no_size_beyond_the_largest():
    def message(last_end):
        ends = ["2024-07-02T16:00Z"] * 6 + [last_end]
        return json.dumps([POSITION | {"id": f"T{n}", "end": end} for n, end in enumerate(ends)]).encode()

    assert len(parse(message("2024-06-22T06:00Z"))) == 7
    with pytest.raises(Refused, match="20000 quarter hours"):
        parse(message("2024-06-22T06:15Z"))
    with pytest.raises(Refused, match="size_mw"):
        parse(json.dumps(POSITION | {"size_mw": 200_000}).encode())


def test_a_message_may_have_4000_entries():
    rows = [f"b{n},1\n".encode() for n in range(4001)]
    assert len(parse(b"id,awarded_mw\n" + b"".join(rows[:-1]))) == 4000
    with pytest.raises(Refused, match="limit"):
        parse(b"id,awarded_mw\n" + b"".join(rows))
