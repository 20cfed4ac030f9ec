"""What the emulator needs from a battery model. The shipped ones and plug-ins meet the same protocol."""

from typing import Protocol

from drivers.contract import Reading

LONGEST_RUN_S = 60


class Battery(Protocol):
    """Cells, BMS and converter. Power is AC, in MW, and positive is discharge."""

    @property
    def true_soc(self) -> float:
        """From 0 to 1. No decision sees it."""

    def run(self, power_mw: float, seconds: float) -> float:
        """Ask for this power for up to 60 s. Returns the mean power that really flowed."""

    def measure(self) -> Reading:
        """What the BMS shows: `soc` and `power_mw`, and any of the limits, cell voltages and `soh`."""

    def sustains(self, power_mw: float, seconds: float) -> bool:
        """Whether this power could be held from now on. Changes nothing. For the judge only."""
