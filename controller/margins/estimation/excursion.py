"""One stay near full or empty, where a BMS holds, jumps or ramps, and the power tapers."""

from dataclasses import dataclass, field

WIDEST_TAPER = 0.25


@dataclass(kw_only=True)
class Excursion:
    side: int
    held: tuple[float, float] | None = None
    """The centre and margin that one of the paper's policies held when this began."""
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

    def move(self, jump: float, moved: tuple[float, ...]) -> None:
        self.moving_jump += jump
        self.moved = [self.moved[0] + moved[0], self.moved[1] + moved[1], self.moved[2] + moved[2]]

    def rest(self, jump: float, idle_loss: float) -> None:
        self.resting_change += jump + idle_loss
        self.resting_loss += idle_loss

    def note_power(self, share: float) -> None:
        """`share` is the power toward the end that the device allows, over the largest reserve."""
        if share >= 1:
            self.free_at, self.limited_at = self.travelled, None
        elif self.limited_at is None:
            self.limited_at, self.limited_share = self.travelled, share

    def taper(self, before: float) -> float:
        """On arrival: how far before the end the power falls short. A wider taper counts at once, a narrower slowly."""
        most = WIDEST_TAPER if self.free_at is None else min(self.travelled - self.free_at, WIDEST_TAPER)
        seen = min(before, most)
        if self.limited_at is not None:
            # At constant voltage, the current is in proportion to the charge that is still missing.
            seen = min((self.travelled - self.limited_at) / max(self.limited_share, 0.1), most)
        return max(seen, (seen + before) / 2, 0.0)
