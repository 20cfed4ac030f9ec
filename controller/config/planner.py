"""The `[planner]` section."""

from pydantic import Field

from controller.config.section import Section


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
