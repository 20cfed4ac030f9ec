"""The `[margin]` section."""

from typing import Literal, get_args

from pydantic import Field

from controller.config.section import Section

PolicyName = Literal["none", "fixed", "adaptive", "aware", "calibrated"]
POLICIES: tuple[PolicyName, ...] = get_args(PolicyName)


class MarginConfig(Section):
    """The margin against the error of the reported SOC."""

    policy: PolicyName = Field("calibrated", description="How the margin is chosen.")
    risk: float = Field(
        0.01,
        ge=1e-6,
        lt=0.5,
        description="`calibrated`: share of time that the error may lie outside the margin.",
    )
    assume: Literal["field", "paper"] = Field(
        "field",
        description="`field` learns the capacity, the taper near each end and a drift that may change. `paper` takes "
        "`battery.energy_mwh` as exact, full power as available up to both ends, and the drift as steady.",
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
    cap: float = Field(
        0.16,
        gt=0,
        le=0.5,
        description="`adaptive` and `aware` stop growing here. `calibrated` grows on, with an alarm.",
    )
    knee_depth: float = Field(
        0.02, ge=0, le=0.1, description="`aware`: a planned visit aims this far past the knee."
    )
