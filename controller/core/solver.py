"""The planner that goes with a config.

Importing this file loads Pyomo and HiGHS, so the daemon leaves it to its child.
"""

from controller.config import Config
from controller.config.site import Site
from controller.margins.choose import choose_policy
from controller.margins.estimation.estimator import Estimator, EstimatorState
from controller.margins.paper import AdaptiveState
from controller.planning.block_search import search_blocks
from controller.planning.knee_search import search_knees
from controller.planning.planner import Planner


def build_planner(config: Config) -> Planner:
    site = Site.of(config)
    policy = choose_policy(site, AdaptiveState(config.margin.initial), Estimator(site, EstimatorState()))
    return Planner(site, policy.rule, search_knees if config.margin.policy == "aware" else search_blocks)
