"""The operator's standing instructions, and with them whether the device is ours to command."""

from controller.config.reserves import RESERVES
from controller.core.memory import Memory, Outage
from controller.market.deals import is_shadow
from controller.market.ledger import Ledger
from drivers.contract import Command


class Instructions:
    def __init__(self, memory: Memory, shadow: bool) -> None:
        self._memory, self._shadow = memory, shadow

    @property
    def paused(self) -> bool:
        return self._memory.paused

    @property
    def standing_by(self) -> bool:
        """Paused before it took control. Another controller may still run the device, so nothing is written."""
        return self._memory.paused and not self._memory.took_control

    @property
    def awaits_handover(self) -> bool:
        return self.standing_by and not self._shadow

    @property
    def keeps_accounts(self) -> bool:
        """Until truesoc first takes control, what the battery does is on another controller's account."""
        return self._memory.booked_s is not None or not self.awaits_handover

    def allow(self, command: Command | None) -> Command | None:
        """The command, unless we stand by. The first one that goes out takes control."""
        if self._shadow:
            self._memory.took_control = False
        elif self.standing_by:
            return None
        elif command:
            self._memory.took_control = True
        return command

    def absence(self, instant_s: float, ledger: Ledger) -> str | None:
        """Why reserve that is sold is not ours to hold at this instant. Shadow bids alone stay hypothetical."""
        if self.in_outage(instant_s):
            return "an outage is declared"
        if not self._shadow:
            return "truesoc has not taken control yet" if self.standing_by else None
        real = (deal for deal in ledger.deals_at(instant_s) if not is_shadow(deal))
        return (
            "shadow mode writes nothing"
            if any(d.product in RESERVES and d.position_mw for d in real)
            else None
        )

    def pause(self, paused: bool, until_s: float | None = None) -> None:
        self._memory.paused, self._memory.resume_s = paused, until_s

    def resume_if_due(self, now_s: float) -> bool:
        if self._memory.resume_s is None or now_s < self._memory.resume_s:
            return False
        self.pause(False)
        return True

    def declare_outage(self, now_s: float, outage: Outage | None) -> None:
        coming = [known for known in self._memory.outages if known.end_s > now_s and known != outage]
        self._memory.outages = [*coming, outage] if outage else []

    def in_outage(self, instant_s: float) -> bool:
        return any(outage.start_s <= instant_s < outage.end_s for outage in self._memory.outages)
