"""The operating modes, as one table.

Each tick takes the first row whose condition holds, so any mode can follow any other, and the order is the
priority. docs/safety.md shows the same table, and a test keeps the two alike.
"""

from collections.abc import Callable
from dataclasses import dataclass

from controller.core.sensing.validation import Doubt, Snapshot


@dataclass(frozen=True, slots=True, kw_only=True)
class Situation:
    snapshot: Snapshot
    settled: bool
    """Readings have been good for a few seconds, so that a flapping link does not flap the power."""
    outage: bool
    paused: bool
    has_plan: bool


@dataclass(frozen=True)
class Mode:
    name: str
    when: str
    holds: Callable[[Situation], bool]
    writes: bool = True
    schedule: bool = False
    """Whether the traded power is delivered. If not, the scheduled power is zero."""
    reserve: bool = True
    bids: bool = False


LOCAL = Mode(
    "local",
    "the device is under local control",
    lambda s: s.snapshot.remote is False,
    writes=False,
    reserve=False,
)
OUTAGE = Mode("outage", "the operator has declared an outage", lambda s: s.outage, reserve=False, bids=True)
OFFLINE = Mode("offline", "the device does not answer", lambda s: s.snapshot.doubt is Doubt.NO_READING)
DOUBTFUL = Mode("doubtful", "readings are doubtful, or have been good for under 3 s", lambda s: not s.settled)
FAULTED = Mode("faulted", "the device is stopped or faulted", lambda s: s.snapshot.ready is False)
PAUSED = Mode("paused", "the operator has paused", lambda s: s.paused)
FALLBACK = Mode("fallback", "there is no valid plan", lambda s: not s.has_plan, schedule=True, bids=True)
RUNNING = Mode("running", "otherwise", lambda s: True, schedule=True, bids=True)

MODES = (LOCAL, OUTAGE, OFFLINE, DOUBTFUL, FAULTED, PAUSED, FALLBACK, RUNNING)


def mode_of(situation: Situation) -> Mode:
    return next(mode for mode in MODES if mode.holds(situation))
