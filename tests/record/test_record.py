"""The record on disk, and its way out as CSV."""

import csv
import io
import math
import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from controller.config.reserves import RESERVES
from controller.core.reserve.standing import State
from controller.daemon.recorder import BATCH_S
from controller.errors import InputError
from controller.record.export import write_csv
from controller.record.folder import RecordFolder
from controller.record.format import COLUMNS, PRODUCTS, STATES, Decimals, decode, encode
from controller.times import DAY_S
from tests.support import at

START_S = at("2024-06-01T00:00Z")
DECIMALS = Decimals.of(10, 10)
FORMAT_1 = bytes.fromhex(
    "74524543012d00000006d2b8e2789c636666b039fc1f1bd070e4c42a6ec8cf80557c11037671791ce2cc38c4191818e4b101"
    "061c00003d928289"
)


def row(time, **values):
    return [time, *(values.get(name) for name in COLUMNS[1:])]


def exported(folder, start_s=START_S, end_s=START_S + 9 * DAY_S):
    stream = io.StringIO()
    found = write_csv(folder, start_s, end_s, stream)
    return list(csv.DictReader(stream.getvalue().splitlines())), found


def test_the_format_has_a_place_for_every_reserve_and_state():
    assert (PRODUCTS, set(STATES)) == (RESERVES, set(State))


def test_a_batch_in_the_first_format_still_opens():
    (batch,) = decode(FORMAT_1, "old")
    assert batch.values[0, :3].tolist() == [START_S, 49.987, -1.25]


@settings(max_examples=30, derandomize=True)
@given(st.lists(st.one_of(st.none(), st.floats(-5000, 5000), st.just(math.inf)), min_size=1, max_size=40))
def test_any_value_comes_back_to_the_kilowatt_and_unknown_stays_unknown(powers_mw):
    (batch,) = decode(encode([row(START_S + n, power_mw=mw) for n, mw in enumerate(powers_mw)], DECIMALS), "")
    known = [math.nan if mw in (None, math.inf) else mw for mw in powers_mw]
    assert batch.values[:, 2].tolist() == approx(known, abs=0.00051, nan_ok=True)


def test_a_small_battery_keeps_its_watts(tmp_path):
    folder = RecordFolder(tmp_path)
    folder.append([row(START_S, power_mw=0.001234)], Decimals.of(0.01, 0.02), 90)
    assert exported(folder)[0][0]["power_mw"] == "0.001234"


def test_a_day_of_noise_in_every_column_takes_less_than_3_mb():
    rng, rows = np.random.default_rng(0), 3000
    spread = {"time": 0.02, "hz": 0.02, "mw": 0.5, "mwh": 0.01, "soc": 0.001, "v": 0.01, "state": 1}
    values = np.abs([rng.normal(0, spread[name.rpartition("_")[2]], rows) for name in COLUMNS]).T
    values[:, [index for index, name in enumerate(COLUMNS) if name.endswith(("sold_mw", "held_mw"))]] = 3
    values[:, 0] += START_S + np.arange(rows)
    size = sum(len(encode(batch.tolist(), DECIMALS)) for batch in values.reshape(-1, BATCH_S, len(COLUMNS)))
    assert size * DAY_S / rows < 3e6


def test_an_export_has_the_span_in_order_with_its_gaps(tmp_path):
    folder, midnight_s = RecordFolder(tmp_path), START_S + DAY_S
    folder.append([row(midnight_s + n, soc=0.5, fcr_state=1) for n in (-2, -1, 0.25, 60, 61)], DECIMALS, 90)
    folder.append([row(midnight_s + n, soc=0.6) for n in (30, 60)], DECIMALS, 90)
    rows, _ = exported(folder, midnight_s - 1, midnight_s + 61)
    assert [(r["time"][11:], r["soc"], r["power_mw"], r["fcr_state"]) for r in rows] == [
        ("23:59:59.000Z", "0.50000", "", "delivered"),
        ("00:00:00.250Z", "0.50000", "", "delivered"),
        ("00:00:30.000Z", "0.60000", "", ""),
        ("00:01:00.000Z", "0.50000", "", "delivered"),
    ]


def test_a_write_torn_anywhere_costs_only_its_own_batch(tmp_path):
    batches = [encode([row(START_S + n)], DECIMALS) for n in range(3)]
    for kept in range(1, len(batches[1])):
        for filler in (b"", b"\0" * (len(batches[1]) - kept + 1)):
            (tmp_path / "2024-06-01.rec").write_bytes(batches[0] + batches[1][:kept] + filler + batches[2])
            rows, found = exported(RecordFolder(tmp_path))
            assert ([r["time"][17:19] for r in rows], found.damaged > 0) == (["00", "02"], True)


def test_a_newer_format_is_refused_by_name():
    batch = encode([row(START_S)], DECIMALS)
    with pytest.raises(InputError, match=r"day\.rec has format 2"):
        list(decode(batch[:4] + struct.pack("B", 2) + batch[5:], "day.rec"))


def test_whole_days_are_kept_by_count_so_a_wrong_clock_erases_one_at_most(tmp_path):
    folder = RecordFolder(tmp_path)
    for day in (0, 1, 2, 3, 4, 9000):
        folder.append([row(START_S + day * DAY_S)], DECIMALS, 3)
    assert [file.stem for file in folder.files()] == ["2024-06-03", "2024-06-04", "2024-06-05", "2049-01-21"]


@pytest.mark.parametrize("version", [0, 3, 129])
def test_a_flipped_format_among_sound_batches_is_a_gap(version):
    batch = encode([row(START_S)], Decimals.of(10, 10))
    place = batch.index(1, 4)
    flipped = batch[:place] + bytes([version]) + batch[place + 1 :]
    assert [one is None for one in decode(batch + flipped + batch, "day.rec")] == [False, True, False]
