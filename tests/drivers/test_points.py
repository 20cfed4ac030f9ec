"""Encodings against literal registers: a driver and an emulator that share a profile share its mistakes."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.modbus.registers import place, plan_blocks
from drivers.profiles.points import Point, Unusable
from drivers.profiles.schema import ModbusOptions


@pytest.mark.parametrize(
    ("kind", "words", "raw"),
    [
        ("int16", (0xFF06,), -250),
        ("uint16", (0xFF06,), 65286),
        ("int32", (0xFFFC, 0x2F70), -250_000),
        ("uint32", (0x0098, 0x9680), 10_000_000),
        ("int64", (0xFFFF, 0xFFFF, 0xFFFF, 0xFFFE), -2),
        ("uint64", (0x0000, 0x0002, 0x540B, 0xE400), 10_000_000_000),
        ("float32", (0x4248, 0x0000), 50.0),
        ("float64", (0xC004, 0, 0, 0), -2.5),
        ("bool", (1,), 1),
    ],
)
def test_literal_registers(kind, words, raw):
    point = Point(type=kind)
    assert point.unpack(words, "high-first") == point.unpack(words[::-1], "low-first") == raw
    assert point.pack(raw, "high-first") == point.pack(raw, "low-first")[::-1] == words


@pytest.mark.parametrize(
    ("point", "raw", "exponent"),
    [
        (Point(model=701, type="int16"), -0x8000, 0),
        (Point(model=701), 0xFFFF, 0),
        (Point(model=701, type="int32"), -0x80000000, 0),
        (Point(model=701, type="uint32"), 0xFFFFFFFF, 0),
        (Point(model=701, type="uint64"), 2**64 - 1, 0),
        (Point(invalid=(7,)), 7, 0),
        (Point(type="float32"), math.nan, 0),
        (Point(type="float64"), math.inf, 0),
        (Point(type="bool"), 2, 0),
        (Point(range=(0, 10)), 11, 0),
        (Point(), 1, 11),
    ],
)
def test_an_invalid_value_is_never_a_number(point, raw, exponent):
    with pytest.raises(Unusable):
        point.decode(raw, exponent)


def test_a_full_battery_is_not_a_rounding_error_above_full():
    assert Point(scale=0.01).decode(10000, -2) == Point(scale=0.001).decode(1000) == 1.0


def test_encoding_clamps_and_steps_back_from_a_sentinel():
    assert Point(type="int16").encode(1e9) == 32767
    assert Point(type="int16", model=704).encode(-1e9) == -32767
    assert Point(model=711).encode(math.inf) == 0xFFFE
    assert Point().encode(-5) == 0


@given(
    st.sampled_from(["int16", "int32", "int64", "float32", "float64"]),
    st.floats(-1e30, 1e30),
    st.sampled_from([1, -1, 100, 0.001]),
    st.integers(-3, 5),
)
def test_a_setpoint_never_wraps_or_grows(kind, value, scale, exponent):
    point = Point(type=kind, model=704, scale=scale)
    words = point.pack(point.encode(value, exponent, math.trunc), "low-first")
    sent = point.decode(point.unpack(words, "low-first"), exponent)
    assert sent * value >= 0
    assert abs(sent) <= abs(value) * (1 + 1e-6) + 1e-6 * abs(scale) * 10.0**exponent


@given(st.sets(st.integers(0, 150), min_size=1), st.integers(4, 125), st.integers(0, 20))
def test_blocks_cover_every_point_within_the_limits(slots, max_block, max_gap):
    options = ModbusOptions(address_base=0)
    places = {str(slot): place(Point(address=2 * slot, type="int32"), options) for slot in slots}
    blocks = plan_blocks(places, places, max_block, max_gap)
    assert sorted(name for block in blocks for name in block.names) == sorted(places)
    for block in blocks:
        starts = sorted(places[name].start for name in block.names)
        assert (block.start, block.end) == (starts[0], starts[-1] + 2)
        assert block.end - block.start <= max_block
        assert all(starts[i + 1] - starts[i] - 2 <= max_gap for i in range(len(starts) - 1))


def test_a_value_and_its_scale_factor_share_a_request():
    points = {
        "other": Point(address=1),
        "power": Point(address=100, scale_factor="sf"),
        "sf": Point(address=140),
    }
    places = {name: place(point, ModbusOptions(address_base=1)) for name, point in points.items()}
    blocks = plan_blocks(places, places, 125, 125)
    assert [(block.start, block.names) for block in blocks] == [(0, {"other"}), (99, {"power", "sf"})]
