"""Settle a run, and judge its compliance on the battery's true state. It reads the core and never writes to it."""

from controller.backtest.ends import Ends
from controller.backtest.result import Run, Trace
from controller.backtest.scenario import Scenario
from controller.core.core import Core
from controller.core.reserve.alert import AlertState
from controller.market.accounts import Accounts
from controller.market.calendar import Product
from controller.times import HOUR_S, iso
from sim.plant import Plant

TOLERANCE_MWH = 1e-5
HALVINGS = 5
"""Of the time for which a reserve is held, to tell how much energy it lacks."""


class Judge:
    """Call `sample` once a tick, after the core's command, and a last time at the end of the run."""

    def __init__(self, scenario: Scenario, plant: Plant, *, trace: bool = False) -> None:
        self._scenario, self._plant = scenario, plant
        self.accounts = Accounts(scenario.config)
        self._alert = AlertState(scenario.config.market.fcr)
        self._trace = Trace() if trace else None
        self._last_s, self._last_totals_mwh = float(scenario.start_s), self._totals_mwh()
        self._step_soc = plant.true_soc
        self.judged_s = self.short_s = 0.0
        self._shortfall_mwh = self._excused_s = self._covered_s = self._margin_s = self._max_margin = 0.0
        self._discharge_margin_s = self._charge_margin_s = 0.0
        self._ends = Ends(plant)
        self._plans = self._plan_failures = 0
        self._plan_s = self._plan_max_s = 0.0

    def planned(self, seconds: float, *, failed: bool = False) -> None:
        self._plans += 1
        self._plan_failures += failed
        self._plan_s += seconds
        self._plan_max_s = max(self._plan_max_s, seconds)

    def sample(self, core: Core) -> None:
        now_s = self._plant.now_s
        if seconds := now_s - self._last_s:
            totals_mwh = self._totals_mwh()
            net_mwh, discharged_mwh = (
                now - last for now, last in zip(totals_mwh, self._last_totals_mwh, strict=True)
            )
            self.accounts.add(
                self._last_s, now_s, core.trading.ledger, core.trading.prices, net_mwh, discharged_mwh
            )
            self._judge_reserve(core, seconds)
            self._judge_margins(core, seconds)
            self._ends.add(seconds)
            self._last_s, self._last_totals_mwh = now_s, totals_mwh
        if self._trace:
            self._record(core, self._trace)

    def _totals_mwh(self) -> tuple[float, float]:
        plant = self._plant
        return plant.discharged_mwh - plant.charged_mwh - plant.activation_mwh, plant.discharged_mwh

    def _judge_margins(self, core: Core, seconds: float) -> None:
        margin, estimate = core.learning.policy.margin, core.learning.estimate
        self._margin_s += seconds * margin
        self._max_margin = max(self._max_margin, margin)
        self._discharge_margin_s += seconds * (estimate.discharge_margin if estimate else margin)
        self._charge_margin_s += seconds * (estimate.charge_margin if estimate else margin)
        if estimate and estimate.lowest - 1e-9 <= self._plant.true_soc <= estimate.highest + 1e-9:
            self._covered_s += seconds

    def _judge_reserve(self, core: Core, seconds: float) -> None:
        plant, site, by_energy = self._plant, core.site, self._scenario.model is None
        socs = [plant.true_soc]
        if plant.frequency is not None:
            self._alert.add_seconds(plant.frequency.window(int(self._last_s), max(1, round(seconds))))
            if self._alert.excused:
                self._excused_s += seconds
                return
        elif by_energy:
            if plant.now_s % site.step_s:
                return
            # With no activation the paper's rule applies: a whole step is short if either of its ends is.
            socs.append(self._step_soc)
            self._step_soc, seconds = plant.true_soc, site.step_s
        fcr_mw = core.trading.ledger.position_mw(Product.FCR, plant.now_s - seconds / 2)
        if by_energy:
            shortfall_mwh = site.shortfall_mwh(min(socs), max(socs), fcr_mw)
            short = shortfall_mwh > TOLERANCE_MWH
        else:
            sustain_s = 60.0 * site.config.market.fcr.sustain_minutes
            shortfall_mwh = max(self._lacking_mwh(fcr_mw, sustain_s), self._lacking_mwh(-fcr_mw, sustain_s))
            short = shortfall_mwh > 0
        self.judged_s += seconds
        if short:
            self.short_s += seconds
            self._shortfall_mwh += shortfall_mwh * seconds / HOUR_S

    def _lacking_mwh(self, power_mw: float, seconds: float) -> float:
        """The energy of the part of this time for which the battery could not hold this power."""
        sustains = self._plant.sustains
        if not power_mw or sustains(power_mw, seconds):
            return 0.0
        held_s, failed_s = 0.0, seconds
        for _ in range(HALVINGS):
            middle_s = (held_s + failed_s) / 2
            held_s, failed_s = (middle_s, failed_s) if sustains(power_mw, middle_s) else (held_s, middle_s)
        return abs(power_mw) * (seconds - (held_s + failed_s) / 2) / HOUR_S

    def _record(self, core: Core, trace: Trace) -> None:
        plant, now_s, ledger = self._plant, self._plant.now_s, core.trading.ledger
        latest = core.learning.estimator.state.last_recalibration
        if latest and latest not in trace.recalibrations[-1:]:
            trace.recalibrations.append(latest)
        if now_s % core.site.step_s:
            return
        window_low, window_high = core.site.window(core.committed_mw)
        row = {
            "start_s": int(now_s),
            "true_soc": plant.true_soc,
            "reported_soc": plant.reported_soc,
            "centre": core.learning.policy.centre,
            "margin": core.learning.policy.margin,
            "window_low": window_low,
            "window_high": window_high,
            "price_eur_mwh": core.trading.prices.cleared(Product.DAY_AHEAD, now_s),
            "fcr_price_eur_mw_h": core.trading.prices.cleared(Product.FCR, now_s),
            "day_ahead_mw": ledger.position_mw(Product.DAY_AHEAD, now_s),
            "intraday_mw": ledger.position_mw(Product.INTRADAY, now_s),
            "fcr_mw": core.committed_mw,
            "net_revenue_eur": self.accounts.revenue.net_eur,
        }
        for name, value in row.items():
            getattr(trace, name).append(value)

    def result(self, core: Core) -> Run:
        scenario, revenue, audits = self._scenario, self.accounts.revenue, core.learning.estimator.state
        total_s = max(self._last_s - scenario.start_s, 1.0)
        return Run(
            policy=scenario.config.margin.policy,
            preset=scenario.config.preset,
            seed=scenario.config.seed,
            start=iso(scenario.start_s),
            hours=round(total_s / HOUR_S),
            synthetic_prices=scenario.prices.synthetic,
            net_revenue_eur=round(revenue.net_eur, 2),
            fcr_revenue_eur=round(revenue.fcr_eur, 2),
            day_ahead_revenue_eur=round(revenue.day_ahead_eur, 2),
            restoration_eur=round(revenue.restoration_eur, 2),
            imbalance_eur=round(revenue.imbalance_eur, 2),
            degradation_eur=round(revenue.degradation_eur, 2),
            restoration_mwh=round(revenue.restoration_mwh, 4),
            shortfall_mwh=round(self._shortfall_mwh, 6),
            shortfall_share=self.short_s / max(self.judged_s, 1.0),
            alert_share=self._excused_s / total_s,
            mean_margin=round(self._margin_s / total_s, 8),
            mean_discharge_margin=round(self._discharge_margin_s / total_s, 8),
            mean_charge_margin=round(self._charge_margin_s / total_s, 8),
            max_margin=round(self._max_margin, 8),
            margin_coverage=self._covered_s / total_s,
            recalibrations=audits.covered + audits.exceeded,
            recalibrations_exceeded=audits.exceeded,
            plans=self._plans,
            plan_failures=self._plan_failures,
            plan_seconds_mean=self._plan_s / max(self._plans, 1),
            plan_seconds_max=self._plan_max_s,
            plant=scenario.plant_name,
            full_visits=self._ends.full_visits,
            empty_visits=self._ends.empty_visits,
            hours_at_empty=round(self._ends.empty_s / HOUR_S, 4),
            cycles=round(self._plant.discharged_mwh / scenario.config.battery.energy_mwh, 4),
            peak_import_mw=round(self._plant.peak_import_mw, 4),
            peak_export_mw=round(self._plant.peak_export_mw, 4),
            trace=self._trace,
        )
