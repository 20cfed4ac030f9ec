"""Feed the estimator and the margin policy with each tick's evidence, and say where the true SOC lies."""

from dataclasses import dataclass

from controller.config.site import Site
from controller.config.thresholds import IMPOSSIBLE_LOAD
from controller.core.learning.ends import EndDetector
from controller.core.learning.visits import Visitor
from controller.core.memory import Memory
from controller.core.sensing.sensing import Tick
from controller.core.time_doubt import TRUST_CLOCK_S
from controller.margins.choose import choose_policy
from controller.margins.estimation.estimator import Estimator
from controller.margins.estimation.excursion import Recalibration
from controller.margins.estimation.findings import Findings
from controller.margins.policy import Estimate, Observation
from controller.planning.problem import NO_VISITS
from controller.times import HOUR_S


@dataclass(frozen=True)
class SocRange:
    estimated: float
    """The true SOC, as a share of what the battery really holds."""
    discharge_margin: float
    """`estimated` less this is the energy that the battery can surely give, as a share of the nameplate."""
    charge_margin: float
    """And what lies above `estimated` plus this is the energy that it can surely take."""


class Learning:
    def __init__(self, site: Site, memory: Memory) -> None:
        self._site, self._memory = site, memory
        self.estimator = Estimator(site, memory.estimator)
        self.policy = choose_policy(site, memory.adaptive, self.estimator)
        self.visitor = Visitor(site, self.policy.rule if self.policy.learns else NO_VISITS, self.estimator)
        self.at_end = 0
        """HIGH or LOW while the device shows that it is full or empty."""
        self._soc: float | None = None
        self._estimate: Estimate | None = None
        self._ends = EndDetector(site, self.estimator)

    @property
    def estimate(self) -> Estimate | None:
        """None while the SOC is unknown."""
        if self._estimate is None and self._soc is not None:
            self._estimate = self.policy.estimate(self._soc)
        return self._estimate

    @property
    def findings(self) -> Findings:
        return Findings.of(self.estimator, self._site.battery)

    @property
    def soc_range(self) -> SocRange | None:
        """For people to read. None while the SOC is unknown."""
        if self._soc is None or (estimate := self.estimate) is None:
            return None
        estimated = min(1.0, max(0.0, self._soc + self.policy.centre))
        return SocRange(estimated, max(estimated - estimate.lowest, 0), max(estimate.highest - estimated, 0))

    def observe(self, tick: Tick) -> Recalibration | None:
        """Returns a recalibration that has just ended."""
        soc, now_s = tick.snapshot.soc, tick.snapshot.now_s
        found, self._soc, self._estimate = None, soc, None
        self.at_end = self._ends.reached(tick)
        if soc is not None:
            unseen = self._catch_up(now_s)
            seen, policy = self._observation(tick, soc, metered=not unseen), self.policy
            found = self.estimator.observe(seen, None if policy.learns else (policy.centre, policy.margin))
            policy.observe(seen)
        # In shadow mode nothing was sent, so the device has failed at nothing.
        if (visit := self.visitor.ended(now_s)) and tick.sent:
            self.estimator.state.visits.add(
                now_s, visit.side, confirmed=visit.confirmed, to_the_end=visit.to_the_end
            )
        return found

    def skip(self, now_s: float, step_s: float) -> None:
        """The clock has stepped. It may yet step back, and what has widened a margin cannot be taken back."""
        memory = self._memory
        memory.unlearned_s = step_s + (memory.unlearned_s[0] if memory.unlearned_s else 0.0), now_s
        self._move_the_last_reading(step_s)

    def _catch_up(self, now_s: float) -> bool:
        """Once a step forward has held, it stands for downtime that the clock had missed."""
        step_s, at_s = self._memory.unlearned_s or (0.0, now_s)
        if 0 <= now_s - at_s < TRUST_CLOCK_S:
            return False
        self._memory.unlearned_s = None
        self._move_the_last_reading(-max(step_s, 0.0))
        return step_s > TRUST_CLOCK_S

    def _move_the_last_reading(self, seconds: float) -> None:
        estimator, adaptive = self._memory.estimator, self._memory.adaptive
        estimator.last_s = estimator.last_s and estimator.last_s + seconds
        adaptive.step_start_s = adaptive.step_start_s and adaptive.step_start_s + round(seconds)

    def _observation(self, tick: Tick, soc: float, *, metered: bool) -> Observation:
        snapshot, last_s, rules = tick.snapshot, self.estimator.state.last_s, self._site.config.market.fcr
        hours = 0.0 if last_s is None else max(snapshot.now_s - last_s, 0) / HOUR_S
        charged_mwh, discharged_mwh = snapshot.flows_mwh or (0.0, 0.0)
        throughput_mw = (charged_mwh + discharged_mwh) / hours if hours else 0.0
        if tick.sent and not rules.activation:
            throughput_mw += rules.mean_activation * tick.sent.fcr_mw
        return Observation(
            now_s=snapshot.now_s,
            soc=soc,
            hours=hours,
            charged_mwh=charged_mwh,
            discharged_mwh=discharged_mwh,
            load=min(throughput_mw / self._site.battery.power_mw, IMPOSSIBLE_LOAD),
            metered=metered and snapshot.flows_mwh is not None,
            stalled=self.at_end,
            allowed_mw=self._ends.allowed_mw,
            resolution=snapshot.soc_resolution,
            cell_min_v=snapshot.cell_min_v,
            soh=snapshot.soh,
        )
