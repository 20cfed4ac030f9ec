"""What both emulated SunSpec devices have: the common model 1, and a BMS in model 802."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping
from typing import ClassVar

from sim.devices.inverter import Inverter
from sim.devices.point_map import IllegalValue, PointMap, finest_exponent
from sim.devices.sunspec.registers import build_map

VOLTAGE = 1000.0
"""Constant, as a voltage that followed the cells would give the true SOC away."""
INT16, UINT16, INT32 = 0x7FFF, 0xFFFE, 0x7FFFFFFF

_FIELDS = {
    "802.SoC": "soc",
    "802.SoH": "soh",
    "802.Hb": "heartbeat",
    "802.CellVMax": "cell_max_v",
    "802.CellVMin": "cell_min_v",
    "802.AChaMax": "charge_limit_mw",
    "802.ADisChaMax": "discharge_limit_mw",
}
Models = dict[int, dict[str, float]]


class SunSpecDevice(PointMap):
    choices: ClassVar[Mapping[str, tuple[int, ...]]]
    shifting: ClassVar[tuple[str, ...]]
    """The scale factors that the fault `scale_change` raises by one, beside the BMS's."""

    def __init__(self, inverter: Inverter, models: Iterable[int], fields: Mapping[str, str]) -> None:
        layout = build_map(models)
        self.points, self.writable, self.fields = layout.points, layout.writable, {**_FIELDS, **fields}
        self.background, self.model_starts = layout.background, layout.model_starts
        self._spec = inverter.plant.spec
        self._rated_w, self._rated_wh = self._spec.power_mw * 1e6, self._spec.energy_mwh * 1e6
        # Measured power gets room for twice the rating, so that an overload shows as one.
        self._power_sf = finest_exponent(2 * self._rated_w, INT16)
        self._rating_sf = finest_exponent(self._rated_w, UINT16)
        self._energy_sf = finest_exponent(self._rated_wh, UINT16)
        super().__init__(inverter)

    def _factory_settings(self) -> dict[str, float]:
        bms = {
            "AHRtg": self._rated_wh / VOLTAGE,
            "WHRtg": self._rated_wh,
            "WChaRteMax": self._rated_w,
            "WDisChaRteMax": self._rated_w,
            "Typ": 4,  # lithium-ion
            "V": VOLTAGE,
            "SetOp": 1,
            "SetInvState": 3,
            "AHRtg_SF": self._energy_sf - 3,
            "WHRtg_SF": self._energy_sf,
            "WChaDisChaMax_SF": self._rating_sf,
            "SoC_SF": -2,
            "SoH_SF": -2,
            "V_SF": -1,
            "CellV_SF": -3,
            "A_SF": self._power_sf - 3,
            "AMax_SF": self._rating_sf - 3,
            "W_SF": self._power_sf,
        }
        models: Models = {1: {"DA": 1}, 802: bms, **self._own_settings()}
        settings = {
            f"{model}.{name}": value for model, points in models.items() for name, value in points.items()
        }
        return dict.fromkeys(self.points, 0.0) | settings

    def _live(self) -> dict[str, float]:
        reading = self.inverter.measure()
        measured = self._measured(reading)
        values = {
            "802.SoC": measured["soc"] * 100,
            "802.SoH": measured["soh"] * 100,
            "802.LocRemCtl": not reading.remote,
            "802.Hb": measured["heartbeat"],
            "802.State": 3 if reading.ready else 99,
            "802.CellVMax": measured["cell_max_v"],
            "802.CellVMin": measured["cell_min_v"],
            "802.A": measured["power_w"] / VOLTAGE,
            "802.AChaMax": measured["charge_limit_w"] / VOLTAGE,
            "802.ADisChaMax": measured["discharge_limit_w"] / VOLTAGE,
            "802.W": measured["power_w"],
        }
        if self.inverter.fault("scale_change"):
            values |= {name: self.memory[name] + 1 for name in (*self.shifting, "802.SoC_SF", "802.AMax_SF")}
        return values | self._own_live(measured)

    def _ceiling(self, enable: str, percent: str) -> dict[str, float]:
        ceiling = self.inverter.ceiling
        return {enable: 1, percent: 100 * ceiling} if ceiling <= 1 else {}

    def _validate(self, values: Mapping[str, float]) -> None:
        for name, value in values.items():
            if value not in self.choices.get(name, (value,)):
                raise IllegalValue(f"{name} cannot be {value:g}")

    @abstractmethod
    def _own_settings(self) -> Models: ...

    @abstractmethod
    def _own_live(self, measured: Mapping[str, float]) -> dict[str, float]: ...
