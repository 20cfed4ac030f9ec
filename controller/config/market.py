"""The `[market]` section and its products."""

from datetime import datetime, time
from typing import Literal, Self
from zoneinfo import ZoneInfo

from pydantic import Field, field_validator, model_validator

from controller.config.section import Section
from drivers.droop import Droop


class FcrRules(Section):
    """Frequency containment reserve."""

    enabled: bool = Field(True, description="Bid in this market.")
    gate: time = Field(time(8), description="Gate closure, in local time on the day before delivery.")
    results: time = Field(time(8, 30), description="When prices and awards are known, on that day.")
    block_hours: Literal[1, 2, 3, 4, 6, 8, 12, 24] = Field(4, description="Length of a product block.")
    min_mw: float = Field(1.0, ge=0, description="Smallest bid.")
    step_mw: float = Field(1.0, ge=0, description="Bids are multiples of this; 0 is continuous.")
    prequalified_mw: float | None = Field(
        None, ge=0, description="The most that the TSO has approved. Unset: what `power_ratio` allows."
    )
    prequalification_mwh_per_mw: float = Field(
        0.917,
        ge=0,
        description="`truesoc check` warns of a battery with less usable energy than this per MW of FCR. "
        "The figure is unconfirmed.",
    )
    response_seconds: float = Field(30.0, gt=0, description="A full activation is due within this time.")
    power_ratio: float = Field(1.25, ge=1, description="Rated power is at least this times the reserve.")
    sustain_minutes: float = Field(15.0, gt=0, description="A full activation must last this long, each way.")
    mean_activation: float = Field(0.1, ge=0, le=1, description="Share of the reserve counted as throughput.")
    activation: bool = Field(True, description="Whether activation moves energy.")
    nominal_hz: float = Field(50.0, gt=0, description="Grid frequency with no activation.")
    deadband_hz: float = Field(0.01, ge=0, description="No activation within this deviation.")
    full_hz: float = Field(0.2, gt=0, description="Full activation at this deviation.")
    alert_levels: tuple[tuple[float, float], ...] = Field(
        ((0.05, 900.0), (0.1, 300.0), (0.2, 0.0)),
        min_length=1,
        description="Alert state begins beyond a deviation for a time, as [Hz, seconds] pairs.",
    )
    recovery_minutes: float = Field(120.0, ge=0, description="Time to restore the SOC after alert state.")

    @model_validator(mode="after")
    def _deadband_inside(self) -> Self:
        if self.deadband_hz >= self.full_hz:
            raise ValueError("deadband_hz must be below full_hz")
        return self

    @property
    def droop(self) -> Droop:
        return Droop(self.nominal_hz, self.deadband_hz, self.full_hz)


class AfrrRules(Section):
    """Automatic frequency restoration reserve, which is sold upward and downward apart."""

    enabled: bool = Field(False, description="Bid in this market.")
    gate: time = Field(time(9), description="Gate closure, in local time on the day before delivery.")
    results: time = Field(time(9, 30), description="When prices and awards are known, on that day.")
    block_hours: Literal[1, 2, 3, 4, 6, 8, 12, 24] = Field(4, description="Length of a product block.")
    min_mw: float = Field(1.0, ge=0, description="Smallest bid.")
    step_mw: float = Field(1.0, ge=0, description="Bids are multiples of this; 0 is continuous.")
    prequalified_mw: float | None = Field(
        None, ge=0, description="The most that the TSO has approved, each way. Unset: the rated power."
    )
    reaction_seconds: float = Field(30.0, gt=0, description="A first reaction is due within this time.")
    response_seconds: float = Field(300.0, gt=0, description="A full activation is due within this time.")
    sustain_minutes: float = Field(
        60.0, gt=0, description="A full activation must last this long, in each direction sold."
    )
    mean_activation: float = Field(
        0.03, ge=0, le=1, description="Share of the reserve that is expected to be called, in each direction."
    )
    room_mwh_per_mw: float = Field(
        0.25, ge=0, description="Energy kept free per MW, on top of that, for activation not yet restored."
    )
    power_share: float = Field(
        0.5, ge=0, le=1, description="Power kept free per MW, in the opposite direction, for restoration."
    )
    call_hours: float = Field(
        4.0,
        ge=0,
        le=24,
        description="With the help of restoration, a full call must be deliverable for this long. Where too "
        "little power is free for that, more energy is held.",
    )
    energy_gate_minutes: int = Field(
        25, ge=0, le=1440, description="Energy bids close this long before their quarter hour."
    )
    energy_markup_eur_mwh: float = Field(
        100.0,
        ge=0,
        description="Energy bids ask this much more than activation costs. Higher is called less.",
    )
    energy_premium_eur_mwh: float = Field(
        0.0, description="Activated energy is booked at the day-ahead price, improved by this much."
    )


class DayAheadRules(Section):
    """The day-ahead auction."""

    enabled: bool = Field(True, description="Bid in this market.")
    gate: time = Field(time(12), description="Gate closure, in local time on the day before delivery.")
    results: time = Field(time(13), description="When prices and awards are known, on that day.")
    step_mw: float = Field(0.1, ge=0, description="Bids are multiples of this; 0 is continuous.")
    min_price_eur_mwh: float = Field(-600.0, description="The exchange's lowest limit price.")
    max_price_eur_mwh: float = Field(4000.0, description="The exchange's highest limit price.")
    limit_tolerance_eur_mwh: float | None = Field(
        None,
        ge=0,
        description="Limit prices lie this much on the bad side of the expected price, intraday too. "
        "Unset: at the exchange's limits, because half a cycle would endanger the reserve.",
    )


class IntradayRules(Section):
    """Restoration of the SOC by intraday orders."""

    enabled: bool = Field(True, description="Trade back the energy that activation moved.")
    lead_minutes: int = Field(30, ge=10, le=240, description="An order is placed this long before delivery.")
    step_mw: float = Field(0.1, ge=0, description="Orders are multiples of this; 0 is continuous.")
    spread_eur_mwh: float = Field(10.0, ge=0, description="Orders settle at spot plus or minus this.")
    room_mwh_per_mw: float = Field(
        0.12, ge=0, description="Energy kept free each way, per MW of FCR, for activation not yet restored."
    )
    power_share: float = Field(
        0.05, ge=0, description="Power kept out of day-ahead bids for restoration, per MW of FCR."
    )
    unfilled_orders: int = Field(
        3, ge=1, description="So many orders in a row that are not filled raise an alarm."
    )
    protect_reserve: bool = Field(
        True,
        description="While orders are not filled or cannot be placed, leave the traded schedule as far as the "
        "reserve that is sold needs it. That is imbalance.",
    )


class MarketConfig(Section):
    """Market rules. Check them against the site's own prequalification."""

    timezone: str = Field("Europe/Berlin", description="The calendar of delivery days and gates.")
    step_minutes: Literal[15, 30, 60] = Field(15, description="Length of a day-ahead unit and a plan step.")
    lead_minutes: int = Field(60, ge=0, le=360, description="Bids are published this long before a gate.")
    results_grace_minutes: int = Field(
        90, ge=0, description="Prices or awards this much later than `results` raise an alarm."
    )
    bidding: bool = Field(
        True,
        description="Make our own bids in the auctions. Off: only deliver the trader's positions, restore the "
        "SOC and make recalibration visits.",
    )
    awards: Literal["accept", "external"] = Field(
        "external", description="`external`: awards come from the trader. `accept`: every bid wins at once."
    )
    foresight: Literal["forecast", "perfect"] = Field(
        "forecast", description="`perfect` lets the planner see prices before they are published."
    )
    imbalance_markup: float = Field(
        0.3, ge=0, description="Imbalance settles at spot, worsened by this share of its absolute value."
    )
    planned_imbalance: bool = Field(
        False, description="Let the setpoint leave the traded schedule to keep the SOC in the FCR window."
    )
    fcr: FcrRules = FcrRules()
    afrr: AfrrRules = AfrrRules()
    day_ahead: DayAheadRules = DayAheadRules()
    intraday: IntradayRules = IntradayRules()

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        try:
            ZoneInfo(name)
        except (KeyError, ValueError, OSError):
            raise ValueError("not a known time zone; use a name such as Europe/Berlin") from None
        return name

    @model_validator(mode="after")
    def _times_fit(self) -> Self:
        for name, rules in (("fcr", self.fcr), ("afrr", self.afrr), ("day_ahead", self.day_ahead)):
            if rules.gate.tzinfo or rules.results.tzinfo:
                raise ValueError(f"{name}.gate and {name}.results are local times and take no offset")
            if rules.results < rules.gate:
                raise ValueError(f"{name}.results must not be before {name}.gate")
        offset = datetime(2024, 1, 1, tzinfo=ZoneInfo(self.timezone)).utcoffset()
        if offset and offset.total_seconds() % self.step_s:
            raise ValueError(f"days in {self.timezone} do not begin on a step; use step_minutes = 15")
        return self

    @property
    def step_s(self) -> int:
        return self.step_minutes * 60

    @property
    def step_h(self) -> float:
        return self.step_minutes / 60
