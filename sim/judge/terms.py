"""What was sold, and the rules under which it was sold."""

import math
from dataclasses import dataclass
from typing import Literal

Reserve = Literal["fcr", "afrr_up", "afrr_down"]
UP, DOWN = 1, -1
"""The sign of the power: up is discharge."""
WAYS: dict[Reserve, tuple[int, ...]] = {"fcr": (UP, DOWN), "afrr_up": (UP,), "afrr_down": (DOWN,)}


@dataclass(frozen=True, slots=True)
class Sold:
    energy_mw: float = 0.0
    """Positive is discharge."""
    fcr_mw: float = 0.0
    afrr_up_mw: float = 0.0
    afrr_down_mw: float = 0.0

    @property
    def reserves_mw(self) -> dict[Reserve, float]:
        sizes_mw = self.fcr_mw, self.afrr_up_mw, self.afrr_down_mw
        return {reserve: size_mw for reserve, size_mw in zip(WAYS, sizes_mw, strict=True) if size_mw}

    def afrr_mw(self, way: int) -> float:
        return self.afrr_up_mw if way == UP else self.afrr_down_mw


@dataclass(frozen=True, slots=True, kw_only=True)
class Rules:
    """The defaults are Germany's, on a site with no limits of its own."""

    fcr_sustain_s: float = 900.0
    afrr_sustain_s: float = 3600.0
    fcr_response_s: float = 30.0
    afrr_response_s: float = 300.0
    alert_levels: tuple[tuple[float, float], ...] = ((0.05, 900.0), (0.1, 300.0), (0.2, 0.0))
    """Alert state begins beyond so many Hz for so many seconds."""
    recovery_s: float = 7200.0
    soc_min: float = 0.0
    soc_max: float = 1.0
    """aFRR stops where the SOC that the BMS shows reaches one of these two."""
    import_mw: float = math.inf
    export_mw: float = math.inf
    device_droop: bool = False
    """FCR is the device's own droop, so it is there only as far as that is armed."""
