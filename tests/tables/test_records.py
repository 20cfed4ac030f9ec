import pytest

from controller.tables.content import FormatError, Limits
from controller.tables.records import Layout, read_records
from tests.prices.helpers import BERLIN, xlsx
from tests.support import at

AWARDS = Layout(
    "awards", ("id", "awarded_mw"), ("price", "correction"), ("awarded_mw", "price"), {"limit_price"}
)
POSITIONS = Layout("positions", ("id", "start", "size_mw"), numbers=("size_mw",))


def read(content):
    raw = content.encode() if isinstance(content, str) else content
    return read_records(raw, [AWARDS, POSITIONS], Limits(size_mib=1, rows=10))


@pytest.mark.parametrize(
    "content",
    [
        "id,awarded_mw,price,comment\nb1,5,61.2,in part",
        "Results\n\nID;Awarded MW;Price;Order no\nb1;5;61,20;77".encode("utf-16"),
        '{"Awards": [{"ID": "b1", "awardedMw": "5", "Price": " 61.2"}], "sent": "today"}',
        '[{"id": "b1", "awarded_mw": 5, "price": 61.2, "note": {"by": "x"}}]',
        '{"id": "b1", "awarded_mw": 5.0, "price": "61,2"}',
        xlsx([["Notes"]], [["id", "awarded_mw", "price"], ["b1", 5, 61.2]]),
    ],
)
def test_same_record_however_written(content):
    (record,) = read(content)
    found = record.layout, record.text("id"), record.number("awarded_mw"), record.number("price")
    assert found == (AWARDS, "b1", 5, 61.2)


def test_the_columns_tell_the_kind():
    (record,) = read("id,start,size_mw\n17,01.06.2024 13:00,2")
    assert (record.layout, record.text("id")) == (POSITIONS, "17")
    assert record.instant_s("start", BERLIN) == at("2024-06-01T11:00Z")


def test_an_absent_field_is_none_and_a_flag_may_be_spelled():
    first, second = read(
        "id,awarded_mw,price,limit_price,service,correction\na,1,,3,FCR,TRUE\nb,2,n/a,3,FCR,"
    )
    assert [first.number("price"), second.number("price")] == [None, None]
    assert [first.flag("correction"), second.flag("correction")] == [True, None]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        *[
            (f"id,awarded_mw,{name}\nb,5,61.2", "line 2: .* did you mean price")
            for name in ("prize", "prcie", "Preis", "clearing_price_eur")
        ],
        ('{"awards": [{"id": "b", "awarded_mw": 5, "corection": true}]}', "entry 1: .* mean correction"),
        ('{"awards": [{"id": "b", "awarded_mw": 5, "ID": "c"}]}', "same key twice"),
        ('{"awards": [{"id": "b", "awarded_mw": true}]}', "awarded_mw must be a number"),
        ('{"awards": [{"id": "b", "awarded_mw": NaN}]}', "awarded_mw must be a number"),
        ('{"awards": [{"id": "b", "awarded_mw": "five"}]}', "entry 1: 'five' is not a number"),
        ('{"awards": 5}', "expected a list"),
        ('{"awards": []}', "holds no awards"),
        ("id,awarded_mw\nb,5,5", "line 2 has 3 cells"),
        ("id,mw\nb,5", "columns id and awarded_mw"),
        ("id,awarded_mw\n" + "b,5\n" * 11, "limit of 10 rows"),
    ],
)
def test_flaw_is_named(content, message):
    with pytest.raises(FormatError, match=message):
        read(content)[0].number("awarded_mw")


@pytest.mark.parametrize(
    ("start", "message"), [("2024-10-27 02:15", "twice"), ("2024-03-31 02:15", "not exist")]
)
def test_a_local_time_at_a_clock_change_needs_its_offset(start, message):
    with pytest.raises(FormatError, match=message):
        read(f"id,start,size_mw\nb,{start},2")[0].instant_s("start", BERLIN)
