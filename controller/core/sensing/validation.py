"""Decide what to believe of a reading, and freeze it as this tick's snapshot."""

import math
from dataclasses import dataclass
from enum import StrEnum

from controller.config import Config
from controller.config.thresholds import IMPOSSIBLE_LOAD, NEAR_END_SOC
from controller.times import HOUR_S
from drivers.contract import Command, Reading

STEP_CONFIRM_S = 2.0
DENSE_S = 15
THAW_S = 3600
"""A stuck SOC stops the power that could move it. After this long, another 1 % may flow to find out."""
FROZEN_SOC = 0.03
"""The SOC register has to move before this much energy has flowed."""
LEAK_PER_HOUR = 0.01
"""Energy that flows this slowly may just be feeding the auxiliaries."""
RETRY_DOUBTS = 6
"""A device that did not follow is tried again after this many times `doubt_seconds`."""
CELL_V = 1.5, 4.5
SOH = 0.2, 1.2


def _within(value: float | None, lowest: float, highest: float) -> float | None:
    return value if value is not None and lowest <= value <= highest else None


class Doubt(StrEnum):
    NO_READING = "no_reading"
    INVALID = "invalid_value"
    FROZEN = "frozen"
    NOT_FOLLOWING = "not_following"


@dataclass(frozen=True, slots=True, kw_only=True)
class Snapshot:
    """With a doubt, all values are None: they go stale together."""

    now_s: float
    doubt: Doubt | None = None
    detail: str = ""
    soc: float | None = None
    power_mw: float | None = None
    frequency_hz: float | None = None
    charge_limit_mw: float | None = None
    discharge_limit_mw: float | None = None
    remote: bool | None = None
    ready: bool | None = None
    cell_max_v: float | None = None
    cell_min_v: float | None = None
    soh: float | None = None
    flows_mwh: tuple[float, float] | None = None
    """Charged and discharged since the last snapshot that had an SOC, if known."""
    soc_stepped: bool = False
    soc_resolution: float | None = None
    """The smallest change that the register has shown."""

    def limits_mw(self, rated_mw: float) -> tuple[float, float]:
        """To charge and to discharge: the BMS's live limits where it gives them, and never above the rating."""
        return (
            rated_mw if self.charge_limit_mw is None else min(self.charge_limit_mw, rated_mw),
            rated_mw if self.discharge_limit_mw is None else min(self.discharge_limit_mw, rated_mw),
        )


class Validator:
    def __init__(self, config: Config) -> None:
        self._config, self._battery, self._control = config, config.battery, config.control
        self._droop = config.market.fcr.droop
        self._last: tuple[float, Reading] | None = None
        self._soc = 0.0
        self._resolution: float | None = None
        self._odd: tuple[float, bool] | None = None
        self._heartbeat: tuple[float, int | None] | None = None
        self._unmoved_soc = 0.0
        self._astray_s: float | None = None
        self._distrust: tuple[float, str] | None = None
        self.ignored_samples = 0

    def forget(self) -> None:
        """The next reading cannot be compared with the last."""
        self._last = self._odd = None

    def check(self, now_s: float, reading: Reading | None, sent: Command | None) -> Snapshot:
        """`sent` is the command in force on the device, if that is ours."""
        if reading is None:
            self._astray_s = self._heartbeat = None
            return Snapshot(now_s=now_s, doubt=Doubt.NO_READING, detail="the device does not answer")
        soc, power_mw = reading.soc, reading.power_mw
        if (fault := self._invalid(reading)) or soc is None or power_mw is None:
            return Snapshot(now_s=now_s, doubt=Doubt.INVALID, detail=fault, remote=reading.remote)
        if fault := self._frozen(now_s, reading):
            return Snapshot(now_s=now_s, doubt=Doubt.FROZEN, detail=fault)
        frequency_hz = reading.frequency_hz
        if frequency_hz is not None and not abs(frequency_hz - self._droop.nominal_hz) < 5:
            frequency_hz = None
        if fault := self._astray(now_s, reading, frequency_hz, sent):
            return Snapshot(now_s=now_s, doubt=Doubt.NOT_FOLLOWING, detail=fault, remote=reading.remote)

        flows_mwh = self._flows_mwh(now_s, reading, power_mw)
        stepped = self._track_soc(now_s, soc, flows_mwh)
        if self._last and flows_mwh and soc == self._last[1].soc:
            unmoved = self._unmoved_soc + self._battery.soc_change(*flows_mwh)
            leak = LEAK_PER_HOUR * (now_s - self._last[0]) / HOUR_S
            self._unmoved_soc = math.copysign(max(abs(unmoved) - leak, 0), unmoved)
        if self._last and (change := abs(soc - (self._last[1].soc or 0.0))):
            self._resolution = min(change, self._resolution or 1.0)
        self._last = now_s, reading
        return Snapshot(
            now_s=now_s,
            soc=self._soc,
            power_mw=power_mw,
            frequency_hz=frequency_hz,
            charge_limit_mw=reading.charge_limit_mw,
            discharge_limit_mw=reading.discharge_limit_mw,
            remote=reading.remote,
            ready=reading.ready,
            cell_max_v=_within(reading.cell_max_v, *CELL_V),
            cell_min_v=_within(reading.cell_min_v, *CELL_V),
            soh=_within(reading.soh, *SOH),
            flows_mwh=flows_mwh,
            soc_stepped=stepped,
            soc_resolution=self._resolution,
        )

    def _invalid(self, reading: Reading) -> str:
        most_mw = IMPOSSIBLE_LOAD * self._battery.power_mw
        for name, lowest, highest, needed in (
            ("soc", 0, 1, True),
            ("power_mw", -most_mw, most_mw, True),
            ("charge_limit_mw", 0, math.inf, False),
            ("discharge_limit_mw", 0, math.inf, False),
        ):
            value = getattr(reading, name)
            if value is None and (needed or name in reading.invalid):
                return f"{name} is unknown"
            if value is not None and not (lowest <= value <= highest and math.isfinite(value)):
                return f"{name} = {value:g} is out of range"
        return next((f"{name} is unknown" for name in ("remote", "ready") if name in reading.invalid), "")

    def _frozen(self, now_s: float, reading: Reading) -> str:
        if self._heartbeat is None or reading.heartbeat != self._heartbeat[1] or now_s < self._heartbeat[0]:
            self._heartbeat = now_s, reading.heartbeat
        if reading.heartbeat is not None and now_s - self._heartbeat[0] >= self._control.doubt_seconds:
            return "the device's heartbeat has stopped"
        if self._last is None or reading.soc != self._last[1].soc:
            self._unmoved_soc = 0.0
        elif abs(self._unmoved_soc) > FROZEN_SOC and now_s - self._last[0] >= THAW_S:
            self._unmoved_soc = math.copysign(FROZEN_SOC - 0.01, self._unmoved_soc)
            self._last = now_s, reading
        # Near an end the register may rest at 0 or 100 % while energy still flows.
        stuck = abs(self._unmoved_soc) > FROZEN_SOC and NEAR_END_SOC < self._soc < 1 - NEAR_END_SOC
        return "the SOC does not move although power flows" if stuck else ""

    def _astray(
        self, now_s: float, reading: Reading, frequency_hz: float | None, sent: Command | None
    ) -> str:
        """A power sign that is inverted, or a write that is ignored, shows as power that we did not ask for."""
        retry_s = RETRY_DOUBTS * max(self._control.doubt_seconds, self._control.tick_seconds)
        if self._distrust and 0 <= now_s - self._distrust[0] < retry_s:
            return self._distrust[1]
        if (
            sent is None
            or reading.remote is False
            or reading.ready is False
            or self._follows(reading, frequency_hz, sent)
        ):
            self._astray_s = self._distrust = None
            return ""
        self._astray_s = min(now_s, now_s if self._astray_s is None else self._astray_s)
        if now_s - self._astray_s < self._control.doubt_seconds:
            return ""
        self._distrust = now_s, f"told {sent.power_mw:.2f} MW, the device shows {reading.power_mw:.2f} MW"
        return self._distrust[1]

    def _follows(self, reading: Reading, frequency_hz: float | None, sent: Command) -> bool:
        # The droop may lag, so anything from none of it to all of it will do.
        droop_mw = sent.fcr_mw * sent.device_droop
        shares = (-1.0, 1.0) if frequency_hz is None else (0.0, self._droop.share(frequency_hz))
        lowest_mw, highest_mw = (sent.power_mw + droop_mw * share for share in sorted(shares))
        soc = reading.soc or 0.0
        # Some devices give only ratings as limits, so near an end any power down to zero will do.
        charge_mw = 0.0 if soc > 1 - NEAR_END_SOC else reading.charge_limit_mw
        discharge_mw = 0.0 if soc < NEAR_END_SOC else reading.discharge_limit_mw
        lowest_mw = lowest_mw if discharge_mw is None else min(lowest_mw, discharge_mw)
        highest_mw = highest_mw if charge_mw is None else max(highest_mw, -charge_mw)
        tolerance_mw = 0.03 * self._battery.power_mw + 0.05 * droop_mw
        return lowest_mw - tolerance_mw <= (reading.power_mw or 0.0) <= highest_mw + tolerance_mw

    def _flows_mwh(self, now_s: float, reading: Reading, power_mw: float) -> tuple[float, float] | None:
        if self._last is None or now_s < self._last[0]:
            return None
        seconds, last = now_s - self._last[0], self._last[1]
        hours = seconds / HOUR_S
        by_power_mwh = max(-power_mw, 0) * hours, max(power_mw, 0) * hours
        # Counters may move in lumps, or only once a minute. They serve where power samples are too far apart.
        if seconds <= DENSE_S:
            return by_power_mwh
        counters = (last.charged_mwh, reading.charged_mwh), (last.discharged_mwh, reading.discharged_mwh)
        counted = [after - before for before, after in counters if before is not None and after is not None]
        most_mwh = IMPOSSIBLE_LOAD * self._battery.power_mw * (hours + 1 / 60)
        if len(counted) == 2 and all(0 <= energy_mwh <= most_mwh for energy_mwh in counted):
            return counted[0], counted[1]
        return by_power_mwh if seconds <= 2 * self._control.tick_seconds else None

    def _track_soc(self, now_s: float, soc: float, flows_mwh: tuple[float, float] | None) -> bool:
        """Ignore a sample that power cannot explain until it has lasted. Returns whether the SOC stepped."""
        change = self._battery.soc_change(*flows_mwh) if flows_mwh else 0.0
        expected = min(1.0, max(0.0, self._soc + change))
        stepped = self._last is not None and abs(soc - expected) > self._control.soc_step + 0.05 * abs(change)
        if stepped:
            if self._odd is None or self._odd[1] != (soc > expected) or now_s < self._odd[0]:
                self._odd = now_s, soc > expected
            if now_s - self._odd[0] < STEP_CONFIRM_S and flows_mwh is not None:
                self._soc = expected
                self.ignored_samples += 1
                return False
        self._soc, self._odd = soc, None
        return stepped
