"""What an audit has found. Every SOC, error and margin is a share from 0 to 1."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from controller.audit.log.files import Progress
from controller.audit.log.log import Log
from controller.audit.replay import Correction, Replay
from controller.config import Config
from controller.errors import InputError
from controller.planning.problem import SIDES
from controller.times import iso


@dataclass(frozen=True)
class Audit:
    log: Log
    replay: Replay

    @classmethod
    def of(cls, log: Log, config: Config, progress: Progress) -> "Audit":
        replay = Replay(config, log.first_s, log.last_s)
        for steps in log.steps(progress):
            replay.feed(steps)
        replay.cycles.interrupt()
        if not replay.trusted_s:
            raise InputError("the log has no stretch with both SOC and power in rows at most 3 hours apart")
        return cls(log, replay)

    def as_json(self) -> dict[str, Any]:
        replay = self.replay
        losses = replay.cycles.losses(replay.site.battery)
        legs = [leg for leg in replay.cycles.between_ends if leg.rise] or replay.cycles.discharges
        spans = np.array(
            [
                (c.days, c.recalibration.error)
                for c in replay.corrections
                if c.days and c.recalibration.complete
            ]
        )
        return {
            "start": iso(self.log.first_s),
            "end": iso(self.log.last_s),
            "full_charges": replay.cycles.full_charges,
            "usable_energy_mwh": float(np.median([losses.capacity_mwh(leg) for leg in legs]))
            if legs
            else None,
            "drift_per_day": float(np.polyfit(spans[:, 0], spans[:, 1], 1)[0]) if len(spans) > 2 else None,
            "mean_margin": float(replay.margin_s[0] / replay.trusted_s),
            "coverage": float(np.mean([c.covered for c in replay.corrections]))
            if replay.corrections
            else None,
            "corrections": [_as_json(correction) for correction in replay.corrections],
        }


def _as_json(correction: Correction) -> dict[str, Any]:
    found = correction.recalibration
    return {
        "at": iso(found.at_s),
        "side": SIDES[found.side],
        "complete": found.complete,
        "days_since_last": correction.days,
        "error": found.error,
        "centre": found.centre,
        "margin": found.margin,
        "covered": bool(correction.covered),
    }
