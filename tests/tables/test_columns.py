"""The quick readers of a whole column agree with the careful ones of a single cell."""

import io
import math
from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.tables import content
from controller.tables.content import FormatError, Limits
from controller.tables.numbers import likely_mark, read_numbers, shown_mark
from controller.tables.series import read_recording
from controller.tables.table import stream_tables
from controller.tables.times.stamps import UNKNOWN, parse_stamp, parse_stamps
from controller.times import iso

SPELLINGS = [
    "%Y-%m-%dT%H:%M:%SZ",
    "%Y-%m-%d %H:%M:%S.%f+05:30",
    "%d.%m.%Y %H:%M",
    "%m/%d/%Y %I:%M:%S %p",
    "%Y%m%dT%H%M-03:30",
    "%a, %d %b %Y %H:%M:%S GMT",
    "%Y%m%d%H%M%S",
    "%d.%m.%y %H.%M.%S",
]


@settings(max_examples=60)
@given(
    rows=st.lists(
        st.tuples(
            st.floats(1.7e9, 1.7e9 + 2e5),
            st.sampled_from(SPELLINGS),
            st.integers(0, 60),
            st.text("06:. x", max_size=1),
        ),
        min_size=1,
        max_size=20,
    )
)
def test_a_column_of_times_is_read_as_its_cells_are(rows):
    texts = [datetime.fromtimestamp(instant_s, UTC).strftime(spelling) for instant_s, spelling, _, _ in rows]
    texts = [
        text[:place] + damage + text[place + 1 :]
        for text, (*_, place, damage) in zip(texts, rows, strict=True)
    ]
    stamps = parse_stamps(texts)
    for row, text in enumerate(texts):
        walls_s, offset_s = parse_stamp(text) or ((None,) * 3, None)
        expected = [UNKNOWN if value is None else value for value in (*walls_s, offset_s)]
        assert [*stamps.walls_s[:, row], stamps.offsets_s[row]] == expected, text


@pytest.mark.parametrize("text", ["1718359200", "1718359200.9", "1718359200123", "1718359200123456789"])
def test_unix_time_in_any_unit(text):
    assert parse_stamps([text]).walls_s[0, 0] == parse_stamp(text).walls_s[0] == 1718359200


@pytest.mark.parametrize(
    ("texts", "values"),
    [
        (["1.234,5", "-0,25", "n/a", "x"], [1234.5, -0.25, math.nan, math.inf]),
        (["1,234.5", "1e3", "1_0"], [1234.5, 1000, math.inf]),
        (["49,990", "50,004", "50"], [49.99, 50.004, 50]),
        (["1.234", "987", "0"], [1234, 987, 0]),
    ],
)
def test_the_column_shows_its_decimal_mark(texts, values):
    found = read_numbers(texts, shown_mark(texts) or likely_mark(texts))
    assert found.tolist() == pytest.approx(values, nan_ok=True)


def recording(raw, rows=1000):
    table = next(stream_tables(io.BytesIO(raw), Limits(size_mib=1, rows=rows)))
    return table, read_recording(table, 1, UTC)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("chunk_bytes", [7, 64, 1001])
def test_a_stream_may_be_cut_anywhere(encoding, chunk_bytes, monkeypatch):
    monkeypatch.setattr(content, "CHUNK_BYTES", chunk_bytes)
    lines = ['Zeit;Höhe;"Notiz\r\nzweizeilig"', *(f"{iso(1.7e9 + n)};{n},5;ä" for n in range(300))]
    lines[250] = "kaputt;1;"
    table, found = recording("\r\n".join(lines).encode(encoding))
    assert table.head.headings[1] == "Höhe"
    assert found.values.tolist() == np.delete(np.arange(300) + 0.5, 249).tolist()
    assert table.notes.warnings == ["line 252: 'kaputt' is not a date and time; skipped"]


@pytest.mark.parametrize(("count", "message"), [(5000, "limit of 1,000 rows"), (60_000, "limit of 1 MiB")])
def test_a_stream_past_a_limit_is_refused(count, message):
    with pytest.raises(FormatError, match=message):
        recording(b"t,v\n" + b"2024-06-14T10:00:00Z,1\n" * count, rows=1000 if count < 10_000 else 10**6)
