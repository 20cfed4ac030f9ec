"""What a backtest or a demo found."""

from dataclasses import dataclass, field, fields
from typing import Any

from controller.margins.estimation.excursion import Recalibration


@dataclass(kw_only=True)
class Trace:
    """One sample a market step, for the report. States are at `start_s`, flows for the step from there."""

    start_s: list[int] = field(default_factory=list)
    true_soc: list[float] = field(default_factory=list)
    reported_soc: list[float] = field(default_factory=list)
    centre: list[float] = field(default_factory=list)
    margin: list[float] = field(default_factory=list)
    discharge_margin: list[float] = field(default_factory=list)
    charge_margin: list[float] = field(default_factory=list)
    window_low: list[float] = field(default_factory=list)
    window_high: list[float] = field(default_factory=list)
    price_eur_mwh: list[float | None] = field(default_factory=list)
    fcr_price_eur_mw_h: list[float | None] = field(default_factory=list)
    afrr_up_price_eur_mw_h: list[float | None] = field(default_factory=list)
    afrr_down_price_eur_mw_h: list[float | None] = field(default_factory=list)
    day_ahead_mw: list[float] = field(default_factory=list)
    intraday_mw: list[float] = field(default_factory=list)
    fcr_mw: list[float] = field(default_factory=list)
    afrr_up_mw: list[float] = field(default_factory=list)
    afrr_down_mw: list[float] = field(default_factory=list)
    afrr_called_mw: list[float] = field(default_factory=list)
    net_revenue_eur: list[float] = field(default_factory=list)
    """Summed from the start of the run."""
    recalibrations: list[Recalibration] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class Run:
    """The fields are the keys of `--json`; docs/backtest.md explains each."""

    policy: str
    preset: str
    seed: int
    start: str
    hours: int
    synthetic_prices: bool
    net_revenue_eur: float
    fcr_revenue_eur: float
    day_ahead_revenue_eur: float
    restoration_eur: float
    imbalance_eur: float
    degradation_eur: float
    restoration_mwh: float
    shortfall_mwh: float
    shortfall_share: float
    alert_share: float
    mean_margin: float
    max_margin: float
    margin_coverage: float
    recalibrations: int
    recalibrations_exceeded: int
    plans: int
    plan_failures: int
    plan_seconds_mean: float
    plan_seconds_max: float
    # Results that were stored without the following still open.
    plant: str = "paper"
    power_mw: float | None = None
    energy_mwh: float | None = None
    afrr_revenue_eur: float = 0.0
    afrr_energy_eur: float = 0.0
    forfeited_eur: float = 0.0
    afrr_called_mwh: float = 0.0
    afrr_bids: int = 0
    afrr_bids_won: int = 0
    full_visits: int | None = None
    empty_visits: int | None = None
    hours_at_empty: float | None = None
    cycles: float | None = None
    peak_import_mw: float | None = None
    peak_export_mw: float | None = None
    mean_discharge_margin: float | None = None
    mean_charge_margin: float | None = None
    hindsight_hours: float | None = None
    trace: Trace | None = None

    def as_json(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(self) if item.name != "trace"}
