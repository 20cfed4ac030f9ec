"""The operator's standing orders: a pause, and the outages that are declared."""

from controller.core.memory import Memory, Outage


class Orders:
    def __init__(self, memory: Memory) -> None:
        self._memory = memory

    @property
    def paused(self) -> bool:
        return self._memory.paused

    def pause(self, paused: bool) -> None:
        self._memory.paused = paused

    def declare_outage(self, now_s: float, outage: Outage | None) -> None:
        coming = [known for known in self._memory.outages if known.end_s > now_s and known != outage]
        self._memory.outages = [*coming, outage] if outage else []

    def in_outage(self, instant_s: float) -> bool:
        return any(outage.start_s <= instant_s < outage.end_s for outage in self._memory.outages)
