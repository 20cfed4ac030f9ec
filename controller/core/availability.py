"""Gather every cause of a limit, each of them once, into this tick's availability."""

import math

from controller.availability.availability import Availability
from controller.availability.direction import both
from controller.availability.energy import energy_from
from controller.availability.power import Cause, Limit, power_in, site_limits
from controller.config.site import Site
from controller.core.device.device import Device
from controller.core.memory import Outage
from controller.core.sensing.validation import Snapshot
from controller.margins.policy import Estimate

NONE = 0.0, 0.0


def availability_of(
    site: Site, now_s: float, seen: Snapshot, device: Device, estimate: Estimate | None, outages: list[Outage]
) -> Availability:
    battery, soc, powers = site.battery, seen.counted_soc, device.powers
    standing = [*site_limits(site), Limit(Cause.DEVICE_RATING, (seen.rated_mw or battery.power_mw,) * 2)]
    standing += [Limit(Cause.OUTAGE, NONE, one.start_s, one.end_s) for one in outages if one.end_s > now_s]
    allowed = [*standing, Limit(Cause.BMS, seen.limits_mw)]
    given_mw = both(lambda way: given.most_mw if (given := powers[way].seen) else math.inf)
    there = [*allowed, Limit(Cause.SEEN, given_mw), *[Limit(Cause.STOPPED, NONE)] * seen.stopped]
    return Availability(
        site=site,
        now_s=now_s,
        allowed_mw=both(lambda direction: power_in(allowed, direction, now_s).amount),
        power=both(lambda direction: power_in(there, direction, now_s)),
        ahead=(*standing, *(power.ahead for power in powers)),
        reported=None if soc is None else energy_from(battery, soc),
        likely=energy_from(battery, estimate.soc, estimate.unusable) if estimate else None,
        worst=energy_from(battery, estimate.soc, estimate.margins) if estimate else None,
    )
