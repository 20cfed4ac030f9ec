"""Feed the estimator and the margin policy with each tick's evidence, and say where the true SOC lies."""

from controller.config.site import Site
from controller.core.learning.evidence import observation
from controller.core.learning.visits import EndDetector, Visitor
from controller.core.memory import Memory
from controller.core.sensing.sensing import Tick
from controller.margins.choose import choose_policy
from controller.margins.estimator import Estimator, Recalibration
from controller.margins.policy import Estimate


class Learning:
    def __init__(self, site: Site, memory: Memory) -> None:
        self._site = site
        self.estimator = Estimator(site, memory.estimator)
        self.policy = choose_policy(site, memory.adaptive, self.estimator)
        self.visitor = Visitor(site, self.policy.rule)
        self.estimate: Estimate | None = None
        """None while the SOC is unknown."""
        self._ends = EndDetector(site)

    def observe(self, tick: Tick) -> Recalibration | None:
        """Returns a recalibration that has just ended."""
        snapshot, sent, policy, state = tick.snapshot, tick.sent, self.policy, self.estimator.state
        stalled = self._ends.reached(snapshot, sent.power_mw if sent else 0.0)
        found = self.estimate = None
        if seen := observation(self._site, snapshot, sent, stalled, state.last_s):
            found = self.estimator.observe(seen, policy.centre, policy.margin)
            policy.observe(seen)
            self.estimate = Estimate(
                min(1.0, max(0.0, seen.soc + policy.centre)), policy.margin, policy.margin
            )
        visit = self.visitor.ended(snapshot.now_s, stalled, state.learned_s)
        if visit and sent:
            self.estimator.visit_ended(snapshot.now_s, visit.confirmed)
        return found
