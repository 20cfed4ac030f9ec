import gzip
import json

import pytest

from controller.backtest.frequency_file import read_frequency
from controller.backtest.plant import build_plant
from controller.errors import InputError
from controller.times import iso
from sim.frequency import SyntheticFrequency
from tests.support import at, make_config, real_data

START_S = at("2024-09-03T00:00Z")
MARKET = make_config().market
HZ = [49.99, 50.004, 50.025]


def table(values, heading="timestamp_utc,frequency_hz", seconds=range(9)):
    return "\n".join(
        [heading, *(f"{iso(START_S + n)},{value}" for n, value in zip(seconds, values, strict=False))]
    )


@pytest.fixture
def save(tmp_path):
    def write(content):
        (tmp_path / "grid").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "grid"

    return write


@pytest.mark.parametrize(
    "content",
    [
        table(HZ),
        gzip.compress(table(HZ).encode()),
        table([-10, 4, 25], "time,deviation_mhz"),
        table([-10, 4, 25], "time,Frequency (mHz)"),
        table([49990, 50004, 50025], "time,Frequency (mHz)"),
        table([-0.01, 0.004, 0.025], "time,Deviation [Hz]"),
        table([f"{hz} Hz" for hz in HZ]),
        "03.09.2024;02:00:00;49,990\n03.09.2024;02:00:01;50,004\n03.09.2024;02:00:02;50,025",
        json.dumps(
            {"unix_seconds": [START_S + n for n in range(4)], "data": [*HZ, None], "deprecated": False}
        ),
    ],
)
def test_same_frequency_however_saved(content, save, caplog):
    recording = read_frequency(save(content), MARKET, START_S, START_S + 3)
    assert recording.window(START_S, 3).tolist() == pytest.approx(HZ)
    assert caplog.text == ""


def test_samples_within_a_second_are_averaged_across_the_autumn_change(save):
    clocks = ["02:59:59.0", "02:59:59.5", "02:00:00.0", "02:00:00.5"]
    text = "".join(
        f"2024-10-27 {clock},{hz}\n" for clock, hz in zip(clocks, [49.9, 50.0, 50.0, 50.1], strict=True)
    )
    start_s = at("2024-10-27T00:59:59Z")
    assert read_frequency(save(text), MARKET, start_s).window(start_s, 2).tolist() == pytest.approx(
        [49.95, 50.05]
    )


@pytest.mark.parametrize("glitch", ["leer,0.0", "{},0.0", "{},ERR", "{},50.0,50.0", "{},-1e99"])
def test_a_loggers_glitch_is_skipped_and_named(glitch, save, caplog):
    lines = table([50.01] * 9).splitlines()
    lines.insert(5, glitch.format(iso(START_S + 3)))
    recording = read_frequency(save("\n".join(lines)), MARKET, START_S, START_S + 9)
    assert recording.window(START_S, 9).tolist() == pytest.approx([50.01] * 9)
    assert "line 6: " in caplog.text


def test_a_glitch_right_under_the_headings_is_no_heading(save, caplog):
    text = table(["50.01,7"] * 9, "time,frequency,phase").replace("\n", "\nleer,0.0,7\n", 1)
    assert read_frequency(save(text), MARKET, START_S).window(START_S, 1).tolist() == [50.01]
    assert "line 2: 'leer'" in caplog.text


def test_short_gaps_are_bridged_and_reported_once(save, caplog):
    file = save(table([49.9, "", 49.94, 49.97], seconds=[0, 1, 4, 7]))
    for _ in range(2):
        recording = read_frequency(file, MARKET, START_S, START_S + 8)
    assert recording.window(START_S, 8).tolist() == pytest.approx([49.9 + n / 100 for n in range(8)])
    assert caplog.text.count("bridged 5 s in 2 gaps") == 1


@pytest.mark.parametrize(
    ("start_s", "end_s", "message"),
    [
        (-60, 2, "no frequency from 2024-09-02T23:59:00Z to 2024-09-03T00:00:00Z"),
        (0, 3601, "gap from 2024-09-03T00:00:02Z to 2024-09-03T01:00:00Z"),
        (60, 120, "gap from 2024-09-03T00:00:02Z"),
        (3600, 7200, "no frequency from 2024-09-03T01:00:02Z to 2024-09-03T02:00:00Z"),
    ],
)
def test_a_run_that_is_not_covered_is_refused_before_it_starts(start_s, end_s, message, save):
    config = make_config(emulator__frequency_file=save(table([49.9] * 4, seconds=[0, 1, 3600, 3601])))
    with pytest.raises(InputError, match=message):
        build_plant(config, START_S + start_s, START_S + end_s)
    assert build_plant(config, START_S + 3600, START_S + 3602).frequency_hz == 49.9


def test_an_open_ended_run_stops_where_the_recording_does(save):
    plant = build_plant(make_config(emulator__frequency_file=save(table(HZ))), START_S)
    plant.reserve_mw = 1
    with pytest.raises(InputError, match="no frequency from 2024-09-03T00:00:03Z on"):
        plant.advance(START_S + 60)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (table([50, 0, 50]), "line 3: 0 is not a frequency"),
        (table([-10, 4, 25], "time,value"), "deviation_mhz"),
        (table([50, "x", 50]), "line 3: 'x' is not a number"),
        (table(["50,50"] * 3, "time,a,b"), "which column"),
        (table([""] * 3), "holds no frequency"),
    ],
)
def test_a_flaw_is_named(content, message, save):
    with pytest.raises(InputError, match=message):
        read_frequency(save(content), MARKET, START_S)


def test_the_plant_follows_the_generator_only_if_activation_moves_energy():
    assert build_plant(make_config("paper"), START_S).frequency is None
    assert (
        build_plant(make_config(seed=3), START_S).frequency_hz == SyntheticFrequency(3).window(START_S, 1)[0]
    )


def test_a_real_recording(caplog):
    recording = read_frequency(
        real_data("frequency_2024-09-03_to_10.csv.gz"), MARKET, START_S, START_S + 8 * 86400
    )
    assert recording.window(START_S, 3).tolist() == [49.997, 49.994, 49.99]
    assert recording.window(START_S, 8 * 86400).std() == pytest.approx(0.022, abs=0.001)
    assert "bridged 1539 s in 51 gaps" in caplog.text
