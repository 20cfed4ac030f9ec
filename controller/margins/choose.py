"""The policy that a config names."""

from controller.config.site import Site
from controller.margins.calibrated import Calibrated
from controller.margins.estimation.estimator import Estimator
from controller.margins.paper import Adaptive, AdaptiveState, Aware, Fixed

Policy = Fixed | Calibrated


def choose_policy(site: Site, adaptive: AdaptiveState, estimator: Estimator) -> Policy:
    match site.config.margin.policy:
        case "none":
            return Fixed(0.0)
        case "fixed":
            return Fixed(site.config.margin.fixed)
        case "adaptive":
            return Adaptive(site, adaptive)
        case "aware":
            return Aware(site, adaptive)
        case "calibrated":
            return Calibrated(site, estimator)
