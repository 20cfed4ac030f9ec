"""How the planned recalibration visits have gone."""

from dataclasses import dataclass, field

from controller.availability.direction import SIDES
from controller.times import DAY_S

FADING = 0.98  # Tuned: what each visit leaves of the record.
LONGEST_PAUSE_DAYS = 8  # Tuned


@dataclass
class VisitRecord:
    tried: float = 0.0
    """This and the next are the device's record, in which old visits fade."""
    missed: float = 0.0
    failed: int = 0
    """Visits to an end, in a row, that the device did not confirm."""
    misses: dict[str, int] = field(default_factory=dict)
    """For each side, the visits that have shown nothing since it last did."""
    missed_s: dict[str, float] = field(default_factory=dict)

    def reached(self, side: int) -> None:
        self.failed = 0
        self.misses.pop(SIDES[side], None)

    def add(self, now_s: float, side: int, *, confirmed: bool, to_the_end: bool) -> None:
        """A stay at the operator's limit that shows nothing is no failure: most BMSs correct nothing there."""
        self.tried = FADING * self.tried + 1
        self.missed = FADING * self.missed + (not confirmed)
        if not confirmed:
            self.failed += to_the_end
            self.misses[SIDES[side]], self.missed_s[SIDES[side]] = self.misses_at(side) + 1, now_s

    def misses_at(self, side: int) -> int:
        return self.misses.get(SIDES[side], 0)

    def pausing(self, side: int, now_s: float) -> bool:
        """After each miss, that side is left alone for 1, 2, 4 and then 8 days."""
        days = min((1 << self.misses_at(side)) // 2, LONGEST_PAUSE_DAYS)
        return 0 <= now_s - self.missed_s.get(SIDES[side], now_s) < days * DAY_S
