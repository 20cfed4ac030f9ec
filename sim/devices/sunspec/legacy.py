"""A SunSpec device from before the DER models. Its power stays as near zero as model 124's two limits allow."""

import math
from collections.abc import Collection, Mapping
from typing import ClassVar

from sim.devices.inverter import Inverter
from sim.devices.sunspec.device import Models, SunSpecDevice

_LIMITS = {"124.StorCtl_Mod", "124.OutWRte", "124.InWRte", "124.InOutWRte_RvrtTms", "124.ChaGriSet"}
_FIELDS = {"124.ChaState": "soc", "103.W": "power_mw", "103.Hz": "frequency_hz", "124.WChaMax": "rated_mw"}
LIMITS_CHARGE, LIMITS_DISCHARGE = 1, 2


class LegacyDevice(SunSpecDevice):
    choices: ClassVar = {"124.StorCtl_Mod": (0, 1, 2, 3), "124.ChaGriSet": (0, 1)}
    shifting = ("103.W_SF", "124.ChaState_SF", "124.InOutWRte_SF")
    settings = ("124.StorCtl_Mod", "124.InOutWRte_RvrtTms", "124.ChaGriSet")

    def __init__(self, inverter: Inverter) -> None:
        super().__init__(inverter, (1, 103, 123, 124, 802), _FIELDS)

    def _own_settings(self) -> Models:
        return {
            103: {"W_SF": self._power_sf, "Hz_SF": -3},
            123: {"Conn": 1, "WMaxLimPct": 100, "WMaxLimPct_SF": -2},
            124: {"OutWRte": 100, "InWRte": 100, "WChaMax_SF": self._rating_sf}
            | {"ChaState_SF": -2, "InOutWRte_SF": -2},
        }

    def _own_live(self, measured: Mapping[str, float]) -> dict[str, float]:
        return {
            "103.W": measured["power_w"],
            "103.Hz": measured["frequency_hz"],
            "103.St": 4 if self.inverter.measure().ready else 7,
            **self._ceiling("123.WMaxLim_Ena", "123.WMaxLimPct"),
            "124.WChaMax": measured["rated_power_w"],
            "124.ChaState": measured["soc"] * 100,
        }

    def _obey(self, written: Collection[str]) -> None:
        if not _LIMITS.isdisjoint(written):
            self._apply_limits()
            self.inverter.setpoint_timer = self.inverter.timer(
                self.memory["124.InOutWRte_RvrtTms"], self._revert
            )

    def _apply_limits(self) -> None:
        memory, mode = self.memory, int(self.memory["124.StorCtl_Mod"])
        least = -memory["124.InWRte"] if mode & LIMITS_CHARGE else -math.inf
        most = memory["124.OutWRte"] if mode & LIMITS_DISCHARGE else math.inf
        percent = max(min(most, max(least, 0.0)), -100 * memory["124.ChaGriSet"])
        self.inverter.setpoint_mw = percent * self._rated_w / 1e8 + 0.0

    def _revert(self) -> None:
        self.memory["124.StorCtl_Mod"] = 0
        self._apply_limits()
