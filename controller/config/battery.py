"""The `[battery]` section."""

from typing import Literal, Self

from pydantic import Field, model_validator

from controller.arrays import Amount
from controller.config.section import Section


class BatteryConfig(Section):
    """The battery as the controller assumes it to be."""

    power_mw: float = Field(10.0, gt=0, le=5000, description="Rated AC power.")
    energy_mwh: float = Field(10.0, gt=0, le=50000, description="Usable energy between SOC 0 and 1.")
    charge_efficiency: float = Field(0.95, gt=0.5, le=1, description="From the grid into the cells.")
    discharge_efficiency: float = Field(0.95, gt=0.5, le=1, description="From the cells into the grid.")
    soc_min: float = Field(0.0, ge=0, lt=1, description="The lowest SOC that the operator allows.")
    soc_max: float = Field(1.0, gt=0, le=1, description="The highest SOC that the operator allows.")
    visit_past_limits: Literal["never", "full", "both"] = Field(
        "never",
        description="Whether a recalibration visit may go past those limits: to full only, or to empty too.",
    )
    knee_low: float = Field(0.15, gt=0, lt=0.5, description="Below this SOC the BMS can recalibrate.")
    knee_high: float = Field(0.9, gt=0.5, lt=1, description="Above this SOC the BMS can recalibrate.")
    wear_eur_mwh: float = Field(36.5, ge=0, description="Cost of wear per MWh discharged.")
    cycles_per_day: float | None = Field(
        None,
        gt=0,
        description="The warranty's budget: energy discharged per day over `energy_mwh`, activation included. "
        "Unset: no limit.",
    )
    cycle_days: int = Field(7, ge=1, le=366, description="The rolling period over which that budget holds.")

    @model_validator(mode="after")
    def _limits_in_order(self) -> Self:
        if self.soc_min >= self.soc_max:
            raise ValueError("soc_min must be below soc_max")
        return self

    @property
    def may_reach_full(self) -> bool:
        return self.soc_max == 1 or self.visit_past_limits != "never"

    @property
    def may_reach_empty(self) -> bool:
        return self.soc_min == 0 or self.visit_past_limits == "both"

    def soc_change(self, charged_mwh: Amount, discharged_mwh: Amount) -> Amount:
        stored_mwh = charged_mwh * self.charge_efficiency - discharged_mwh / self.discharge_efficiency
        return stored_mwh / self.energy_mwh

    def soc_change_at(self, power_mw: float, hours: float) -> float:
        return self.soc_change(max(-power_mw, 0) * hours, max(power_mw, 0) * hours)

    def power_for(self, soc_change: float, hours: float) -> float:
        """The steady power that moves the SOC by this much."""
        efficiency = 1 / self.charge_efficiency if soc_change > 0 else self.discharge_efficiency
        return -soc_change * self.energy_mwh * efficiency / hours
