"""Feed a log's readings to the daemon's own validation and learning, one by one and in time order."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from controller.audit.cycles import Cycles
from controller.audit.legs import Point
from controller.audit.log.roles import Role
from controller.audit.log.steps import LONGEST_HOLD_S, STEP_S, Steps
from controller.availability.direction import HIGH, LOW, SIDES
from controller.config import Config
from controller.config.site import Site
from controller.core.learning.learning import Learning
from controller.core.memory import Memory
from controller.core.sensing.sensing import Sensing
from controller.margins.calibrated import WIDEST
from controller.margins.estimation.excursion import Recalibration
from controller.margins.paper import AdaptiveState
from controller.times import DAY_S, iso
from drivers.contract import Reading

TRACE_POINTS = 15_000
RESETS_SOC, NEAR_SOC, AFAR_SOC = 0.065, 0.115, 0.15
"""From an end: where a BMS may reset its count, where it may wait, and from where an arrival tells something."""


@dataclass(frozen=True)
class Correction:
    """What an arrival at full or empty revealed."""

    found: Recalibration
    days: float | None
    """Since the battery last left an end. None for the first, and where the log has a gap in between."""
    span_days: float | None
    """Since it last left this same end, over which a drift has built up. None where the SOC has meanwhile been so
    near the other end that the BMS may have reset it."""
    shown: Reading
    """On arrival."""
    from_afar: bool
    """The log shows its way there. One that only comes back after a gap or a short dip says nothing of the BMS."""
    turned_back: bool
    """On the way, it came as near to this end as where a BMS may wait, and went away again."""

    @property
    def covered(self) -> bool:
        """Strictly so. The daemon's own count also allows for the noise in measuring a correction."""
        return bool(abs(self.found.error - self.found.centre) <= self.found.margin)

    def as_json(self) -> dict[str, Any]:
        found = self.found
        return {
            "at": iso(found.at_s),
            "side": SIDES[found.side],
            "days_since_last": self.days,
            "span_days": self.span_days,
            "error": float(found.error),
            "centre": float(found.centre),
            "margin": float(found.margin),
            "covered": self.covered,
        }


class Sample(NamedTuple):
    """A point of the report's charts. NaN is unknown."""

    at_s: float
    soc: float = math.nan
    centre: float = math.nan
    margin: float = math.nan
    lowest: float = math.nan
    highest: float = math.nan
    """This and `lowest` are what a reserve may count on, in shares of the nameplate."""


class Margins(NamedTuple):
    at_full: float
    at_empty: float
    """The two against which corrections are judged."""
    around_soc: float
    charge: float
    discharge: float
    """The last two also hold the taper, and capacity that is lost or not yet seen."""


class _SinceEnds:
    """What has happened since the battery was last at each end, within a stretch that has no gap."""

    def __init__(self) -> None:
        self._at_end_s: float | None = None
        self._left_s: dict[int, float] = {}
        self._afar: set[int] = set()
        self._near: set[int] = set()
        self._turned: set[int] = set()

    def observe(self, now_s: float, soc: float | None, at_end: int) -> None:
        if at_end:
            self._at_end_s = self._left_s[at_end] = now_s
            for sides in (self._afar, self._near, self._turned):
                sides.discard(at_end)
        for side, distance in () if soc is None else ((HIGH, 1 - soc), (LOW, soc)):
            if distance >= 1 - RESETS_SOC:
                self._left_s.pop(side, None)
            if distance >= AFAR_SOC and side != at_end:
                self._afar.add(side)
            if distance < NEAR_SOC and side in self._afar:
                self._near.add(side)
            if distance > 2 * NEAR_SOC and side in self._near:
                self._turned.add(side)

    def correction(self, found: Recalibration, shown: Reading) -> Correction:
        from_afar = found.side in self._afar
        days, span_days = (
            None if since_s is None else (found.at_s - since_s) / DAY_S
            for since_s in (self._at_end_s, self._left_s.get(found.side) if from_afar else None)
        )
        return Correction(found, days, span_days, shown, from_afar, found.side in self._turned)


class Replay:
    def __init__(self, config: Config, first_s: float, days: int) -> None:
        # The log itself says where its gaps are, so no step between two readings is too long.
        control = config.control.model_copy(update={"tick_seconds": LONGEST_HOLD_S})
        self.site = replace(Site.of(config), config=config.model_copy(update={"control": control}))
        self.memory = Memory(first_start_s=first_s, adaptive=AdaptiveState(config.margin.initial))
        self.learning = Learning(self.site, self.memory)
        self._sensing = Sensing(self.site, first_s)
        self.cycles = Cycles(config.battery)
        self.corrections: list[Correction] = []
        self.trace: list[Sample] = []
        self.gaps: list[tuple[float, float]] = []
        self.doubted_s = 0.0
        """How long validation did not believe the readings."""
        self.trusted_s = 0.0
        self._margins_s = np.zeros(len(Margins._fields))
        self._last_s: float | None = None
        self._ends = _SinceEnds()
        self._trace_step_s = max(days * DAY_S / TRACE_POINTS, STEP_S)
        self._traced_s = self._untraced_s = 0.0

    @property
    def mean_margins(self) -> Margins:
        return Margins(*(self._margins_s / self._traced_s).tolist())

    def feed(self, steps: Steps) -> None:
        learning = self.learning
        for (now_s, after_gap, reading), squared_mw2h in zip(
            _readings(steps), steps.squared_mw2h.tolist(), strict=True
        ):
            seconds = 0.0 if after_gap or self._last_s is None else now_s - self._last_s
            if after_gap and self._last_s is not None:
                self._skip_gap(self._last_s, now_s)
            self._last_s = now_s
            tick = self._sensing.observe(now_s, reading, None)
            if (found := learning.observe(tick)) and found.complete:
                self.corrections.append(self._ends.correction(found, reading))
            self._ends.observe(now_s, tick.snapshot.soc, learning.at_end)
            if (soc := tick.snapshot.soc) is None:
                self.doubted_s += seconds
                self._break_trace(now_s)
                continue
            point = Point(now_s, soc, reading.charged_mwh or 0.0, reading.discharged_mwh or 0.0, squared_mw2h)
            self.cycles.observe(point, learning.at_end)
            self.trusted_s += seconds
            self._untraced_s += seconds
            if not self.trace or now_s - self.trace[-1].at_s >= self._trace_step_s:
                self._sample(now_s, soc)

    def _sample(self, now_s: float, soc: float) -> None:
        learning, estimator, policy = self.learning, self.learning.estimator, self.learning.policy
        estimate, shown = learning.estimate, learning.soc_range
        assert estimate and shown
        at_ends = [
            min(estimator.margin(side), WIDEST) if policy.learns else policy.margin for side in (HIGH, LOW)
        ]
        margins = [*at_ends, policy.margin, shown.charge_margin, shown.discharge_margin]
        self._margins_s += np.multiply(margins, self._untraced_s + 1)
        self._traced_s, self._untraced_s = self._traced_s + self._untraced_s + 1, 0.0
        self.trace.append(Sample(now_s, soc, policy.centre, policy.margin, estimate.lowest, estimate.highest))

    def _skip_gap(self, start_s: float, end_s: float) -> None:
        """As after a restart of the daemon: what was learned stays, and no reading is compared with an older one."""
        self._sensing = Sensing(self.site, end_s)
        self.cycles.interrupt()
        self.gaps.append((start_s, end_s))
        self._ends = _SinceEnds()
        self._break_trace(start_s)

    def _break_trace(self, now_s: float) -> None:
        if self.trace and not math.isnan(self.trace[-1].soc):
            self.trace.append(Sample(now_s))


def _readings(steps: Steps) -> Iterator[tuple[int, bool, Reading]]:
    def column(role: Role) -> list[float | None]:
        values = steps.others[role].tolist() if role in steps.others else [math.nan] * len(steps.soc)
        return [None if math.isnan(value) else value for value in values]

    rows = zip(
        *(values.tolist() for values in (steps.instants_s, steps.after_gap, steps.soc, steps.power_mw)),
        *(values.tolist() for values in (steps.charged_mwh, steps.discharged_mwh)),
        *map(column, (Role.CHARGE_LIMIT, Role.DISCHARGE_LIMIT, Role.CELL_MAX, Role.CELL_MIN)),
        strict=True,
    )
    for (
        now_s,
        after_gap,
        soc,
        power_mw,
        charged,
        discharged,
        charge_mw,
        discharge_mw,
        cell_max,
        cell_min,
    ) in rows:
        reading = Reading(
            soc=soc,
            power_mw=power_mw,
            charged_mwh=charged,
            discharged_mwh=discharged,
            charge_limit_mw=charge_mw,
            discharge_limit_mw=discharge_mw,
            cell_max_v=cell_max,
            cell_min_v=cell_min,
        )
        yield now_s, after_gap, reading
