"""One stay near full or empty, where a BMS holds, jumps or ramps, and the power tapers."""

import math
from dataclasses import dataclass, field
from typing import Self

from controller.availability.direction import LOW
from controller.margins.estimation.baseline import Moved

Claim = tuple[float, float]
"""The centre and the margin of the error."""
KNEE_V, KNEE_SOC, KNEE_SD = (2.9, 3.14), (0.015, 0.07), 0.015
"""Physics: an LFP cell at rest in its lower knee has two voltages, the charge left at each, and this doubt."""
SETTLING_HOURS, AT_REST_SHARE, LEAST_MENDED = 1.5, 0.3, 0.2
"""Tuned: after so long in a knee, a jump that came so much at rest has mended at least this share of the error."""
LEAST_POWER_SHARE = 0.1  # Tuned: a smaller limit tells no more about the width of a taper.


@dataclass(frozen=True, kw_only=True)
class Recalibration:
    at_s: float
    side: int
    complete: bool
    """The device was full or empty, so `error` is the whole error and not only a part of it."""
    error: float
    """True minus counted SOC, as the end revealed it."""
    centre: float
    """This and the margin are what was claimed for that end just before."""
    margin: float
    covered: bool

    @classmethod
    def of(
        cls, at_s: float, side: int, error: float, variance: float, claim: Claim, *, complete: bool
    ) -> Self:
        (centre, margin), noise = claim, 2 * math.sqrt(variance)
        # A part of the error may be as little as none.
        edges = [centre - margin, centre + margin] if complete else [centre - margin, centre + margin, 0.0]
        covered = min(edges) - noise <= error <= max(edges) + noise
        return cls(
            at_s=at_s,
            side=side,
            complete=complete,
            error=error,
            centre=centre,
            margin=margin,
            covered=covered,
        )


@dataclass(kw_only=True)
class Excursion:
    side: int
    claim: Claim | None = None
    """Of one of the paper's policies, when this began."""
    moved: list[float] = field(default_factory=lambda: [0.0, 0.0, 0.0])
    """Charged, discharged and hours, while power flowed."""
    moving_jump: float = 0.0
    """What the reported SOC did beyond the baseline meanwhile."""
    resting_change: float = 0.0
    """What it did with next to no power flowing, and what the idle loss would have done."""
    resting_loss: float = 0.0
    knee_hours: float = 0.0
    cleared: bool = False
    """This is the way back from an end."""
    by_voltage: float | None = None
    """What the emptiest cell's voltage showed, in the sense of `Belief.expected`."""

    travelled: float = 0.0
    """Toward the end, by the meter."""
    free_at: float | None = None
    """How far it had come when the power last carried the largest reserve."""
    limited_at: float | None = None
    """How far it had come when the power first fell short of that, and the share that was left."""
    limited_share: float = 0.0

    @property
    def resting_jump(self) -> float:
        """A converter at rest may draw its idle loss or may sleep, so only what neither explains is a jump."""
        lowest, highest = min(0.0, self.resting_loss), max(0.0, self.resting_loss)
        return self.resting_change - max(lowest, min(highest, self.resting_change))

    @property
    def jump(self) -> float:
        """What the reported SOC has done beyond counting."""
        return self.moving_jump + self.resting_jump

    def is_back_from(self, side: int) -> bool:
        return self.cleared and self.side == side

    def move(self, jump: float, moved: Moved) -> None:
        self.moving_jump += jump
        self.moved = [self.moved[0] + moved[0], self.moved[1] + moved[1], self.moved[2] + moved[2]]

    def rest(self, jump: float, idle_loss: float, soc: float, cell_min_v: float | None) -> None:
        self.resting_change += jump + idle_loss
        self.resting_loss += idle_loss
        if self.side == LOW and cell_min_v is not None and cell_min_v < KNEE_V[1]:
            depth = max(cell_min_v - KNEE_V[0], 0) / (KNEE_V[1] - KNEE_V[0])
            self.by_voltage = KNEE_SOC[0] + depth**2 * (KNEE_SOC[1] - KNEE_SOC[0]) - soc + self.jump

    def evidence(self, gamma: float, *, from_the_jump: bool) -> tuple[float, float] | None:
        """What a stay short of the end has shown of the error, and its variance."""
        if self.cleared:
            return None
        if self.by_voltage is not None:
            return self.by_voltage, KNEE_SD**2
        if not (
            from_the_jump
            and self.knee_hours >= SETTLING_HOURS
            and self.resting_jump / self.jump > AT_REST_SHARE
        ):
            return None
        # A slow BMS leaves `gamma` an hour and a quick one nothing, so the error was between these two.
        most = self.jump / max(1 - gamma**self.knee_hours, LEAST_MENDED)
        return (self.jump + most) / 2, (most - self.jump) ** 2 / 12

    def note_power(self, share: float) -> None:
        """`share` is the power toward the end that the device allows, over the largest reserve."""
        if share >= 1:
            self.free_at, self.limited_at = self.travelled, None
        elif self.limited_at is None:
            self.limited_at, self.limited_share = self.travelled, share

    def taper(self, before: float, widest: float) -> float:
        """On arrival: how far before the end the power falls short. A wider taper counts at once, a narrower slowly."""
        most = widest if self.free_at is None else min(self.travelled - self.free_at, widest)
        seen = min(before, most)
        if self.limited_at is not None:
            # At constant voltage, the current is in proportion to the charge that is still missing.
            seen = min((self.travelled - self.limited_at) / max(self.limited_share, LEAST_POWER_SHARE), most)
        return max(seen, (seen + before) / 2, 0.0)
