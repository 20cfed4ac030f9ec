"""However a log is exported, it gives the same readings, or a message that names the flag."""

import gzip
import io
import json
import random
import re
import zipfile
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from controller.audit.log.hints import Hints
from controller.audit.log.log import open_log
from controller.audit.log.roles import Role, Unit, role_of, unit_in
from controller.errors import InputError
from controller.record.export import COLUMNS
from controller.tables import sheets
from controller.tables.content import WORKBOOK_PART, Limits, unpack
from controller.times import iso
from tests.audit.grading import offered, run
from tests.audit.histories import battery
from tests.prices.helpers import BERLIN, xlsx
from tests.support import at

STEP_S = 300
SPRING_S, AUTUMN_S = at("2024-03-30T00:00Z"), at("2024-10-26T00:00Z")


def course(start_s=AUTUMN_S, hours=48, step_s=STEP_S):
    """Rows of time, SOC in percent and power as a share of the energy an hour. The power holds until the next row."""
    rng, soc, rows = random.Random(1), 50.0, []
    for instant_s in range(start_s, start_s + hours * 3600, step_s):
        load = round(0.13 * np.sin(instant_s / 8000) + rng.uniform(-0.04, 0.04), 4)
        rows.append((instant_s, round(soc, 2), float(load)))
        soc -= 100 * load * step_s / 3600
    return rows


ROWS = course()


def local(instant_s, spelling="%Y-%m-%d %H:%M:%S", zone=BERLIN):
    return datetime.fromtimestamp(instant_s, zone).strftime(spelling)


def wide(heading, line, rows=ROWS):
    return "\n".join([heading, *(line(*row) for row in rows)]) + "\n"


def plain(rows=ROWS):
    return wide("time,soc,power_mw", lambda t, s, p: f"{iso(t)},{s},{10 * p:.3f}", rows)


def zipped(**members):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(f"export/{name}.csv", text)
    return stream.getvalue()


def counters(heading, restarts=False, lead=0):
    """Of the charge and the discharge, in kWh. With `lead`, a row already counts the time up to the next."""
    lines, totals = [heading], np.array([0.0, 0.0] if restarts else [5e5, 4e5])
    for instant_s, soc, load in ROWS:
        flowing = np.array([max(-load, 0), max(load, 0)]) * 1e4 / 12
        lines.append(f"{instant_s},{soc},{','.join(f'{total:.3f}' for total in totals + lead * flowing)}")
        totals = totals * (not restarts or instant_s % 86400 > 0) + flowing
    return "\n".join(lines)


def exported(instant_s, soc, load):
    """Every other number follows the power too, so only its heading tells it apart."""
    cells = {name: "" if name.endswith(("_v", "state")) else 10 * load for name in COLUMNS}
    return ",".join(
        map(str, (cells | {"time": iso(instant_s).replace("Z", ".003Z"), "soc": soc / 100}).values())
    )


SOC_ONLY = wide("time,value", lambda t, s, p: f"{iso(t)},{s}")
POWER_ONLY = wide("time,value", lambda t, s, p: f"{iso(t)},{1e4 * p:.0f}")
EXPORTS = {
    "plain": plain(),
    "gzip": gzip.compress(plain().encode()),
    "utf-16 with tabs": plain().replace(",", "\t").encode("utf-16"),
    "newest first in local time": wide(
        "t,SoC,P", lambda t, s, p: f"{local(t)},{s},{1e4 * p:.0f}", ROWS[::-1]
    ),
    "shuffled": plain(random.Random(1).sample(ROWS, len(ROWS))),
    "each row twice": wide("t,SoC,P", lambda t, s, p: "\n".join([f"{local(t)},{s},{1e4 * p:.0f}"] * 2)),
    "share, and watts of charge": wide(
        "ts,stateOfCharge,batteryPower", lambda t, s, p: f"{t},{s / 100},{-1e7 * p}"
    ),
    "registers": wide("ts,BMS1_SOC,PCS_P_act", lambda t, s, p: f"{t}000,{100 * s:.0f},{1e5 * p:.0f}"),
    "german": wide(
        "Anlage Süd\n\nDatum;Uhrzeit;PV-Leistung [kW];Ladezustand [%];Batterieleistung [kW]",
        lambda t, s, p: f"{local(t, '%d.%m.%Y;%H:%M')};{t % 977};{s};{-1e4 * p:.1f}".replace(
            ".", ","
        ).replace(",", ".", 2),
    ).encode("cp1252"),
    "american": wide(
        "Timestamp (America/Chicago),State of Charge (%),Active Power (kW),Reactive Power (kvar),Power Setpoint",
        lambda t, s, p: (
            f'{local(t, "%m/%d/%Y %I:%M %p", ZoneInfo("America/Chicago"))},{s},"{1e4 * p:,.0f}",5,1'
        ),
    ),
    "row of units": wide(
        "time,SOC,Batt\nUTC,%,kW", lambda t, s, p: f"{local(t, zone=UTC)},{s},{1e4 * p:.0f}"
    ),
    "units in the cells": wide(
        '"Time","SOC","Power"',
        lambda t, s, p: f"{iso(t)},{s}%,{f'{10 * p:.3f} MW' if abs(p) > 0.1 else f'{1e4 * p:.0f} kW'}",
    ),
    "voltage and current": wide(
        "Time,SOC,Voltage,Current", lambda t, s, p: f"{iso(t)},{s},1250,{-8e3 * p:.2f}"
    ),
    "millivolts": wide("Time,SOC,U_dc [mV],I_dc [kA]", lambda t, s, p: f"{iso(t)},{s},1250000,{8 * p:.5f}"),
    "split by direction": wide(
        "time,Battery level,Battery charging power (kW),Battery discharging power (kW),Grid power (kW)",
        lambda t, s, p: f"{iso(t)},{s},{max(-1e4 * p, 0):.0f},{max(1e4 * p, 0):.0f},{t % 977}",
    ),
    "the only meter is the grid's": wide("time,soc,grid_power", lambda t, s, p: f"{iso(t)},{s},{10 * p:.3f}"),
    "ac beside dc and a forecast": wide(
        ",time,mode,soc,soc_min,true_soc,dc_power,ac_power,other_power",
        lambda t, s, p: (
            f"{t % 9},{iso(t)},{'up' if p > 0 else 'down'},{s},5,1,{9.9 * p},{10 * p},{t % 7 - 3}"
        ),
    ),
    "tags in turn": wide(
        "entity_id,state,last_changed", lambda t, s, p: f"sensor.bess_power,{1e7 * p},{local(t)}"
    )
    + wide("", lambda t, s, p: f"sensor.bess_soc,{s},{local(t)}\nlight.hall,on,{local(t)}"),
    "historian": wide(
        "TagName;DateTime;Value;Unit;Quality",
        lambda t, s, p: (
            f"B1.SOC;{local(t)};{s};%;Good\nB1.P;{local(t)};{10 * p:.3f};MW;Good\nB1.P;{local(t)};9;MW;Bad"
        ),
    ),
    "influx": wide(
        "#group,false,false,true,false,false,true,true\n,result,table,_start,_time,_value,_field,_measurement",
        lambda t, s, p: "\n".join(
            f",,{n},{iso(AUTUMN_S)},{iso(t)},{value},{name},battery"
            for n, (name, value) in enumerate([("soc", s), ("power", 1e4 * p)])
        ),
    ),
    "a time for each value": wide(
        "SOC Time;SOC ValueY;Power Time;Power ValueY",
        lambda t, s, p: f"{local(t)};{s};{local(t)};{1e4 * p:.0f}",
    ),
    "a row for each value": wide("time,soc,power", lambda t, s, p: f"{iso(t)},{s},\n{iso(t)},,{10 * p:.3f}"),
    "workbook": xlsx(
        *(
            [
                ["time", "SOC", "Power kW"],
                *([datetime.fromisoformat(local(t)), s, 1e4 * p] for t, s, p in rows),
            ]
            for rows in (ROWS[:200], ROWS[200:])
        )
    ),
    "json": json.dumps(
        {"data": [{"t": t * 10**9, "battery": {"soc": s, "power": 10 * p}} for t, s, p in ROWS]}
    ),
    "a member for each tag": zipped(battery_soc=SOC_ONLY, battery_power=POWER_ONLY),
    "a file for each tag": {"soc.csv": SOC_ONLY, "power_kw.csv": POWER_ONLY},
    "overlapping files": {
        "b.csv": plain(ROWS[250:]),
        "a.csv": plain(ROWS[:300]),
        "c.csv": "time,soc,power_mw\n",
    },
    "a renamed tag": {
        "a.csv": plain(ROWS[:300]),
        "b.csv": wide(
            "time,bms_soc,bess_kw", lambda t, s, p: f"{iso(t)},{s / 100},{1e4 * p:.0f}", ROWS[300:]
        ),
    },
    "names that say nothing": wide(
        "t,x1,x2,x3,x4", lambda t, s, p: f"{t},{t % 977},{s},{230 + t % 7},{-1e4 * p:.0f}"
    ),
    "french": wide("Date;Niveau batterie;Puissance", lambda t, s, p: f"{local(t)};{s};{1e4 * p:.0f}"),
    "a pair that only the SOC tells": wide(
        "t,Ladezustand,Solar,Batterie (Laden),Batterie (Entladen),Haus",
        lambda t, s, p: f"{t},{s},{t % 977},{max(-1e4 * p, 0):.0f},{max(1e4 * p, 0):.0f},{t % 631}",
    ),
    "a hybrid inverter's power beside the battery's": wide(
        "t,soc,Battery power [kW],Store", lambda t, s, p: f"{t},{s},{max(1e4 * p, t % 977):.0f},{1e4 * p:.0f}"
    ),
    "energy for each row": wide("t,soc,Battery energy (kWh)", lambda t, s, p: f"{t},{s},{1e4 * p / 12:.4f}"),
    "stored energy": wide("t,MW,ENERGY_STORED", lambda t, s, p: f"{t},{10 * p:.3f},{s / 10:.3f}"),
    "a register without its sign": wide(
        "t,soc,battvolt,battcurr", lambda t, s, p: f"{t},{s},1000,{1e4 * p % 6553.6:.1f}"
    ),
    "three phases": wide("t,soc,P_L1,P_L2,P_L3", lambda t, s, p: f"{t},{s}" + f",{1e4 * p / 3:.4f}" * 3),
    "summer time in words": wide(
        "t,soc,p", lambda t, s, p: f"{local(t)}{' DST' * (t < at('2024-10-27T01:00Z'))},{s},{10 * p:.3f}"
    ),
    "our own export": wide(",".join(COLUMNS), exported),
    "an unset clock": plain([(0, 50, 0.1), (300, 50, 0.1), *ROWS]),
    "unused columns": wide("time,soc,Power in kW,charge_limit", lambda t, s, p: f"{iso(t)},{s},{1e4 * p},0"),
    "joined files with a torn line": plain(ROWS[:300]) + "2024-10-2\0\0\0\n" + plain(ROWS[300:]),
}


@pytest.fixture
def read(tmp_path):
    def opened(content, config=None, **hints):
        files = content if isinstance(content, dict) else {"log": content}
        for name, text in files.items():
            (tmp_path / name).write_bytes(text.encode() if isinstance(text, str) else text)
        with open_log(
            [tmp_path / name for name in files], Hints(**hints), config or battery(), lambda _: None
        ) as log:
            days = list(log.steps(lambda _: None))
        names = "instants_s", "after_gap", "soc", "power_mw", "charged_mwh", "discharged_mwh"
        steps = {name: np.concatenate([getattr(day, name) for day in days]) for name in names}
        others = {role: np.concatenate([day.others[role] for day in days]) for role in days[0].others}
        return log, steps | others

    return opened


def assert_is(steps, rows=ROWS, energy_mwh=10):
    instants_s, soc, load = np.array(rows).T
    assert steps["instants_s"].tolist() == instants_s.tolist()
    assert steps["soc"] == pytest.approx(soc / 100)
    assert steps["power_mw"] == pytest.approx(load * energy_mwh, abs=1e-6 * energy_mwh)
    net_mwh = steps["charged_mwh"] - steps["discharged_mwh"]
    assert net_mwh / energy_mwh == pytest.approx((soc - soc[0]) / 100, abs=2e-4)
    assert not steps["after_gap"][1:].any()


@pytest.mark.parametrize("name", EXPORTS)
def test_same_readings_however_exported(name, read, monkeypatch):
    monkeypatch.setattr(sheets, "BLOCK_CELLS", 610)  # So that the repeated hour is split between blocks.
    assert_is(read(EXPORTS[name])[1])


@pytest.mark.parametrize("energy_mwh", [0.0024, 0.3, 10, 400])
@pytest.mark.parametrize("per_mw", [1, -1e3, 1e6])
def test_sign_and_unit_follow_from_the_soc_at_any_size(energy_mwh, per_mw, read):
    text = wide("time,soc,power", lambda t, s, p: f"{iso(t)},{s},{p * energy_mwh * per_mw}")
    log, steps = read(text, battery(energy_mwh / 4, energy_mwh))
    assert_is(steps, energy_mwh=energy_mwh)
    unit, sign = {1: ("MW", "discharge"), -1e3: ("kW", "charge"), 1e6: ("W", "discharge")}[per_mw]
    assert log.taken[Role.POWER].startswith(f"'power' in {unit}; positive is {sign}; a value holds")


@pytest.mark.parametrize(
    "text",
    [
        counters("t,soc,Charged energy (kWh),Discharged energy (kWh)"),
        counters("t,soc,up,down", lead=1),
        counters("t,soc,Ladeenergie heute,Entladeenergie heute", restarts=True),
    ],
    ids=["lifetime", "ahead of its row", "daily"],
)
def test_counters_give_the_energy(text, read):
    log, steps = read(text)
    assert "as a counter" in log.taken[Role.POWER]
    net = (steps["charged_mwh"] - steps["discharged_mwh"]) / 10
    assert net == pytest.approx(steps["soc"] - steps["soc"][0], abs=0.005)


def test_a_workbook_in_an_archive_is_read(read):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        archive.writestr("log.xlsx", EXPORTS["workbook"])
    assert_is(read(stream.getvalue())[1])
    assert WORKBOOK_PART in unpack(stream.getvalue(), Limits(size_mib=1, rows=1000))


def test_local_time_across_the_spring_change_and_a_clock_that_ignores_it(read):
    rows = course(SPRING_S)
    assert_is(read(wide("t,soc,p", lambda t, s, p: f"{local(t)},{s},{10 * p}", rows))[1], rows)
    log, steps = read(wide("t,soc,p", lambda t, s, p: f"{local(t, zone=UTC)},{s},{10 * p}", rows))
    assert_is(steps, rows)
    assert "read as UTC; see --timezone" in log.warnings[0]


def test_the_order_of_day_and_month_waits_for_a_day_that_shows_it(read, monkeypatch):
    monkeypatch.setattr(sheets, "BLOCK_CELLS", 600)
    rows = course(at("2024-06-11T00:00Z"), 72)
    assert_is(
        read(wide("t,soc,p", lambda t, s, p: f"{local(t, '%m/%d/%Y %H:%M')},{s},{10 * p}", rows))[1], rows
    )


def test_limits_and_cell_voltages_come_in_truesocs_units(read):
    heading = "time,soc,power,Max charge power (kW),DCL,Max cell voltage,MinCellV,Max cell temp,Charge voltage limit"
    _, steps = read(
        wide(heading, lambda t, s, p: f"{iso(t)},{s},{10 * p},-4000,{0 if s < 30 else 280},3350,3.3,25,900")
    )
    assert steps[Role.DISCHARGE_LIMIT] == pytest.approx(10 * (steps["soc"] >= 0.3))
    assert [steps[role][0] for role in (Role.CHARGE_LIMIT, Role.CELL_MAX, Role.CELL_MIN)] == pytest.approx(
        [4, 3.35, 3.3]
    )


def test_hourly_means_are_counted_from_middle_to_middle(read):
    instants_s, soc, load = np.array(course(hours=120, step_s=60)).T.reshape(3, -1, 60)
    rows = list(zip(instants_s[:, 0], soc.mean(axis=1), load.mean(axis=1), strict=True))
    log, steps = read(plain(rows))
    assert "samples or means" in log.taken[Role.POWER]
    assert steps["instants_s"].tolist() == instants_s[:, 0].tolist()
    net = (steps["charged_mwh"] - steps["discharged_mwh"]) / 10
    assert np.abs(np.diff(net - steps["soc"])).max() < 0.005


def test_in_a_log_of_changes_a_value_holds_through_hours_of_silence(read):
    lines, now_s, soc = ["tag,time,value", f"soc,{iso(AUTUMN_S)},20"], AUTUMN_S, 20
    for power_mw, points in [(-2, 60), (0, 0), (5, -50), (-1, 30), (0, 0), (3, -30), (0, 0)]:
        lines.append(f"power,{iso(now_s)},{power_mw}")
        now_s += 0 if points else 9 * 3600
        for _ in range(abs(points)):
            now_s, soc = now_s + 360 // abs(power_mw), soc + np.sign(points)
            lines.append(f"soc,{iso(now_s)},{soc}")
    _, steps = read("\n".join(lines))
    assert not steps["after_gap"][1:].any()
    assert (steps["charged_mwh"][-1], steps["discharged_mwh"][-1]) == pytest.approx((9, 8), abs=0.11)
    assert np.diff(steps["instants_s"]).max() <= 600


@pytest.mark.parametrize("hole", ["", "{},unavailable,unavailable", "{},65535,NaN", "{},I/O Timeout,#N/A"])
def test_a_gap_is_never_counted_across(hole, read):
    lines = plain().splitlines()
    lines[100:130] = [hole.format(line.partition(",")[0]) for line in lines[100:130]]
    _, steps = read("\n".join(lines))
    after = np.flatnonzero(steps["after_gap"])[1:]
    assert steps["instants_s"][[after[0] - 1, *after]].tolist() == [ROWS[98][0], ROWS[129][0]]
    assert steps["charged_mwh"][after[0]] == steps["charged_mwh"][after[0] - 1]


def test_a_spike_is_skipped_and_reported(read):
    log, steps = read(plain([*ROWS[:99], (*ROWS[99][:2], 4321), *ROWS[100:]]))
    assert np.abs(steps["power_mw"]).max() < 2
    assert "far beyond 10 MW in 1 sample" in log.warnings[0]


def spoiled(rows, change):
    return plain([change(*row) if index in rows else row for index, row in enumerate(ROWS)])


@pytest.mark.parametrize(
    ("rows", "change", "warning"),
    [
        (range(100, 104), lambda t, s, p: (t, 0, 0), "4 rows.*both stand for no data"),
        (range(250, 330), lambda t, s, p: (t, 0, 0), "80 rows.*both stand for no data"),
        (range(9), lambda t, s, p: (t, 0, 0), "9 rows.*both stand for no data"),
        (range(5, 570, 10), lambda t, s, p: (t, -1, p), "57 rows.*that value stands for no data"),
        (range(5, 570, 50), lambda t, s, p: (t, 100, p), "12 rows.*that value stands for no data"),
        (range(5, 570, 5), lambda t, s, p: (t, 255, p), "113 values of 'soc' as no measurement, such as 255"),
        (range(101, 160), lambda t, s, p: (t, *ROWS[100][1:]), "59 rows.*the logger had stopped"),
        (range(100, 170), lambda t, s, p: (t, s, 0), "rows.*the power does not show it"),
        (range(480, 576), lambda t, s, p: (t, s / 100, p), "rows.*the SOC stands still"),
    ],
)
def test_rows_that_are_no_measurement_are_dropped_and_counted(rows, change, warning, read):
    log, steps = read(spoiled(rows, change))
    assert re.search(warning, " ".join(log.warnings))
    true_soc = {instant_s: soc / 100 for instant_s, soc, _ in ROWS}
    assert steps["soc"] == pytest.approx(
        [true_soc[at_s // STEP_S * STEP_S] for at_s in steps["instants_s"]], abs=0.02
    )
    net = (steps["charged_mwh"] - steps["discharged_mwh"]) / 10
    assert np.abs(np.diff(net - steps["soc"]))[~steps["after_gap"][1:]].max() < 0.025


def test_an_soc_that_falls_to_zero_at_a_cut_off_is_real(read):
    cut_off = [(t, s, p) for t, s, p in ROWS if s > 15][:80]
    last_s = cut_off[-1][0]
    down = [
        (last_s + STEP_S * n, cut_off[-1][1] - 2 * n, 0.24) for n in range(1, int(cut_off[-1][1] - 15) // 2)
    ]
    up = [(down[-1][0] + STEP_S * n, 2 * max(n - 9, 0), -0.24 * (n >= 9)) for n in range(1, 40)]
    log, steps = read(plain(cut_off + down + up))
    assert (steps["soc"].min(), log.warnings) == (0, [])


def test_a_code_for_no_value_does_not_set_a_columns_unit(read):
    text = wide("t,soc,p,Max cell voltage", lambda t, s, p: f"{t},{s},{10 * p},{65535 if t % 900 else 3.31}")
    log, steps = read(text)
    assert (log.taken[Role.CELL_MAX], np.nanmax(steps[Role.CELL_MAX])) == ("'Max cell voltage' in V", 3.31)
    assert "384 values of 'Max cell voltage' as no measurement, such as 65535" in log.warnings[0]


def test_a_battery_that_is_nearly_always_empty_still_reads_in_percent(read):
    empty = [(AUTUMN_S - STEP_S * n, 1, 0.0) for n in range(3000, 0, -1)]
    assert read(plain(empty + ROWS[:100]))[0].taken[Role.SOC] == "'soc' in %"


def test_our_own_export_needs_no_move_of_the_soc(read):
    log, steps = read(wide(",".join(COLUMNS), exported, [(AUTUMN_S + n, 50, 0.0) for n in range(200)]))
    assert (set(steps["soc"]), "in MW; positive is discharge" in log.taken[Role.POWER]) == ({0.5}, True)


def test_flags_settle_what_the_log_cannot(read):
    text = wide("a,b,x1,x2", lambda t, s, p: f"{iso(0.9 * t)},{local(t, zone=UTC)},{s},{-1e5 * p:.0f}")
    hints = {"columns": {Role.TIME: "b", Role.SOC: "X1", Role.POWER: "x2"}, "timezone": UTC}
    assert_is(read(text, **hints)[1])
    assert_is(read(text, **hints, units={Role.POWER: Unit("W", 100)}, positive_is_discharge=False)[1])


def with_power(heading, power):
    return wide(f"t,soc,{heading}", lambda t, s, p: f"{t},{s},{power(t, p)}")


LATER = {instant_s + 3600: load for instant_s, _, load in ROWS}
OTHER = [(t, 100 - s, -p) for t, s, p in ROWS]
TWO = "time,inverter,soc,power\n" + "".join(
    f"{iso(t)},{name},{s},{10 * p}\n" for name, rows in (("A7", ROWS), ("B2", OTHER)) for t, s, p in rows
)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (with_power("power", lambda t, p: abs(10 * p)), "no sign, so it is probably the size"),
        (with_power("battery_charge", lambda t, p: max(-10 * p, 0)), "probably the charge alone"),
        (with_power("power", lambda t, p: max(10 * p, t % 977 / 2000)), "hybrid inverter's power"),
        (with_power("pv_power", lambda t, p: t % 977), "'pv_power': it is probably another device's"),
        (with_power("power", lambda t, p: 0), "it is always zero"),
        (with_power("power", lambda t, p: 10 * LATER.get(t, 0)), "about 60 minutes ahead of the SOC's"),
        (
            with_power("power setpoint", lambda t, p: 10 * p),
            "such as 'power setpoint', can be named with --column",
        ),
        (wide("t,soc,power", lambda t, s, p: f"{t},50,{10 * p}"), "it stands still while"),
        (wide("t,soc,power", lambda t, s, p: f"{t},{round(s, -1)},{10 * p}"), "steps of 10 points"),
        (
            wide("t,x,power", lambda t, s, p: f"{t},{t % 97},{10 * p}"),
            "cannot find an SOC.*it has 'x', 'power'",
        ),
        (plain() + plain(OTHER), "probably of several batteries, and nothing tells them apart"),
        (plain(ROWS[::60]), "in rows at most 3 hours apart"),
        (wide("t,soc,p", lambda t, s, p: f"{t},{s},{10 * p:.3f}".replace(".", ",")), "decimal commas"),
        ("time,soc,power\n", "no rows of data"),
        (gzip.compress(plain().encode())[:-99], "cut short"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 80 else "",
)
def test_a_log_that_allows_no_verdict_is_told_why(content, message, read):
    with pytest.raises(InputError, match=message):
        read(content)


SHORT = ROWS[:288]
WITH_A_HALF = wide("t,soc,in,out", lambda t, s, p: f"{t},{s},{max(-10 * p, 0)},{max(10 * p, 0)}", SHORT)


@pytest.mark.parametrize(
    ("content", "flags", "message", "added"),
    [
        (TWO, "", "2 batteries, 'A7', 'B2', told apart by the column 'inverter'", "--battery A7"),
        (
            TWO,
            "--positive charge",
            "takes 'A7' alone. Besides, the SOC shows that a positive",
            "--battery A7",
        ),
        (TWO, "--battery C", "the log has only 'A7', 'B2'", "--battery A7"),
        (plain(SHORT), "--battery 1", "no batteries with an SOC each", ""),
        (
            plain(SHORT).replace("_mw", "_kw"),
            "",
            "holds 0.01 MWh, and not 10",
            "--energy-mwh 0.01 --power-mw 0.01",
        ),
        (plain(SHORT), "--power-mw 0.5", "far beyond the rating of 0.5", "--energy-mwh 10 --power-mw 1.6"),
        (plain(SHORT), "--positive charge", "a positive 'power_mw' is discharge", ""),
        (plain(SHORT), "--unit power=kW", "with the unit given", ""),
        (
            WITH_A_HALF,
            "--column power=in --positive charge",
            "the charge alone. It does follow 'out' less 'in'",
            "",
        ),
        (plain(ROWS[:3]).replace("_mw", ""), "", "too few to show", "--unit power=MW --positive discharge"),
        (plain(ROWS[:3]), "--unit power=MW", "too few to show", "--unit power=MW --positive discharge"),
        (
            wide("t,soc,p", lambda t, s, p: f"01/02/2024 {local(t, '%H:%M')},{s},{10 * p}", ROWS[:99]),
            "--timezone UTC",
            "day or month first",
            "--timezone UTC --date-order day",
        ),
        (
            wide("t,soc,voltage,x", lambda t, s, p: f"{t},{s},900,{1e4 * p}", SHORT),
            "",
            "could be the power or the current",
            "--column power=x",
        ),
    ],
    ids=lambda value: value if len(value) < 80 else "",
)
def test_a_question_gives_the_whole_command_that_works(content, flags, message, added, tmp_path):
    (file := tmp_path / "my log.csv").write_text(content)
    nameplate = "--energy-mwh 10 --power-mw 10 "
    with pytest.raises(InputError, match=message) as refusal:
        run(file, *nameplate.split(), *flags.split(), "--json")
    arguments = offered(refusal.value)
    assert arguments == [str(file), *(nameplate * ("--energy-mwh" not in added) + added).split(), "--json"]
    assert json.loads(run(*arguments).stdout)["days_replayed"] > 0


def test_batteries_are_told_apart_by_any_column_or_by_their_files(read):
    polled_in_turn = sorted(
        f"{iso(t + lag_s)},{n},{s},{10 * p}"
        for n, lag_s, rows in ((1, 0, ROWS), (2, 7, OTHER))
        for t, s, p in rows
    )
    assert_is(read("\n".join(["time,wr,soc,power", *polled_in_turn]), battery="1")[1])
    assert_is(read(TWO, battery="b2")[1], OTHER)
    assert_is(read(TWO.replace("inverter", "rack"), columns={Role.SOC: "B2 soc"})[1], OTHER)
    with pytest.raises(InputError, match="told apart by their files"):
        read({"a.csv": plain(), "b.csv": plain(OTHER)})


def test_a_heading_that_the_log_lacks_is_named(read):
    with pytest.raises(InputError, match="--column soc=level: the log has no numbers of that name"):
        read(plain(), columns={Role.SOC: "level"})


@pytest.mark.parametrize(
    ("role", "names"),
    [
        (Role.SOC, "SoC_3|USOC|ess0/Soc|battsoc|Akku Ladestand"),
        (
            Role.POWER,
            "Pac_total_W|_sum/EssActivePower|Wirkleistung|Battery charge/discharge power|BESS MW|P [kW]",
        ),
        (Role.VOLTAGE, "Vbat|Battery Voltage (V)|Spannung|U_dc"),
        (Role.CURRENT, "Ibat|Battery Current|Strom [A]|pack_amps"),
        (
            Role.CHARGE_LIMIT,
            "charge_limit_mw|CCL|ess0/AllowedChargePower|Max. Ladeleistung|Charge current limit",
        ),
        (
            Role.DISCHARGE_LIMIT,
            "discharge_limit_mw|MaxDischargePower|Available discharge power|Max. Entladestrom",
        ),
        (Role.CELL_MAX, "cell_max_v|Highest cell voltage|Vmax|max_cell_mv|Max. Zellspannung"),
        (
            None,
            "setpoint_mw|fcr_sold_mw|charge_available_mwh|SOC target|SOH|Power factor|Max cell voltage ID|Temp",
        ),
    ],
)
def test_names_that_exports_use(role, names):
    for name in names.split("|"):
        assert (role_of(name, unit_in(name)) or [None])[0] == role, name
