"""How the emulated device behaves behind SunSpec's DER models, 701 to 715."""

import math
from collections.abc import Collection, Mapping
from functools import partial
from typing import ClassVar

from drivers.profiles.encoding import droop_slope
from sim.devices.inverter import Inverter, Timer
from sim.devices.point_map import finest_exponent
from sim.devices.sunspec.device import INT32, Models, SunSpecDevice

MODELS = (1, 701, 702, 704, 711, 713, 715, 802, 64900)
IN_PROGRESS, DONE, FAILED = range(3)
NARROWEST_HZ, STEEPEST = 0.017, 0.02
"""IEEE 1547 requires no narrower deadband and no steeper slope."""

_SET_POINTS = ("DbOf", "DbUf", "KOf", "KUf", "RspTms", "PMin")
_SETPOINT = {"704.WSetEna", "704.WSetMod", "704.WSet", "704.WSetPct", "704.WSetRvrtTms", "715.OpCtl"}
_DROOP = {"711.Ena", "711.AdptCtlReq", "711.RvrtTms", "64900.FcrW", "715.OpCtl"}
_FIELDS = {
    "713.SoC": "soc",
    "713.SoH": "soh",
    "701.W": "power_mw",
    "701.Hz": "frequency_hz",
    "701.TotWhAbs": "charged_mwh",
    "701.TotWhInj": "discharged_mwh",
    "702.WMax": "rated_mw",
    "715.DERHb": "heartbeat",
    "64900.AfrrW": "afrr_setpoint_mw",
}


class DerDevice(SunSpecDevice):
    choices: ClassVar = {
        **dict.fromkeys(("704.WSetEna", "704.WSetMod", "704.WSetEnaRvrt", "711.Ena"), (0, 1)),
        "704.WMaxLimPctEna": (0, 1),
        "711.RvrtCtl": (0, 1, 2),
        "715.OpCtl": (0, 1, 2, 3),
    }
    shifting = ("701.W_SF", "701.TotWh_SF", "704.WSet_SF", "713.Pct_SF")
    settings = (
        *(
            "704.WSetEna",
            "704.WSetMod",
            "704.WSetRvrt",
            "704.WSetEnaRvrt",
            "711.Ena",
            "711.RvrtCtl",
            "64900.FcrW",
        ),
        *(f"711.{name}2" for name in _SET_POINTS),
    )

    def __init__(self, inverter: Inverter) -> None:
        super().__init__(inverter, MODELS, _FIELDS)

    def _own_settings(self) -> Models:
        deadband_hz, setpoint_sf = self._spec.droop.deadband_hz, max(0, finest_exponent(self._rated_w, INT32))
        droop_set = {"DbOf": deadband_hz, "DbUf": deadband_hz, "KOf": 0.05, "KUf": 0.05, "PMin": -100}
        return {
            701: {"ACType": 2, "Hz_SF": -4, "W_SF": self._power_sf},
            702: {"CtrlModes": 0b100010, "W_SF": self._rating_sf}
            | dict.fromkeys(("WMaxRtg", "WChaRteMaxRtg", "WDisChaRteMaxRtg"), self._rated_w),
            704: {"WSetMod": 1, "WSet_SF": setpoint_sf, "WSetPct_SF": -2}
            | {"WMaxLimPct": 100, "WMaxLimPct_SF": -2},
            711: {"NCtl": 2, "AdptCtlRslt": DONE, "Db_SF": -3, "ReadOnly1": 1}
            | {f"{name}{number}": value for name, value in droop_set.items() for number in (1, 2)},
            713: {"WHRtg": self._rated_wh, "WH_SF": self._energy_sf, "Pct_SF": -2},
            715: {"OpCtl": 1},
            64900: {"FcrW_SF": setpoint_sf},
        }

    def _own_live(self, measured: Mapping[str, float]) -> dict[str, float]:
        inverter, reading = self.inverter, self.inverter.measure()
        running = bool(reading.ready and self._started)
        return {
            "701.St": running,
            "701.InvSt": 3 if running else 0 if reading.ready else 6,
            "701.ConnSt": running,
            "701.W": measured["power_w"],
            "701.Hz": measured["frequency_hz"],
            "701.TotWhInj": measured["discharged_wh"],
            "701.TotWhAbs": measured["charged_wh"],
            "702.WMax": measured["rated_power_w"],
            **self._ceiling("704.WMaxLimPctEna", "704.WMaxLimPct"),
            "704.WSetRvrtRem": self._remaining_s(inverter.setpoint_timer),
            "711.RvrtRem": self._remaining_s(inverter.droop_timer),
            "711.K_SF": self._slope_sf,
            "713.WHAvail": measured["soc"] * self._rated_wh,
            "713.SoC": measured["soc"] * 100,
            "713.SoH": measured["soh"] * 100,
            "715.LocRemCtl": not reading.remote,
            "715.DERHb": measured["heartbeat"],
            "64900.AfrrW": measured["afrr_setpoint_w"],
            "64900.AfrrHb": measured["afrr_heartbeat"],
        }

    @property
    def _slope_sf(self) -> int:
        return round(self.inverter.size("coarse_slope", -5))

    @property
    def _started(self) -> bool:
        return self.memory["715.OpCtl"] in (1, 3)

    def _remaining_s(self, timer: Timer) -> float:
        return 0 if math.isinf(timer.due_s) else math.ceil(timer.due_s - self.inverter.plant.now_s)

    def _obey(self, written: Collection[str]) -> None:
        inverter, memory = self.inverter, self.memory
        inverter.written_ceiling = memory["704.WMaxLimPct"] / 100 if memory["704.WMaxLimPctEna"] else math.inf
        if not _SETPOINT.isdisjoint(written):
            self._apply_setpoint()
            seconds = memory["704.WSetRvrtTms"] * memory["704.WSetEna"]
            inverter.setpoint_timer = inverter.timer(seconds, self._revert)
        if "711.AdptCtlReq" in written and memory["711.AdptCtlReq"]:
            adopt = partial(self._adopt, int(memory["711.AdptCtlReq"]))
            memory["711.AdptCtlRslt"] = IN_PROGRESS
            if seconds := inverter.size("slow_adoption", 0):
                inverter.adoption_timer = inverter.timer(seconds, adopt)
            else:
                adopt()
        if not _DROOP.isdisjoint(written):
            self._apply_droop()
            inverter.droop_timer = inverter.timer(
                memory["711.RvrtTms"] * memory["711.Ena"], self._revert_droop
            )

    def _apply_setpoint(self) -> None:
        memory = self.memory
        power_w = memory["704.WSet"] if memory["704.WSetMod"] else memory["704.WSetPct"] / 100 * self._rated_w
        self.inverter.setpoint_mw = power_w / 1e6 if memory["704.WSetEna"] and self._started else 0.0

    def _revert(self) -> None:
        for name in ("704.WSet", "704.WSetPct", "704.WSetEna"):
            self.memory[name] = self.memory[f"{name}Rvrt"]
        self._apply_setpoint()

    def _adopt(self, number: int) -> None:
        memory = self.memory
        usable = number in (1, 2) and memory[f"711.KOf{number}"] > 0 and memory[f"711.KUf{number}"] > 0
        if usable and self.inverter.fault("strict_droop"):
            usable = memory[f"711.KUf{number}"] >= STEEPEST and memory[f"711.DbUf{number}"] >= NARROWEST_HZ
        memory["711.AdptCtlRslt"] = DONE if usable else FAILED
        if usable:
            memory |= {f"711.{name}1": memory[f"711.{name}{number}"] for name in _SET_POINTS}
            self._apply_droop()

    def _apply_droop(self) -> None:
        """The slope sets the reserve. It has three digits, so a headroom that rounds to it gives the rest."""
        memory, droop = self.memory, self._spec.droop
        responds = memory["711.Ena"] and min(memory["711.DbOf1"], memory["711.DbUf1"]) < droop.full_hz
        reserve_w = memory["64900.FcrW"]
        if responds:
            slope, point, exponent = memory["711.KUf1"], self.points["711.KUf1"], self._slope_sf
            implied = point.encode(droop_slope(droop, self._rated_w, reserve_w), exponent)
            if not reserve_w or abs(implied - point.encode(slope, exponent)) > 1:
                reserve_w = droop_slope(droop, self._rated_w, 1) / slope
        self.inverter.reserve_mw = reserve_w / 1e6
        self.inverter.droop_on = bool(responds) and self._started

    def _revert_droop(self) -> None:
        if self.memory["711.RvrtCtl"]:
            self._adopt(int(self.memory["711.RvrtCtl"]))
        else:
            self.memory["711.Ena"] = 0
        self.memory["64900.FcrW"] = 0
        self._apply_droop()
