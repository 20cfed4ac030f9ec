"""The one place to ask about the device: its commands, its power in each direction, and its answers."""

from dataclasses import dataclass, field

from controller.availability.direction import Both, both
from controller.config.site import Site
from controller.core.device.commands import Commands
from controller.core.device.delivery import Delivery, Misses
from controller.core.device.following import Distrust, Follower
from controller.core.device.power import Power, PowerState


@dataclass
class DeviceState:
    """What was found, which a restart does not undo. A stored format."""

    powers: Both[PowerState] = field(default_factory=lambda: (PowerState(), PowerState()))
    distrust: Distrust = field(default_factory=Distrust)
    misses: Misses = field(default_factory=Misses)
    overwritten_s: list[float] = field(default_factory=list)


class Device:
    def __init__(self, site: Site, state: DeviceState) -> None:
        self.commands = Commands(site.config, state.overwritten_s)
        self.powers = both(lambda direction: Power(site.config, direction, state.powers[direction]))
        self.follower = Follower(site.config, self.commands, self.powers, state.distrust)
        self.delivery = Delivery(site, self.follower, state.misses)
