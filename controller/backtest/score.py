"""Settle a run on the judge's findings, and sum it up. It reads the core and never writes to it."""

from controller.availability.direction import DIRECTIONS
from controller.backtest import trace as tracing
from controller.backtest.plant import PAPER, rules_of, sold_at
from controller.backtest.result import Run, Trace
from controller.backtest.scenario import Scenario
from controller.config.reserves import AFRR, Product
from controller.core.core import Core
from controller.market.accounts import Accounts
from controller.market.deals import Bid
from controller.times import HOUR_S, iso
from sim.judge.ends import Ends
from sim.judge.holding import has_mwh
from sim.judge.judge import Judge
from sim.judge.paper import PaperJudge
from sim.plant import Plant


class Score:
    """Call `sample` once a tick, after the core's command, and a last time at the end of the run."""

    def __init__(self, scenario: Scenario, plant: Plant, *, trace: bool = False) -> None:
        self._scenario, self._plant, config = scenario, plant, scenario.config
        self.accounts = Accounts(config)
        self.judge = (
            PaperJudge(plant, rules_of(config), config.market.step_s)
            if config.preset == "paper" and scenario.model is None
            else Judge(plant, rules_of(config))
        )
        self._ends = Ends(plant)
        self._trace = Trace() if trace else None
        self._last_s, self._last_totals_mwh = float(scenario.start_s), self._totals_mwh()
        self._called_mw = self._afrr_mwh = self._hindsight_s = 0.0
        self._afrr_won: dict[str, bool] = {}
        self._steps = self._covered_steps = 0
        self._margin_s = self._discharge_margin_s = self._charge_margin_s = 0.0
        self._max_margin = 0.0
        self._plans = self._plan_failures = 0
        self._plan_s = self._plan_max_s = 0.0

    def planned(self, seconds: float, *, failed: bool = False) -> None:
        self._plans += 1
        self._plan_failures += failed
        self._plan_s += seconds
        self._plan_max_s = max(self._plan_max_s, seconds)

    def sample(self, core: Core) -> None:
        plant, now_s = self._plant, self._plant.now_s
        if seconds := now_s - self._last_s:
            self._settle(core, seconds)
            self._add_margins(core, seconds)
            self._ends.add(seconds)
            self._last_s = now_s
        if self._trace:
            tracing.add_tick(self._trace, core, self._called_mw * seconds / core.site.step_s)
            if not now_s % core.site.step_s:
                tracing.add_step(self._trace, core, plant, self.accounts.revenue.net_eur)
        self._called_mw = plant.afrr_setpoint_mw or 0.0

    def _settle(self, core: Core, seconds: float) -> None:
        ledger, totals_mwh = core.trading.ledger, self._totals_mwh()
        net_mwh, discharged_mwh = (
            now - last for now, last in zip(totals_mwh, self._last_totals_mwh, strict=True)
        )
        self._last_totals_mwh = totals_mwh
        findings = self.judge.add(sold_at(ledger, self._last_s))
        late = (
            deal.gate_s <= self._scenario.start_s
            for deal in ledger.deals_at(self._last_s)
            if isinstance(deal, Bid)
        )
        if any(late):
            self._hindsight_s = self._plant.now_s - self._scenario.start_s
        for deal in ledger.deals_at(self._last_s):
            if isinstance(deal, Bid) and deal.product in AFRR and deal.power_mw:
                self._afrr_won[deal.key] = deal.position_mw > 0
        called = Product.AFRR_UP if self._called_mw > 0 else Product.AFRR_DOWN
        called_mwh = self._called_mw * seconds / HOUR_S
        self._afrr_mwh += abs(called_mwh)
        self.accounts.add(
            self._last_s,
            self._plant.now_s,
            ledger,
            core.trading.prices,
            net_mwh - called_mwh,
            discharged_mwh,
            called_mwh={called: called_mwh} if called_mwh else None,
            paid_shares={Product(reserve): finding.share for reserve, finding in findings.items()},
        )

    def _totals_mwh(self) -> tuple[float, float]:
        plant = self._plant
        return plant.discharged_mwh - plant.charged_mwh - plant.activation_mwh, plant.discharged_mwh

    def _add_margins(self, core: Core, seconds: float) -> None:
        margin, known = core.learning.policy.margin, core.learning.soc_range
        self._margin_s += seconds * margin
        self._max_margin = max(self._max_margin, margin)
        self._discharge_margin_s += seconds * (known.discharge_margin if known else margin)
        self._charge_margin_s += seconds * (known.charge_margin if known else margin)
        if not self._plant.now_s % core.site.step_s:
            self._steps += 1
            self._covered_steps += self._is_covered(core)

    def _is_covered(self, core: Core) -> bool:
        """Whether the battery has the energy, and the room, that the controller is sure of."""
        plant, estimate, sure = self._plant, core.learning.estimate, core.available.worst
        if estimate is None or sure is None:
            return False
        if self._scenario.plant_name == PAPER:
            # It holds its nameplate, so its SOC is in the unit of the margins.
            return estimate.lowest - 1e-9 <= plant.true_soc <= estimate.highest + 1e-9
        return all(has_mwh(plant, way.sign, sure[way].amount) for way in DIRECTIONS)

    def result(self, core: Core) -> Run:
        scenario, revenue, audits = self._scenario, self.accounts.revenue, core.learning.estimator.state
        verdict, battery = self.judge.verdict, scenario.config.battery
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
            # Energy that aFRR called is bought back, so the two are only of interest together.
            restoration_eur=round(revenue.restoration_eur + revenue.afrr_energy_eur, 2),
            imbalance_eur=round(revenue.imbalance_eur, 2),
            degradation_eur=round(revenue.degradation_eur, 2),
            restoration_mwh=round(revenue.restoration_mwh, 4),
            shortfall_mwh=round(verdict.shortfall_mwh, 6),
            shortfall_share=verdict.shortfall_share,
            alert_share=verdict.alert_s / total_s,
            mean_margin=round(self._margin_s / total_s, 8),
            mean_discharge_margin=round(self._discharge_margin_s / total_s, 8),
            mean_charge_margin=round(self._charge_margin_s / total_s, 8),
            max_margin=round(self._max_margin, 8),
            margin_coverage=self._covered_steps / max(self._steps, 1),
            recalibrations=audits.covered + audits.exceeded,
            recalibrations_exceeded=audits.exceeded,
            plans=self._plans,
            plan_failures=self._plan_failures,
            plan_seconds_mean=self._plan_s / max(self._plans, 1),
            plan_seconds_max=self._plan_max_s,
            plant=scenario.plant_name,
            power_mw=battery.power_mw,
            energy_mwh=battery.energy_mwh,
            afrr_revenue_eur=round(revenue.afrr_up_eur + revenue.afrr_down_eur, 2),
            afrr_energy_eur=round(revenue.afrr_energy_eur, 2),
            forfeited_eur=round(revenue.forfeited_eur, 2),
            afrr_called_mwh=round(self._afrr_mwh, 4),
            afrr_bids=len(self._afrr_won),
            afrr_bids_won=sum(self._afrr_won.values()),
            full_visits=self._ends.full_visits,
            empty_visits=self._ends.empty_visits,
            hours_at_empty=round(self._ends.empty_s / HOUR_S, 4),
            cycles=round(self._plant.discharged_mwh / battery.energy_mwh, 4),
            peak_import_mw=round(self._plant.peak_import_mw, 4),
            peak_export_mw=round(self._plant.peak_export_mw, 4),
            hindsight_hours=round(self._hindsight_s / HOUR_S, 2),
            trace=self._trace,
        )
