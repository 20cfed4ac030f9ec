"""How the emulated SunSpec device behaves."""

import math
from collections.abc import Collection, Mapping

from drivers.profiles.encoding import droop_slope
from sim.devices.inverter import Inverter, Timer
from sim.devices.point_map import IllegalValue, PointMap, finest_exponent
from sim.devices.sunspec_registers import build_map

VOLTAGE = 1000.0
"""Constant, as a voltage that followed the cells would give the true SOC away."""
INT16, UINT16, INT32 = 0x7FFF, 0xFFFE, 0x7FFFFFFF

_SET_POINTS = ("DbOf", "DbUf", "KOf", "KUf", "RspTms", "PMin")
_SETPOINT = {"704.WSetEna", "704.WSetMod", "704.WSet", "704.WSetPct", "704.WSetRvrtTms", "715.OpCtl"}
_DROOP = {"711.Ena", "711.AdptCtlReq", "711.RvrtTms", "64900.FcrW", "715.OpCtl"}
_CHOICES = {
    **dict.fromkeys(("704.WSetEna", "704.WSetMod", "704.WSetEnaRvrt", "711.Ena"), (0, 1)),
    "711.RvrtCtl": (0, 1, 2),
    "715.OpCtl": (0, 1, 2, 3),
}
_SHIFTING = ("701.W_SF", "701.TotWh_SF", "704.WSet_SF", "713.Pct_SF", "802.SoC_SF", "802.AMax_SF")
"""The scale factors that the fault `scale_change` raises by one."""
_FIELDS = {
    "713.SoC": "soc",
    "802.SoC": "soc",
    "701.W": "power_mw",
    "701.Hz": "frequency_hz",
    "802.AChaMax": "charge_limit_mw",
    "802.ADisChaMax": "discharge_limit_mw",
    "701.TotWhAbs": "charged_mwh",
    "701.TotWhInj": "discharged_mwh",
    "715.DERHb": "heartbeat",
}


class SunSpecMap(PointMap):
    def __init__(self, inverter: Inverter) -> None:
        layout = build_map()
        self.points, self.writable, self.fields = layout.points, layout.writable, _FIELDS
        self.background = layout.background
        self._spec = inverter.plant.spec
        self._rated_w = self._spec.power_mw * 1e6
        super().__init__(inverter)

    def _factory_settings(self) -> dict[str, float]:
        rated_w, rated_wh, deadband_hz = (
            self._rated_w,
            self._spec.energy_mwh * 1e6,
            self._spec.droop.deadband_hz,
        )
        # Measured power gets room for twice the rating, so that an overload shows as one.
        power_sf, rating_sf = finest_exponent(2 * rated_w, INT16), finest_exponent(rated_w, UINT16)
        energy_sf, setpoint_sf = finest_exponent(rated_wh, UINT16), max(0, finest_exponent(rated_w, INT32))
        droop_set = {"DbOf": deadband_hz, "DbUf": deadband_hz, "KOf": 0.05, "KUf": 0.05, "PMin": -100}
        models: dict[int, dict[str, float]] = {
            1: {"DA": 1},
            701: {"ACType": 2, "Hz_SF": -4, "W_SF": power_sf},
            702: {"CtrlModes": 0b100010, "W_SF": rating_sf}
            | dict.fromkeys(("WMaxRtg", "WChaRteMaxRtg", "WDisChaRteMaxRtg", "WMax"), rated_w),
            704: {"WSetMod": 1, "WSet_SF": setpoint_sf, "WSetPct_SF": -2},
            711: {"NCtl": 2, "AdptCtlRslt": 1, "Db_SF": -3, "K_SF": -5, "ReadOnly1": 1}
            | {f"{name}{number}": value for name, value in droop_set.items() for number in (1, 2)},
            713: {"WHRtg": rated_wh, "SoH": 100, "WH_SF": energy_sf, "Pct_SF": -2},
            715: {"OpCtl": 1},
            802: {
                "AHRtg": rated_wh / VOLTAGE,
                "WHRtg": rated_wh,
                "WChaRteMax": rated_w,
                "WDisChaRteMax": rated_w,
                "Typ": 4,  # lithium-ion
                "V": VOLTAGE,
                "SetOp": 1,
                "SetInvState": 3,
                "AHRtg_SF": energy_sf - 3,
                "WHRtg_SF": energy_sf,
                "WChaDisChaMax_SF": rating_sf,
                "SoC_SF": -2,
                "V_SF": -1,
                "A_SF": power_sf - 3,
                "AMax_SF": rating_sf - 3,
                "W_SF": power_sf,
            },
            64900: {"FcrW_SF": setpoint_sf},
        }
        settings = {
            f"{model}.{name}": value for model, points in models.items() for name, value in points.items()
        }
        return dict.fromkeys(self.points, 0.0) | settings

    def _live(self) -> dict[str, float]:
        inverter, measured = self.inverter, self._measured()
        reading = inverter.measure()
        running = reading.ready and self._started
        values = {
            "701.St": running,
            "701.InvSt": 3 if running else 0 if reading.ready else 6,
            "701.ConnSt": running,
            "701.W": measured["power_w"],
            "701.Hz": measured["frequency_hz"],
            "701.TotWhInj": measured["discharged_wh"],
            "701.TotWhAbs": measured["charged_wh"],
            "704.WSetRvrtRem": self._remaining_s(inverter.setpoint_timer),
            "711.RvrtRem": self._remaining_s(inverter.droop_timer),
            "713.WHAvail": measured["soc"] * measured["rated_energy_wh"],
            "713.SoC": measured["soc"] * 100,
            "715.LocRemCtl": not reading.remote,
            "715.DERHb": measured["heartbeat"],
            "802.SoC": measured["soc"] * 100,
            "802.LocRemCtl": not reading.remote,
            "802.Hb": measured["heartbeat"],
            "802.State": 3 if reading.ready else 99,
            "802.A": measured["power_w"] / VOLTAGE,
            "802.AChaMax": measured["charge_limit_w"] / VOLTAGE,
            "802.ADisChaMax": measured["discharge_limit_w"] / VOLTAGE,
            "802.W": measured["power_w"],
        }
        if inverter.fault("scale_change"):
            values |= {name: self.memory[name] + 1 for name in _SHIFTING}
        return {name: value or 0.0 for name, value in values.items()}

    @property
    def _started(self) -> bool:
        return self.memory["715.OpCtl"] in (1, 3)

    def _remaining_s(self, timer: Timer) -> float:
        return 0 if math.isinf(timer.due_s) else math.ceil(timer.due_s - self.inverter.plant.now_s)

    def _validate(self, values: Mapping[str, float]) -> None:
        for name, value in values.items():
            if value not in _CHOICES.get(name, (value,)):
                raise IllegalValue(f"{name} cannot be {value:g}")

    def _obey(self, written: Collection[str]) -> None:
        inverter, memory = self.inverter, self.memory
        if not _SETPOINT.isdisjoint(written):
            self._apply_setpoint()
            seconds = memory["704.WSetRvrtTms"] * memory["704.WSetEna"]
            inverter.setpoint_timer = inverter.timer(seconds, self._revert)
        if "711.AdptCtlReq" in written and memory["711.AdptCtlReq"]:
            self._adopt(int(memory["711.AdptCtlReq"]))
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
        memory["711.AdptCtlRslt"] = 1 if usable else 2
        if usable:
            memory |= {f"711.{name}1": memory[f"711.{name}{number}"] for name in _SET_POINTS}

    def _apply_droop(self) -> None:
        """The slope sets the reserve. It has three digits, so a headroom that rounds to it gives the rest."""
        memory, droop = self.memory, self._spec.droop
        responds = memory["711.Ena"] and min(memory["711.DbOf1"], memory["711.DbUf1"]) < droop.full_hz
        reserve_w = memory["64900.FcrW"]
        if responds:
            slope, point, exponent = memory["711.KUf1"], self.points["711.KUf1"], memory["711.K_SF"]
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
