import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.droop import Droop
from sim.frequency import BLOCK_S, RecordedFrequency, SyntheticFrequency

START_S = 26_000 * BLOCK_S


@pytest.mark.parametrize("seed", [0, 1, 2, 1234])
def test_the_generator_matches_the_measured_grid(seed):
    hz = SyntheticFrequency(seed).window(START_S, 40 * 86400)
    assert hz.mean() == pytest.approx(50, abs=0.002)
    assert hz.std() == pytest.approx(0.022, rel=0.04)
    deviation = (hz - hz.mean()) / hz.std()
    for lag_s, correlation in ((10, 0.93), (60, 0.77), (300, 0.32), (3600, 0.40)):
        assert (deviation[lag_s:] * deviation[:-lag_s]).mean() == pytest.approx(correlation, abs=0.04)
    activation = Droop().activation(hz)
    assert np.abs(activation).mean() == pytest.approx(0.079, rel=0.05)
    for window_s, std_mwh in ((900, 0.018), (3600, 0.049), (14400, 0.135)):
        assert (activation.reshape(-1, window_s).sum(axis=1) / 3600).std() == pytest.approx(std_mwh, rel=0.12)


@given(offset_s=st.integers(BLOCK_S - 400, BLOCK_S + 10), seconds=st.integers(1, 500))
def test_a_value_depends_on_seed_and_instant_only(offset_s, seconds):
    whole = SyntheticFrequency(3).window(START_S, 2 * BLOCK_S)[offset_s : offset_s + seconds]
    assert np.array_equal(SyntheticFrequency(3).window(START_S + offset_s, seconds), whole)
    assert not np.array_equal(SyntheticFrequency(4).window(START_S + offset_s, seconds), whole)


def test_blocks_join_without_a_jump():
    grid = SyntheticFrequency(5)
    jumps_hz = [np.diff(grid.window(START_S + n * BLOCK_S - 1, 2))[0] for n in range(20)]
    assert np.abs(jumps_hz).max() < 0.015


def test_memory_stays_flat():
    grid = SyntheticFrequency(6)
    grid.window(0, 1)
    tracemalloc.start()
    for n in range(30):
        grid.window(n * BLOCK_S, 60)
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < 6 * 8 * BLOCK_S


def test_a_recording_has_nothing_outside_its_span():
    recording = RecordedFrequency(100, np.array([49.9, 50.1]))
    assert recording.window(101, 2).tolist() == [50.1, 50.1]
    for start_s in (99, 103):
        with pytest.raises(IndexError):
            recording.window(start_s, 1)
