"""Feed a log's readings to the daemon's own validation and learning, one by one and in time order."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from controller.audit.cycles import Cycles, Point
from controller.audit.log.roles import Role
from controller.audit.log.steps import LONGEST_HOLD_S, QUIET_STEP_S, Steps
from controller.config import Config
from controller.config.site import Site
from controller.core.learning.learning import Learning
from controller.core.memory import Memory
from controller.core.sensing.sensing import Sensing
from controller.margins.adaptive import AdaptiveState
from controller.margins.estimator import Recalibration
from controller.times import DAY_S
from drivers.contract import Reading

TRACE_POINTS = 30_000


@dataclass(frozen=True)
class Correction:
    recalibration: Recalibration
    days: float | None
    """Since the error was last known. None for the first, and where the log has a gap in between."""

    @property
    def covered(self) -> bool:
        """Strictly so. The daemon's own count also allows for the noise in measuring the correction."""
        found = self.recalibration
        return abs(found.error - found.centre) <= found.margin if found.complete else found.covered


class Sample(NamedTuple):
    """A point of the report's charts. NaN is unknown."""

    at_s: float
    soc: float = math.nan
    centre: float = math.nan
    margin: float = math.nan
    lowest: float = math.nan
    highest: float = math.nan


class Replay:
    def __init__(self, config: Config, first_s: float, last_s: float) -> None:
        # The log itself says where its gaps are, so no step between two readings is too long.
        control = config.control.model_copy(update={"tick_seconds": LONGEST_HOLD_S})
        self.site = replace(Site.of(config), config=config.model_copy(update={"control": control}))
        self.memory = Memory(first_start_s=first_s, adaptive=AdaptiveState(config.margin.initial))
        self.learning = Learning(self.site, self.memory)
        self._sensing = Sensing(self.site, first_s)
        self.cycles = Cycles()
        self.corrections: list[Correction] = []
        self.trace: list[Sample] = []
        self.gaps: list[tuple[float, float]] = []
        self.doubted_s: Counter[str] = Counter()
        """For each kind of doubt, how long validation did not believe the readings."""
        self.trusted_s = 0.0
        self.margin_s = np.zeros(3)
        """The integrals over that time of the margin, the discharge margin and the charge margin."""
        self._last_s: float | None = None
        self._known_s: float | None = None
        self._trace_step_s = max((last_s - first_s) / TRACE_POINTS, QUIET_STEP_S / 5)

    def feed(self, steps: Steps) -> None:
        learning, margins = self.learning, []
        for now_s, after_gap, reading in _readings(steps):
            seconds = 0.0 if after_gap or self._last_s is None else now_s - self._last_s
            if after_gap and self._last_s is not None:
                self._skip_gap(self._last_s, now_s)
            self._last_s = now_s
            tick = self._sensing.observe(now_s, reading, None)
            found = learning.observe(tick)
            self._note(now_s, found)
            soc, estimate = tick.snapshot.soc, learning.estimate
            if soc is None or estimate is None:
                self.doubted_s[str(tick.snapshot.doubt)] += round(seconds)
                self._draw(Sample(now_s))
                continue
            point = Point(now_s, soc, reading.charged_mwh or 0.0, reading.discharged_mwh or 0.0)
            self.cycles.observe(point, found.side if found and found.complete else 0)
            margin = learning.policy.margin
            margins.append((seconds, margin, estimate.discharge_margin, estimate.charge_margin))
            if not self.trace or now_s - self.trace[-1].at_s >= self._trace_step_s:
                self._draw(
                    Sample(now_s, soc, learning.policy.centre, margin, estimate.lowest, estimate.highest)
                )
        if margins:
            columns = np.array(margins).T
            self.trusted_s += float(columns[0].sum())
            self.margin_s += columns[1:] @ columns[0]

    def _skip_gap(self, start_s: float, end_s: float) -> None:
        """As after a restart of the daemon: what was learned stays, and no reading is compared with an older one."""
        self._sensing = Sensing(self.site, end_s)
        self.cycles.interrupt()
        self.gaps.append((start_s, end_s))
        self._known_s = None
        self._draw(Sample(start_s))

    def _note(self, now_s: float, found: Recalibration | None) -> None:
        if found:
            days = None if self._known_s is None else (now_s - self._known_s) / DAY_S
            self.corrections.append(Correction(found, days))
        if self.memory.estimator.learned_s == now_s:
            self._known_s = now_s

    def _draw(self, sample: Sample) -> None:
        if not (math.isnan(sample.soc) and self.trace and math.isnan(self.trace[-1].soc)):
            self.trace.append(sample)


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
