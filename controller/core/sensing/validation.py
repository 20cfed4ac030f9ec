"""Decide what to believe of a reading, and freeze it as this tick's snapshot.

Three questions are asked in turn. Can each value be true? Is the power what the commands lead us to expect
(`device`)? Is the SOC what that power leads us to expect (`balance`)?
"""

import math
from dataclasses import dataclass
from enum import StrEnum
from functools import partial
from typing import Any

from controller.availability.direction import Both
from controller.config import Config
from controller.config.thresholds import DENSE_S, IMPOSSIBLE_LOAD
from controller.core.device.following import Follower
from controller.core.sensing.balance import Balance, BalanceState
from controller.core.sensing.signals import FrequencyWatch, LastCredible
from controller.times import HOUR_S
from drivers.contract import Command, Reading

ABSURD_LIMIT = 2.5
"""Times the rating. Cells are often good for twice what their converter is."""
CELL_V = 1.5, 4.5
SOUND_CELL_V, CELL_S = (2.4, 3.8), 20
"""An LFP cell may pass these for a moment. Below a third of the first, or past twice the second, it is no voltage."""
SOH = 0.2, 1.2


class Doubt(StrEnum):
    NO_READING = "no_reading"
    INVALID = "invalid_value"
    FROZEN = "frozen"
    NOT_FOLLOWING = "not_following"
    SOC_UNEXPLAINED = "soc_unexplained"


@dataclass(frozen=True, slots=True, kw_only=True)
class Snapshot:
    """With a doubt, all values are None: they go stale together.

    The limits outlive a doubt about the power or the SOC, and the grid's calls outlive one about the SOC.
    """

    now_s: float
    doubt: Doubt | None = None
    detail: str = ""
    soc: float | None = None
    counted_soc: float | None = None
    """The same, with what the meter has counted while the register was stuck. It outlives that doubt."""
    power_mw: float | None = None
    frequency_hz: float | None = None
    afrr_setpoint_mw: float | None = None
    charge_limit_mw: float | None = None
    discharge_limit_mw: float | None = None
    rated_mw: float | None = None
    """The device's own rating, if it is below the config's."""
    remote: bool | None = None
    ready: bool | None = None
    cell_max_v: float | None = None
    cell_min_v: float | None = None
    soh: float | None = None
    flows_mwh: tuple[float, float] | None = None
    """Charged and discharged since the last snapshot that had an SOC, if known."""
    soc_stepped: bool = False
    soc_carried: bool = False
    """The register shows a step that has yet to last, and `soc` is the last good one, carried on by the meter."""
    soc_resolution: float | None = None
    """The smallest change that the register has shown."""

    @property
    def limits_mw(self) -> Both[float]:
        """The BMS's live limits, and infinity where it gives none."""
        return _or_endless(self.charge_limit_mw), _or_endless(self.discharge_limit_mw)

    @property
    def stopped(self) -> bool:
        return self.ready is False or self.remote is False


class Validator:
    def __init__(self, config: Config, follower: Follower, balance: BalanceState) -> None:
        self._battery, self._control = config.battery, config.control
        self.frequency = FrequencyWatch(config.market.fcr.droop)
        self._follower, self.balance = follower, Balance(config, balance)
        self.charge_limit, self.discharge_limit, self.afrr_setpoint = (
            LastCredible(config.control.doubt_seconds) for _ in range(3)
        )
        self.cells, self.worst_cell_v = LastCredible(CELL_S), math.nan
        self.device_rated_mw: float | None = None
        self.ignored_samples = 0
        self._last: tuple[float, Reading] | None = None
        self._heartbeat: tuple[float, int | None] | None = None
        self._unreported_mwh: tuple[float, float] | None = 0.0, 0.0

    def forget(self) -> None:
        """The next reading cannot be compared with the last."""
        self._last = None
        self.balance.forget()
        self._follower.forget()

    def check(self, now_s: float, seconds: float, reading: Reading | None, sent: Command | None) -> Snapshot:
        """`seconds` have passed since the last tick, with `sent` in force on the device, if that was ours."""
        follower, frequency = self._follower, self.frequency
        frequency_hz = frequency.check(seconds, reading) if reading else None
        follower.expect(now_s, sent, frequency.shares, frequency.quiet)
        if reading is None:
            self._heartbeat = None
            return Snapshot(now_s=now_s, doubt=Doubt.NO_READING, detail="the device does not answer")
        soc, power_mw = reading.soc, reading.power_mw
        if (fault := self._invalid(reading)) or soc is None or power_mw is None:
            return Snapshot(now_s=now_s, doubt=Doubt.INVALID, detail=fault, remote=reading.remote)
        if self._heartbeat_stopped(now_s, reading):
            return Snapshot(now_s=now_s, doubt=Doubt.FROZEN, detail="the device's heartbeat has stopped")

        self._note_cells(now_s, reading)
        afrr_mw = self._afrr(now_s, reading.afrr_setpoint_mw)
        since_s = now_s - self._last[0] if self._last else 0.0
        unable = reading.remote is False or reading.ready is False
        if unable or sent is None or since_s > seconds + self._control.doubt_seconds:
            follower.forget()
        charge_mw = self._limit(self.charge_limit, now_s, reading.charge_limit_mw)
        discharge_mw = self._limit(self.discharge_limit, now_s, reading.discharge_limit_mw)
        rated_mw = self._rating(
            reading.rated_mw, reading.rated_mw is not None or "rated_mw" in reading.invalid
        )
        limits: dict[str, Any] = {
            "charge_limit_mw": charge_mw,
            "discharge_limit_mw": discharge_mw,
            "rated_mw": rated_mw,
        }
        known = partial(Snapshot, now_s=now_s, remote=reading.remote, **limits)
        most_mw = _or_endless(rated_mw)
        limits_mw = min(_or_endless(charge_mw), most_mw), min(_or_endless(discharge_mw), most_mw)
        if not unable and (fault := follower.judge(now_s, seconds, soc, power_mw, limits_mw)):
            return known(doubt=Doubt.NOT_FOLLOWING, detail=fault)

        balance, flows_mwh = self.balance, self._flows_mwh(since_s, reading, power_mw)
        fault = balance.check(now_s, since_s, soc, flows_mwh, follower.offset_mw)
        self._last = now_s, reading
        flows_mwh = _plus(self._unreported_mwh, flows_mwh)
        if fault:
            # With the signs inverted, neither the meter nor a command can be trusted.
            sound = not balance.contrary
            self._unreported_mwh = flows_mwh if sound else None
            return known(
                doubt=Doubt.SOC_UNEXPLAINED,
                detail=fault,
                counted_soc=balance.counted_soc,
                frequency_hz=frequency_hz if sound else None,
                afrr_setpoint_mw=afrr_mw if sound else None,
            )
        self._unreported_mwh = 0.0, 0.0
        self.ignored_samples += balance.carried
        return known(
            soc=balance.soc,
            counted_soc=balance.counted_soc,
            power_mw=power_mw,
            frequency_hz=frequency_hz,
            afrr_setpoint_mw=afrr_mw,
            ready=reading.ready,
            cell_max_v=_within(reading.cell_max_v, CELL_V),
            cell_min_v=_within(reading.cell_min_v, CELL_V),
            soh=_within(reading.soh, SOH),
            flows_mwh=flows_mwh,
            soc_stepped=balance.stepped,
            soc_carried=balance.carried,
            soc_resolution=balance.resolution,
        )

    def _invalid(self, reading: Reading) -> str:
        most_mw = IMPOSSIBLE_LOAD * self._battery.power_mw
        for name, value, lowest, highest, needed in (
            ("soc", reading.soc, 0, 1, True),
            ("power_mw", reading.power_mw, -most_mw, most_mw, True),
            ("charge_limit_mw", reading.charge_limit_mw, 0, math.inf, False),
            ("discharge_limit_mw", reading.discharge_limit_mw, 0, math.inf, False),
        ):
            if value is None:
                if needed or name in reading.invalid:
                    return f"{name} is unknown"
            elif not (lowest <= value <= highest and value < math.inf):
                return f"{name} = {value:g} is out of range"
        for name in reading.invalid:
            if name in ("remote", "ready"):
                return f"{name} is unknown"
        return ""

    def _heartbeat_stopped(self, now_s: float, reading: Reading) -> bool:
        if self._heartbeat is None or reading.heartbeat != self._heartbeat[1] or now_s < self._heartbeat[0]:
            self._heartbeat = now_s, reading.heartbeat
        return reading.heartbeat is not None and now_s - self._heartbeat[0] >= self._control.doubt_seconds

    def _note_cells(self, now_s: float, reading: Reading) -> None:
        (low_v, high_v), shown_v = SOUND_CELL_V, filter(None, (reading.cell_min_v, reading.cell_max_v))
        if outside_v := [v for v in shown_v if low_v / 3 < v < low_v or high_v < v < 2 * high_v]:
            self.worst_cell_v = outside_v[0]
            self.cells.bad(now_s)
        else:
            self.cells.good(now_s, None)

    def _rating(self, shown_mw: float | None, unusable: bool) -> float | None:
        if shown_mw is not None and 0 < shown_mw < math.inf:
            self.device_rated_mw = shown_mw
        elif not unusable:
            self.device_rated_mw = None
        rated_mw = self.device_rated_mw
        return rated_mw if rated_mw and rated_mw < self._battery.power_mw else None

    def _limit(self, limit: LastCredible, now_s: float, shown_mw: float | None) -> float | None:
        if shown_mw and shown_mw > ABSURD_LIMIT * max(self._battery.power_mw, self.device_rated_mw or 0.0):
            limit.bad(now_s)
        else:
            limit.good(now_s, shown_mw)
        return limit.value

    def _afrr(self, now_s: float, shown_mw: float | None) -> float | None:
        setpoint = self.afrr_setpoint
        if shown_mw is not None and abs(shown_mw) <= IMPOSSIBLE_LOAD * self._battery.power_mw:
            setpoint.good(now_s, shown_mw)
        else:
            setpoint.bad(now_s)
        return None if setpoint.overdue else setpoint.value

    def _flows_mwh(self, seconds: float, reading: Reading, power_mw: float) -> tuple[float, float] | None:
        if self._last is None:
            return None
        hours, last = seconds / HOUR_S, self._last[1]
        by_power_mwh = max(-power_mw, 0) * hours, max(power_mw, 0) * hours
        # Counters may move in lumps, or only once a minute. They serve where power samples are too far apart.
        if seconds <= DENSE_S:
            return by_power_mwh
        counters = (last.charged_mwh, reading.charged_mwh), (last.discharged_mwh, reading.discharged_mwh)
        counted = [after - before for before, after in counters if before is not None and after is not None]
        most_mwh = IMPOSSIBLE_LOAD * self._battery.power_mw * (hours + 1 / 60)
        if len(counted) == 2 and 0 <= min(counted) <= max(counted) <= most_mwh:
            return counted[0], counted[1]
        return by_power_mwh if seconds <= 2 * self._control.tick_seconds else None


def _or_endless(limit_mw: float | None) -> float:
    return math.inf if limit_mw is None else limit_mw


def _within(value: float | None, bounds: tuple[float, float]) -> float | None:
    return value if value is not None and bounds[0] <= value <= bounds[1] else None


def _plus(a: tuple[float, float] | None, b: tuple[float, float] | None) -> tuple[float, float] | None:
    return (a[0] + b[0], a[1] + b[1]) if a and b else None
