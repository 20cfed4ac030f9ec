"""The daemon against EPRI's OpenDER, a model of an IEEE 1547 inverter, behind SunSpec registers."""

import asyncio
import logging
import math

import numpy as np
import pytest
from opender import DER, DER_BESS

from controller.daemon.assembly import open_daemon
from controller.market.calendar import Product
from controller.market.ledger import Bid
from drivers.droop import Droop
from tests.daemon.rig import QUICK, START_S, LocalSolver, fill_store, prices
from tests.drivers.bank import Bank, model
from tests.support import make_config

RATED_W, FCR_MW, TICK_S = 10e6, 5, 10
SCHEDULE_MW = [2, 0, -3, 1]
TO_60_HZ = 1.2
"""OpenDER knows only 60 Hz. Its slopes are per unit, so frequencies and deadbands are scaled on the way in."""
GRID_CODE = [0, 200, 0, 200, 5000, 5000, 0, 5, 0]
M701, M704, M711, M713 = 40054, 40209, 40276, 40310


class Inverter(Bank):
    def __init__(self):
        chain = [0x5375, 0x6E53, *model(702, 50, {2: [10000], 45: [3]})]
        chain += model(701, 153, {4: [3, 1], 10: [0], 17: [0, 50000], 115: [0xFFFD, 3], 120: [0x8000]})
        chain += model(704, 65, {22: [0] * 11, 55: [0]})
        chain += model(
            711, 32, {2: [1, 0, 1, 2, 0, 0, 0, 0, 0, 0xFFFD, 0xFFFB, 0, *GRID_CODE, 1, *GRID_CODE, 0]}
        )
        chain += model(713, 7, {4: [5000], 6: [0], 8: [0xFFFE]})
        super().__init__({(1, 3, 40000): [*chain, 0xFFFF]})
        self.der = DER_BESS()
        ratings = dict.fromkeys(
            ("NP_VA_MAX", "NP_P_MAX", "NP_P_MAX_CHARGE", "NP_APPARENT_POWER_CHARGE_MAX"), RATED_W
        )
        for name, value in (ratings | {"NP_BESS_CAPACITY": 10e6, "SOC_INIT": 0.5}).items():
            setattr(self.der.der_file, name, value)

    def get(self, start, count=1, signed=False):
        words = b"".join(self.registers[1, 3, start + i].to_bytes(2) for i in range(count))
        return int.from_bytes(words, signed=signed)

    def run_second(self, frequency_hz):
        registers, settings = self.registers, self.der.der_file
        if self.get(M711 + 3) == 2:
            registers |= {(1, 3, M711 + 14 + i): registers[1, 3, M711 + 24 + i] for i in range(9)}
            registers[1, 3, M711 + 3] = 0
        settings.PF_MODE_ENABLE = bool(self.get(M711 + 2))
        settings.PF_DBOF, settings.PF_DBUF = (self.get(M711 + at, 2) / 1000 * TO_60_HZ for at in (14, 16))
        settings.PF_KOF, settings.PF_KUF = (self.get(M711 + at) / 1e5 for at in (18, 19))
        settings.PF_OLRT, settings.NP_P_MIN_PU = (
            self.get(M711 + 20, 2),
            self.get(M711 + 22, signed=True) / 100,
        )
        setpoint_w = self.get(M704 + 22) * self.get(M704 + 24, 2, signed=True)
        self.der.update_der_input(v_pu=1, f=frequency_hz * TO_60_HZ, p_dem_pu=setpoint_w / RATED_W)
        power_w, _ = self.der.run()
        registers[1, 3, M701 + 10] = round(power_w / 1000) & 0xFFFF
        registers[1, 3, M701 + 18] = round(frequency_hz * 1000)
        registers[1, 3, M713 + 4] = round(self.der.bess_soc * 10000)
        return power_w / 1e6


def wandering_hz(second):
    return 50 - 0.07 * math.sin(second / 400) - 0.002 * math.sin(second / 17)


async def errors_mw(tmp_path, seconds, **keys):
    """Delivered less schedule less droop for each second, once a quarter hour is half a minute old."""
    terms = {"limit_price": 0, "gate_s": START_S - 86400, "results_s": START_S - 80000}
    bids = [
        Bid(
            product=Product.FCR,
            start_s=START_S,
            end_s=START_S + 14400,
            power_mw=5,
            awarded_mw=FCR_MW,
            **terms,
        )
    ]
    for start_s, mw in zip(range(START_S, START_S + 3600, 900), SCHEDULE_MW, strict=True):
        span = {"start_s": start_s, "end_s": start_s + 900, "power_mw": mw, "awarded_mw": mw}
        bids += [Bid(product=Product.DAY_AHEAD, **span, **terms)] if mw else []
    fill_store(tmp_path / "state", bids)
    inverter, now_s, errors = Inverter(), START_S, []
    async with await asyncio.start_server(inverter.serve, "127.0.0.1", 0) as server:
        usual = {"market__awards": "external", "http__listen": "127.0.0.1:0"}
        usual |= {"device__url": f"modbus://127.0.0.1:{server.sockets[0].getsockname()[1]}"}
        usual |= {
            "device__timeout_seconds": 60,
            "device__connect_seconds": 60,
            "control__tick_seconds": TICK_S,
        }
        config = make_config(state_dir=tmp_path / "state", **QUICK | usual | keys)
        async with open_daemon(config, prices(), lambda: now_s, solver=LocalSolver(config)) as daemon:
            for second in range(seconds):
                now_s, frequency_hz = START_S + second, wandering_hz(second)
                power_mw = inverter.run_second(frequency_hz)
                if second % 900 >= 30:
                    errors.append(
                        power_mw - SCHEDULE_MW[second // 900] - FCR_MW * Droop().share(frequency_hz)
                    )
                if second % TICK_S == 0:
                    await daemon.tick(lock_step=True)
    return np.abs(errors), inverter


@pytest.fixture(autouse=True)
def opender_by_the_second(monkeypatch, caplog):
    monkeypatch.setattr(DER, "t_s", 1)
    caplog.set_level(logging.ERROR)  # OpenDER warns of each setting that the standard does not require.


async def test_by_default_the_power_follows_schedule_plus_droop_for_an_hour(tmp_path):
    assert np.mean([abs(wandering_hz(second) - 50) > 0.01 for second in range(3600)]) > 0.85
    errors, inverter = await errors_mw(tmp_path, 3600)
    # The droop is a tick old, which shows most at the deadband's edge, where it jumps by 0.25 MW.
    assert errors.mean() < 0.03
    assert errors.max() < 0.33
    assert [at for _, at, _ in inverter.writes if M711 <= at < M713] == []


async def test_the_devices_own_droop_misses_the_schedule(tmp_path):
    errors, _ = await errors_mw(tmp_path, 1000, control__fcr="device")
    assert errors[-1] > 1.5
