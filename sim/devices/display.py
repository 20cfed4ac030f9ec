"""What the faults make of the plant's measurements before a client sees them."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from drivers.contract import Reading
from sim.devices.response import charge_cap_mw
from sim.faults import Fault
from sim.plant import Plant

MISCOUNTING = frozenset(["reversed", "meter_offset", "trickle"])
"""The faults that reach the energy counters too."""


class Display:
    def __init__(self, plant: Plant, faults: Mapping[str, Fault]) -> None:
        self._plant = plant
        self._faults = faults
        self._miscounted_mwh = {"charged_mwh": 0.0, "discharged_mwh": 0.0}

    def count(self, charged_mwh: float, discharged_mwh: float, hours: float, asked_mw: float) -> None:
        """Let the counters follow a wrong meter over a time in which this energy really flowed."""
        power_mw = (discharged_mwh - charged_mwh) / hours
        shown_mwh = self._metered_mw(power_mw, self._charge_limit_mw(self._plant.measure()), asked_mw) * hours
        self._miscounted_mwh["charged_mwh"] += max(-shown_mwh, 0) - charged_mwh
        self._miscounted_mwh["discharged_mwh"] += max(shown_mwh, 0) - discharged_mwh

    def show(self, faults: Iterable[Fault], asked_mw: float) -> Reading:
        """`faults` are the active ones, oldest first, and `asked_mw` is the setpoint."""
        plant = self._plant
        reading = plant.measure()
        shown: dict[str, Any] = {
            "remote": "local_mode" not in self._faults,
            "ready": "tripped" not in self._faults,
            "rated_mw": plant.spec.power_mw,
        }
        for name, error_mwh in self._miscounted_mwh.items():
            if error_mwh:
                shown[name] = max(0.0, getattr(reading, name) + error_mwh)
        if self._faults:
            limit_mw = self._charge_limit_mw(reading)
            shown["power_mw"] = self._metered_mw(reading.power_mw or 0.0, limit_mw, asked_mw)
            if limit_mw is not None:
                shown["charge_limit_mw"] = max(limit_mw, self._trickle_mw())
        reading = replace(reading, **shown)
        for fault in faults:
            if changes := self._changes(fault, reading):
                reading = replace(reading, **changes)
        return reading

    def _charge_limit_mw(self, reading: Reading) -> float | None:
        cap_mw, limit_mw = charge_cap_mw(self._plant, self._faults), reading.charge_limit_mw
        if limit_mw is None:
            return cap_mw if cap_mw < self._plant.spec.power_mw else None
        return min(limit_mw, cap_mw)

    def _trickle_mw(self) -> float:
        return self._faults["trickle"].size * self._plant.spec.power_mw if "trickle" in self._faults else 0.0

    def _metered_mw(self, power_mw: float, charge_limit_mw: float | None, asked_mw: float) -> float:
        faults = self._faults
        # A trickle goes into balancing and the auxiliaries, so the meter sees it and the cells do not.
        if charge_limit_mw is not None and charge_limit_mw < self._trickle_mw() and asked_mw < 0:
            power_mw = min(power_mw, max(asked_mw, -self._trickle_mw()))
        if "reversed" in faults:
            power_mw = -power_mw
        if "meter_offset" in faults:
            power_mw += faults["meter_offset"].size * self._plant.spec.power_mw
        return power_mw

    def _changes(self, fault: Fault, reading: Reading) -> dict[str, Any]:
        spec, value = self._plant.spec, getattr(reading, fault.field)
        match fault.kind:
            case "out_of_range":
                impossible = {"power_mw": 1.9 * spec.power_mw, "frequency_hz": 0.5 * spec.droop.nominal_hz}
                return {fault.field: impossible.get(fault.field, 2.5)}
            case "stuck":
                return {fault.field: fault.value}
            case "wrong_scale" if value is not None:
                return {fault.field: value * fault.size}
            case "coarse" if value is not None:
                return {fault.field: round(round(value / fault.size) * fault.size, 9)}
            case "inverted_sign":
                return {"power_mw": -(reading.power_mw or 0.0)}
            case "bms_restart":
                return {"soc": 0.0, "charge_limit_mw": 0.0, "discharge_limit_mw": 0.0}
            case "soc_spike" if value is not None:
                return {"soc": value + fault.size if 0 <= value + fault.size <= 1 else value - fault.size}
        return {}
