"""The sections that shape decisions: `[battery]`, `[margin]`, `[planner]` and `[control]`."""

from typing import Literal, Self, get_args

from pydantic import Field, model_validator

from controller.config.section import Section

PolicyName = Literal["none", "fixed", "adaptive", "aware", "calibrated"]
POLICIES: tuple[PolicyName, ...] = get_args(PolicyName)


class BatteryConfig(Section):
    """The battery as the controller assumes it to be."""

    power_mw: float = Field(10.0, gt=0, le=5000, description="Rated AC power.")
    energy_mwh: float = Field(10.0, gt=0, le=50000, description="Usable energy between SOC 0 and 1.")
    charge_efficiency: float = Field(0.95, gt=0.5, le=1, description="From the grid into the cells.")
    discharge_efficiency: float = Field(0.95, gt=0.5, le=1, description="From the cells into the grid.")
    soc_min: float = Field(0.0, ge=0, lt=1, description="The lowest SOC that the operator allows.")
    soc_max: float = Field(1.0, gt=0, le=1, description="The highest SOC that the operator allows.")
    knee_low: float = Field(0.15, gt=0, lt=0.5, description="Below this SOC the BMS can recalibrate.")
    knee_high: float = Field(0.9, gt=0.5, lt=1, description="Above this SOC the BMS can recalibrate.")
    wear_eur_mwh: float = Field(36.5, ge=0, description="Cost of wear per MWh discharged.")

    @model_validator(mode="after")
    def _limits_in_order(self) -> Self:
        if self.soc_min >= self.soc_max:
            raise ValueError("soc_min must be below soc_max")
        return self

    def soc_change(self, charged_mwh: float, discharged_mwh: float) -> float:
        stored_mwh = charged_mwh * self.charge_efficiency - discharged_mwh / self.discharge_efficiency
        return stored_mwh / self.energy_mwh

    def soc_change_at(self, power_mw: float, hours: float) -> float:
        return self.soc_change(max(-power_mw, 0) * hours, max(power_mw, 0) * hours)

    def power_for(self, soc_change: float, hours: float) -> float:
        """The steady power that moves the SOC by this much."""
        efficiency = 1 / self.charge_efficiency if soc_change > 0 else self.discharge_efficiency
        return -soc_change * self.energy_mwh * efficiency / hours


class MarginConfig(Section):
    """The margin against the error of the reported SOC."""

    policy: PolicyName = Field("calibrated", description="How the margin is chosen.")
    risk: float = Field(
        0.01,
        ge=1e-6,
        lt=0.5,
        description="`calibrated`: share of time that the error may lie outside the tube.",
    )
    trust_visits: bool = Field(
        True,
        description="`calibrated`: let bids count on a planned visit as far as the device's record and `risk` "
        "allow. `false` keeps the whole margin until the visit is confirmed.",
    )
    fixed: float = Field(0.16, ge=0, le=0.5, description="`fixed`: the margin.")
    w_bar: float = Field(1.8e-4, ge=0, le=0.01, description="`adaptive`, `aware`: growth per hour.")
    gamma: float = Field(0.8, ge=0, le=1, description="`adaptive`, `aware`: factor per hour in a knee.")
    initial: float = Field(0.1, ge=0, le=0.5, description="`adaptive`, `aware`: margin at the first start.")
    cap: float = Field(0.16, gt=0, le=0.5, description="The error's bound. A growing margin stops here.")
    knee_depth: float = Field(
        0.02, ge=0, le=0.1, description="`aware`: a planned visit aims this far past the knee."
    )


class PlannerConfig(Section):
    """The MPC."""

    horizon_hours: int = Field(72, ge=48, le=168, description="How far a plan looks ahead.")
    exact: bool = Field(False, description="Solve the plain MILP to optimality. Slow; the reference.")
    deadline_seconds: float = Field(
        30.0, gt=0, description="After this long a solve returns the best checked plan that it has."
    )
    max_age_hours: float = Field(
        6.0, gt=1, description="An older plan gives way to a simple rule that keeps the commitments."
    )
    imbalance_penalty_eur_mwh: float = Field(1e4, gt=0, description="Steers the plan; is never billed.")
    shortfall_penalty_eur_mw_h: float = Field(1e5, gt=0, description="Steers the plan; is never billed.")


class ControlConfig(Section):
    """The tick."""

    shadow: bool = Field(False, description="Plan and export, but write nothing to the device.")
    fcr: Literal["device", "controller"] = Field("device", description="Who adds the FCR droop.")
    tick_seconds: float = Field(1.0, ge=0.02, le=900, description="Time between two commands.")
    ramp_per_second: float = Field(
        0.2, gt=0, description="Fastest change of the scheduled power, as a share of rated power."
    )
    doubt_seconds: float = Field(
        10.0, gt=0, description="A frozen value or an ignored setpoint counts as a fault after this long."
    )
    soc_step: float = Field(
        0.02, gt=0, le=1, description="An SOC change this far from what power explains has to repeat itself."
    )
