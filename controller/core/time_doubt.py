"""What the core is told about the time that it is given."""

from typing import NamedTuple

NEW_TIME_S = 300
"""After a step of the clock, bids wait this long, or for the last call before their gate."""
TRUST_CLOCK_S = 900
"""A time that the clock has jumped over is booked, and widens the margin, once the new time has held for this long."""


class TimeDoubt(NamedTuple):
    """The system's clock cannot be right, so the time is counted on from the last one that was. No deal is made."""

    why: str
    guessed: bool
    """It is counted on from the store's, and may be later by any downtime. So nothing is booked or recorded either."""
