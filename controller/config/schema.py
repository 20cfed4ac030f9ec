"""The whole config, and the presets that fill it."""

import math
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from controller.config.battery import BatteryConfig
from controller.config.control import ControlConfig
from controller.config.emulator import EmulatorConfig
from controller.config.grid import GridConfig
from controller.config.margin import MarginConfig
from controller.config.market import MarketConfig
from controller.config.planner import PlannerConfig
from controller.config.prices import PricesConfig
from controller.config.section import Section
from controller.config.service import HttpConfig, LogConfig, StoreConfig
from drivers.settings import DeviceSettings

PRESETS: dict[str, dict[str, Any]] = {
    "de": {},
    # The case study of Brändle and Hug, with the readings that docs/method.md lists.
    "paper": {
        "battery": {"charge_efficiency": 0.99, "discharge_efficiency": 0.99},
        "margin": {"policy": "aware", "initial": 0.0, "assume": "paper"},
        "prices": {"fcr_source": "constant"},
        "market": {
            "timezone": "Etc/GMT-1",
            "step_minutes": 60,
            "lead_minutes": 0,
            "foresight": "perfect",
            "planned_imbalance": True,
            "fcr": {"min_mw": 0, "step_mw": 0, "power_ratio": 1, "sustain_minutes": 30, "activation": False},
            "day_ahead": {"step_mw": 0},
            "intraday": {"enabled": False},
        },
    },
}


class Config(Section):
    """General settings."""

    preset: Literal["de", "paper"] = Field("de", description="Supplies every key that is not set.")
    state_dir: Path = Field(
        Path("state"), description="Holds the store, the record, the trader's files and the price cache."
    )
    seed: int = Field(0, ge=0, description="Seeds the emulator and synthetic prices.")
    battery: BatteryConfig = BatteryConfig()
    grid: GridConfig = GridConfig()
    device: DeviceSettings = DeviceSettings()
    control: ControlConfig = ControlConfig()
    margin: MarginConfig = MarginConfig()
    planner: PlannerConfig = PlannerConfig()
    prices: PricesConfig = PricesConfig()
    market: MarketConfig = MarketConfig()
    http: HttpConfig = HttpConfig()
    store: StoreConfig = StoreConfig()
    log: LogConfig = LogConfig()
    emulator: EmulatorConfig = EmulatorConfig()

    @model_validator(mode="after")
    def _commands_outlive_a_tick(self) -> Self:
        if self.device.revert_seconds < 2 * self.control.tick_seconds:
            raise ValueError("device.revert_seconds must be at least twice control.tick_seconds")
        return self

    @model_validator(mode="after")
    def _horizon_covers_a_bid(self) -> Self:
        market = self.market
        # From the earliest bid to the end of the next day, which may have 25 hours.
        gates = [market.fcr.gate, market.day_ahead.gate] + [market.afrr.gate] * market.afrr.enabled
        needed_h = 50 - min(gates).hour + math.ceil(market.lead_minutes / 60)
        if self.planner.horizon_hours < needed_h:
            raise ValueError(f"planner.horizon_hours must be at least {needed_h} for gates this early")
        return self

    @property
    def warnings(self) -> list[str]:
        """Settings that are valid, but probably not what was meant."""
        fcr, afrr, day_ahead = self.market.fcr, self.market.afrr, self.market.day_ahead
        rated_mw = self.battery.power_mw
        too_small = {
            "market.fcr.min_mw and market.fcr.step_mw": fcr.enabled
            and rated_mw / fcr.power_ratio < max(fcr.min_mw, fcr.step_mw),
            "market.afrr.min_mw and market.afrr.step_mw": afrr.enabled
            and rated_mw < max(afrr.min_mw, afrr.step_mw),
            "market.day_ahead.step_mw": day_ahead.enabled and rated_mw < day_ahead.step_mw,
        }
        return [
            f"{rated_mw:g} MW is too small for any bid; in a pool, lower {keys}"
            for keys in too_small
            if too_small[keys]
        ]
