"""The operator's standing orders: a pause, the time to resume, and the outages that are declared."""

from controller.core.memory import Memory, Outage


class Orders:
    def __init__(self, memory: Memory) -> None:
        self._memory = memory

    @property
    def paused(self) -> bool:
        return self._memory.paused

    @property
    def standing_by(self) -> bool:
        """Paused before it took control. Another controller may still run the device, so nothing is written."""
        return self._memory.paused and not self._memory.took_control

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
