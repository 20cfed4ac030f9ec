"""Turn a snapshot into what the margins learn from."""

from controller.config.site import Site
from controller.config.thresholds import IMPOSSIBLE_LOAD
from controller.core.sensing.validation import Snapshot
from controller.margins.policy import Observation
from controller.times import HOUR_S
from drivers.contract import Command


def observation(
    site: Site, snapshot: Snapshot, sent: Command | None, stalled: int, last_s: float | None
) -> Observation | None:
    """None while the SOC is unknown. `last_s` is the time of the last observation."""
    if snapshot.soc is None:
        return None
    rules = site.config.market.fcr
    hours = 0.0 if last_s is None else max(snapshot.now_s - last_s, 0) / HOUR_S
    charged_mwh, discharged_mwh = snapshot.flows_mwh or (0.0, 0.0)
    throughput_mw = (charged_mwh + discharged_mwh) / hours if hours else 0.0
    if sent and not rules.activation:
        throughput_mw += rules.mean_activation * sent.fcr_mw
    return Observation(
        now_s=snapshot.now_s,
        soc=snapshot.soc,
        hours=hours,
        charged_mwh=charged_mwh,
        discharged_mwh=discharged_mwh,
        load=min(throughput_mw / site.battery.power_mw, IMPOSSIBLE_LOAD),
        metered=snapshot.flows_mwh is not None,
        stalled=stalled,
        resolution=snapshot.soc_resolution,
    )
