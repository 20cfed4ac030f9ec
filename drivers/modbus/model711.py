"""Borrow SunSpec's frequency droop for FCR, and give it back.

Model 711 has one active set, which normally holds the droop that the grid code demands. A new set is written
to a spare one, which the device then adopts, and that takes time. These rules hold throughout:

- While the device holds no FCR for us, nothing is written, except to put back what we changed.
- The spare set is never touched while the device is adopting it.
- Once ours is active, the spare set holds the one that we found, and the model's timer reverts to it. So the grid
  code's droop returns if the daemon dies, and a daemon that starts later can read from there what was found.
"""

import asyncio
import math
from dataclasses import dataclass, replace

from drivers.contract import DeviceError
from drivers.link import Refused
from drivers.profiles.decoding import is_implemented
from drivers.profiles.encoding import USE_CONTROLLER, Action, Encoder
from drivers.sequences import NotAdopted, Samples, Sequences, renewal_pace_s

RESPONSE_S = 1
"""The quickest response that IEEE 1547 requires every device to take."""
FCR_SET: dict[str, float | str] = {
    "deadband_over": "deadband_hz",
    "deadband_under": "deadband_hz",
    "slope_over": "droop_slope",
    "slope_under": "droop_slope",
    "response_time": RESPONSE_S,
    "lowest_power": -1,  # At 0, a battery would never charge on over-frequency.
}
_DEADBANDS = ("deadband_over", "deadband_under")
_OPTIONAL = ("response_time", "lowest_power")
_SWITCHES = ("droop_enable", "droop_revert_time", "droop_revert_set")
COUNTDOWN = "droop_revert_left"
POINTS = (
    *_SWITCHES,
    "droop_adopt",
    "droop_result",
    COUNTDOWN,
    *(f"{which}_{name}" for which in ("active", "spare") for name in FCR_SET),
)
"""The names under which the profile has to list the model's points."""

SPARE = 2
IN_PROGRESS, FAILED = 0, 2
OFF_HZ = 5
"""The timer can only revert to a set. One with this deadband stands for a droop that was off."""
ADOPT_S = 30
RETRY_S = 60
"""A set that the device refused twice in a row is offered again after this long."""

Raws = dict[str, float]


@dataclass(frozen=True, slots=True)
class _State:
    """Raw values of the points that the device implements."""

    active: Raws
    spare: Raws
    switches: Raws

    def runs(self, wanted: Raws) -> bool:
        shown = {name: raw for name, raw in wanted.items() if name in _OPTIONAL} | self.active
        return wanted.items() <= shown.items()


@dataclass(frozen=True, slots=True)
class _Request:
    wanted: Raws
    at_s: float
    refusal: str = ""
    repeated: bool = False
    """One refusal may be one wrong reply."""


class Model711:
    def __init__(self, sequences: Sequences) -> None:
        self._sequences = sequences
        self._found: _State | None = None
        """Set for as long as the model is borrowed."""
        self._adopting: _Request | None = None
        self._refused: _Request | None = None

    def wanted(self, encoder: Encoder) -> Raws:
        """The set for this write's reserve. Raises DeviceError if the device cannot hold it."""
        if not all(encoder.has(name) for name in POINTS):
            raise DeviceError(
                f"the device lacks model 711, or a set there that can be written; {USE_CONTROLLER}"
            )
        spare = _state(encoder).spare
        names = (name for name in FCR_SET if name in spare or name not in _OPTIONAL)
        return {name: encoder.raw(f"spare_{name}", FCR_SET[name]) for name in names}

    def is_active(self, encoder: Encoder) -> bool:
        """Whether the device runs the droop for this write's reserve."""
        state = _state(encoder)
        return bool(state.switches.get("droop_enable")) and state.runs(self.wanted(encoder))

    async def apply(self, encoder: Encoder, deadline: float) -> None:
        if not encoder.values["droop_on"] and not all(encoder.has(name) for name in POINTS):
            return
        if self._adopting:
            encoder = await self._await_adoption(self._adopting, encoder, deadline)
        self._found = self._found or _left_behind(encoder)
        try:
            wanted = self.wanted(encoder) if encoder.values["droop_on"] else None
            refused = self._refused
            if (
                refused
                and refused.repeated
                and refused.wanted == wanted
                and _now_s() - refused.at_s < RETRY_S
            ):
                raise DeviceError(refused.refusal)
        except DeviceError:
            # A slope that is left from another block would deliver the wrong reserve.
            await self._give_back(encoder, deadline)
            raise
        await (self._borrow(wanted, encoder, deadline) if wanted else self._give_back(encoder, deadline))

    async def _borrow(self, wanted: Raws, encoder: Encoder, deadline: float) -> None:
        found = self._found = self._found or _state(encoder)
        timer = Action("write", "droop_revert_time", encoder.raw("droop_revert_time", "droop_revert_seconds"))
        reversion = {"droop_revert_time": timer.raw, "droop_revert_set": SPARE}
        reversion = {name: raw for name, raw in reversion.items() if name in found.switches}
        if not _state(encoder).runs(wanted):
            encoder = await self._adopt(wanted, reversion, encoder, deadline)
        fallback = found.active if found.switches.get("droop_enable") else found.active | _off(encoder)
        await self._set(_spare(fallback) | reversion | {"droop_enable": 1}, encoder, deadline)

        pace_s, left_s = renewal_pace_s(timer.raw), encoder.shown(COUNTDOWN)
        due = self._sequences.age_s(timer) >= pace_s or (left_s and left_s <= timer.raw - pace_s)
        if due and timer.point in reversion:
            await self._sequences.run([timer], {}, deadline)

    async def _give_back(self, encoder: Encoder, deadline: float) -> None:
        if (found := self._found) is None:
            return
        if not found.switches.get("droop_enable"):
            await self._set({"droop_enable": 0}, encoder, deadline)
            encoder = await self._reread(encoder, deadline)
        if not _state(encoder).runs(found.active):
            encoder = await self._adopt(found.active, {}, encoder, deadline)
        await self._set(found.switches | _spare(found.spare), encoder, deadline)
        self._found = None

    async def _adopt(self, wanted: Raws, reversion: Raws, encoder: Encoder, deadline: float) -> Encoder:
        request = _Request(wanted, _now_s())
        try:
            await self._set(_spare(wanted) | reversion, encoder, deadline)
            await self._sequences.run([Action("write", "droop_adopt", SPARE)], {}, deadline)
        except Refused as error:
            raise self._refusal(request, str(error)) from None
        self._adopting = request
        return await self._await_adoption(request, encoder, deadline)

    async def _await_adoption(self, request: _Request, encoder: Encoder, deadline: float) -> Encoder:
        def is_active(samples: Samples) -> bool:
            return _state(replace(encoder, samples=samples)).runs(request.wanted)

        def is_done(samples: Samples) -> bool:
            return is_active(samples) and samples["droop_result"].raw != IN_PROGRESS

        samples = await self._sequences.watch(encoder.profile.inputs(POINTS), is_done, deadline)
        waited_s, failed = _now_s() - request.at_s, samples["droop_result"].raw == FAILED
        if not (is_done(samples) or failed or waited_s >= ADOPT_S):
            raise NotAdopted("the device is still adopting the droop")
        self._adopting = None
        if not is_active(samples):
            raise self._refusal(request, "it reports a failure" if failed else f"not within {ADOPT_S} s")
        if self._refused and self._refused.wanted == request.wanted:
            self._refused = None
        return replace(encoder, samples={**encoder.samples, **samples})

    def _refusal(self, request: _Request, why: str) -> DeviceError:
        text = f"the device did not adopt the droop ({why}); {USE_CONTROLLER}"
        repeated = self._refused is not None and self._refused.wanted == request.wanted
        self._refused = replace(request, refusal=text, repeated=repeated)
        return DeviceError(text)

    async def _set(self, raws: Raws, encoder: Encoder, deadline: float) -> None:
        await self._sequences.run([Action("set", *item) for item in raws.items()], encoder.samples, deadline)

    async def _reread(self, encoder: Encoder, deadline: float) -> Encoder:
        samples = await self._sequences.watch(encoder.profile.inputs(POINTS), lambda _: True, deadline)
        return replace(encoder, samples={**encoder.samples, **samples})


def _state(encoder: Encoder) -> _State:
    def raws(prefix: str, names: tuple[str, ...]) -> Raws:
        there = (name for name in names if is_implemented(encoder.profile, prefix + name, encoder.samples))
        return {name: encoder.samples[prefix + name].raw or 0 for name in there}

    return _State(raws("active_", (*FCR_SET,)), raws("spare_", (*FCR_SET,)), raws("", _SWITCHES))


def _left_behind(encoder: Encoder) -> _State | None:
    """What an earlier daemon found, if its droop is still active."""
    now = _state(encoder)
    deadband_hz = encoder.shown("active_deadband_under")
    is_fcr = deadband_hz is not None and math.isclose(
        deadband_hz, encoder.values["deadband_hz"], abs_tol=1e-6
    )
    if "droop_revert_time" in now.switches:
        armed = now.switches["droop_revert_time"] > 0 and now.switches.get("droop_revert_set", SPARE) == SPARE
    else:
        armed = now.spare != now.active
    if not (now.switches.get("droop_enable") and is_fcr and armed):
        return None
    was_on = now.spare != now.active and not now.spare.items() >= _off(encoder).items()
    switches = now.switches | {"droop_enable": int(was_on)}
    switches |= {"droop_revert_time": 0} if "droop_revert_time" in switches else {}
    return _State(now.spare if was_on else now.active, now.spare, switches)


def _spare(raws: Raws) -> Raws:
    return {f"spare_{name}": raw for name, raw in raws.items()}


def _off(encoder: Encoder) -> Raws:
    return {name: encoder.raw(f"spare_{name}", OFF_HZ) for name in _DEADBANDS}


def _now_s() -> float:
    return asyncio.get_running_loop().time()
