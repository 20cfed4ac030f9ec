"""Feed a log's readings to the daemon's own validation and learning, one by one and in time order."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from controller.audit.cycles import Cycles, Point
from controller.audit.log.roles import Role
from controller.audit.log.steps import LONGEST_HOLD_S, STEP_S, Steps
from controller.config import Config
from controller.config.site import Site
from controller.core.learning.learning import Learning
from controller.core.memory import Memory
from controller.core.sensing.sensing import Sensing
from controller.margins.adaptive import AdaptiveState
from controller.margins.calibrated import WIDEST
from controller.margins.estimation.estimator import Recalibration
from controller.planning.problem import HIGH, LOW, SIDES
from controller.times import DAY_S, iso
from drivers.contract import Reading

TRACE_POINTS = 15_000


@dataclass(frozen=True)
class Correction:
    """What an arrival at full or empty revealed."""

    found: Recalibration
    days: float | None
    """Since the battery last left an end. None for the first, and where the log has a gap in between."""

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
    capacity: float = math.nan
    """What the estimator believes, as a share of the nameplate."""


class Margins(NamedTuple):
    at_full: float
    at_empty: float
    """The two against which corrections are judged."""
    around_soc: float
    charge: float
    discharge: float
    """The last two also hold the taper, and capacity that is lost or not yet seen."""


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
        self._at_end_s: float | None = None
        self._trace_step_s = max(days * DAY_S / TRACE_POINTS, STEP_S)
        self._traced_s = self._untraced_s = 0.0

    @property
    def mean_margins(self) -> Margins:
        return Margins(*(self._margins_s / self._traced_s).tolist())

    def feed(self, steps: Steps) -> None:
        learning = self.learning
        for now_s, after_gap, reading in _readings(steps):
            seconds = 0.0 if after_gap or self._last_s is None else now_s - self._last_s
            if after_gap and self._last_s is not None:
                self._skip_gap(self._last_s, now_s)
            self._last_s = now_s
            tick = self._sensing.observe(now_s, reading, None)
            if (found := learning.observe(tick)) and found.complete:
                days = None if self._at_end_s is None else (now_s - self._at_end_s) / DAY_S
                self.corrections.append(Correction(found, days))
            if learning.at_end:
                self._at_end_s = now_s
            if (soc := tick.snapshot.soc) is None:
                self.doubted_s += seconds
                self._break_trace(now_s)
                continue
            point = Point(now_s, soc, reading.charged_mwh or 0.0, reading.discharged_mwh or 0.0)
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
            policy.margin if policy.held else min(estimator.margin(side), WIDEST) for side in (HIGH, LOW)
        ]
        margins = [*at_ends, policy.margin, shown.charge_margin, shown.discharge_margin]
        self._margins_s += np.multiply(margins, self._untraced_s + 1)
        self._traced_s, self._untraced_s = self._traced_s + self._untraced_s + 1, 0.0
        self.trace.append(
            Sample(
                now_s,
                soc,
                policy.centre,
                policy.margin,
                estimate.lowest,
                estimate.highest,
                estimator.capacity.usable,
            )
        )

    def _skip_gap(self, start_s: float, end_s: float) -> None:
        """As after a restart of the daemon: what was learned stays, and no reading is compared with an older one."""
        self._sensing = Sensing(self.site, end_s)
        self.cycles.interrupt()
        self.gaps.append((start_s, end_s))
        self._at_end_s = None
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
