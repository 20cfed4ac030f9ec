"""The one driver. A profile says what to read and write, and a link carries it.

Each write first reads the device's scale factors and settings. So a changed scale cannot distort a setpoint,
and a device that forgot its settings gets them again before it gets any power.
"""

import asyncio
import contextlib
import math
from collections.abc import AsyncIterator, Iterable, Mapping
from dataclasses import replace
from functools import partial

from drivers.contract import Command, DeviceError, Reading
from drivers.droop import Droop
from drivers.link import Interrupted, Link, Links, Refused, Sample, once_more
from drivers.modbus import model711
from drivers.profiles.capabilities import Capabilities
from drivers.profiles.control import TIMER_SOURCES, Step
from drivers.profiles.decoding import ABSENT, Decoder, Value, as_reading
from drivers.profiles.encoding import Action, Encoder, sources
from drivers.profiles.schema import Profile
from drivers.sequences import NotAdopted, Samples, Sequences, all_shown, renewal_pace_s
from drivers.settings import DeviceSettings
from drivers.telecontrol import NO_SETPOINT, AfrrSetpoint, Telecontrol
from drivers.witness import Witness

REMEMBER_S = 10
"""A write takes the rating and the BMS's values from the last reading, if that is no older than this."""
OLDER_MODELS = 'if the device has model 124, set device.profile = "sunspec-legacy"'


class ProfileDriver:
    """Implements `Driver`."""

    def __init__(
        self,
        profile: Profile,
        by_point: Mapping[str, Link],
        capabilities: Capabilities,
        settings: DeviceSettings,
        rated_mw: float,
        droop: Droop,
        telecontrol: Telecontrol | None = None,
    ) -> None:
        self.profile = profile
        self.capabilities = capabilities
        self.telecontrol = telecontrol
        self.decoder = Decoder(profile, rated_mw, droop)
        self.timeout_seconds = settings.timeout_seconds
        self._settings, self._site_mw, self._droop = settings, rated_mw, droop
        self._device_mw = rated_mw
        self._afrr = AfrrSetpoint(self.decoder, settings.max_age_seconds)

        control, points = profile.control, profile.points
        steps = control.steps
        # A heartbeat for a BMS on another host must not stand between the inverter and its setpoint.
        self._control_links = {by_point[step.point] for step in steps if step not in control.renew}
        self._read_for_writes = profile.inputs(
            [
                "rated_power_w",
                *(step.copy_of or step.share_of or "" for step in steps),
                *(step.point for step in steps if points[step.point].optional),
            ]
        )
        self._read_before_write = profile.inputs(
            [
                *(step.point for step in steps if step.verb != "write"),
                *(points[step.point].scale_factor or "" for step in steps),
                *(step.countdown or "" for step in steps),
                *(model711.POINTS if control.droop_model else ()),
            ]
        )
        self.reads = self.decoder.needs | self._read_for_writes
        """The points of one reading."""
        running = {model711.COUNTDOWN, *(step.countdown for step in steps)}
        steady = (self._read_before_write | profile.inputs(["rated_power_w"])) - running
        self.links = Links(by_point, frozenset(steady))
        self._sequences = Sequences(self.links)
        self._model711 = model711.Model711(self._sequences) if control.droop_model else None
        self._witness = Witness()
        self._last_read: tuple[float, Samples] = -math.inf, {}
        self._lock = asyncio.Lock()
        self._newest = Command(power_mw=0)
        self._confirmed: Command | None = None
        self._settings_kept: bool | None = None
        self._found: dict[str, float] = {}
        """The settings to put back at a stop, as the device showed them before the first write."""
        self._half_written = False
        self._count = 0
        self._connections = 0
        self.afrr_problem: str | None = None
        """Why the last reading had no aFRR setpoint."""

    async def read(self) -> Reading:
        if self.telecontrol:
            self.telecontrol.start()
        async with self._turn() as deadline:
            samples = await once_more(partial(self._read, deadline), Interrupted, Refused)
        self._require(samples)
        self._last_read = asyncio.get_running_loop().time(), samples
        fields = self.fields(samples)
        self.decoder.note(self.reads, samples)
        rated = fields["rated_mw"]
        self._device_mw = self._site_mw if rated is ABSENT else rated.number or self._device_mw
        afrr = fields["afrr_setpoint_mw"]
        self.afrr_problem = NO_SETPOINT if afrr is ABSENT else afrr.problem
        settings_kept, self._settings_kept = self._settings_kept, None
        return replace(as_reading(fields), settings_kept=settings_kept)

    async def _read(self, deadline: float) -> Samples:
        for link in self.links.all:
            await link.recheck(deadline)
        return await self._witness.ask(partial(self.links.read, self.reads, deadline), self._state)

    def _state(self, samples: Samples) -> dict[str, object]:
        """What the mode rests on: which values there are, and the two flags."""
        fields = self.decoder.fields(samples)
        known = {name: (value.number is None, value.problem is None) for name, value in fields.items()}
        return {**known, "flags": (fields["remote"].number, fields["ready"].number)}

    def fields(self, samples: Samples) -> dict[str, Value]:
        """Each field of a Reading, with the reason where it is unusable."""
        afrr = self.telecontrol.value() if self.telecontrol else self._afrr.value(samples)
        return self.decoder.fields(samples) | {"afrr_setpoint_mw": afrr}

    async def sample(self, names: frozenset[str]) -> dict[str, Sample]:
        async with self._turn() as deadline:
            return await self.links.read(names, deadline)

    async def write(self, command: Command) -> None:
        self._newest = command
        async with self._turn() as deadline:
            await once_more(partial(self._write, deadline), Interrupted)

    async def _write(self, deadline: float) -> None:
        control, sequences = self.profile.control, self._sequences
        samples = await self._prepare(deadline)
        if self._confirmed and self._settings_kept is not False:
            # After a write that broke off, a change may be our own.
            kept = self._still_holds(self._confirmed, samples)
            self._settings_kept = None if self._half_written and not kept else kept
        self._half_written = True
        command = self._newest
        encoder = self._encoder(command, samples)
        for step in control.leave:
            if step.value == "found" and (shown := encoder.shown(step.point)) is not None:
                self._found.setdefault(step.point, shown)
        try:
            await sequences.hold("take", self._actions(control.take, encoder), samples, deadline)
        except NotAdopted:
            # With no watchdog to end it, the only safe power is none.
            await self._zero(samples, deadline)
            raise
        await sequences.run(self._due(control.command, encoder), samples, deadline)
        self._count += 1
        renewals = [step for step in control.renew if self.links.of(step.point).is_open]
        try:
            await sequences.hold("reserve", self._actions(control.reserve, encoder), samples, deadline)
            if self._model711:
                await self._model711.apply(encoder, deadline)
        except DeviceError:
            # A reserve that is refused must run out, but it is no reason to starve the setpoint's watchdog.
            renewals = [s for s in renewals if s.when != "droop" and self.links.of(s.point).is_open]
            await sequences.run(self._due(renewals, encoder, renewing=True), samples, deadline)
            raise
        await sequences.run(self._due(renewals, encoder, renewing=True), samples, deadline)
        if encoder.values["droop_on"] and not self.capabilities.device_droop:
            raise DeviceError(f"the reserve is not held: {self.capabilities.fcr_problem('device')}")
        self._confirmed, self._half_written = command, False

    def rehearse(self, command: Command, samples: Samples) -> None:
        """Work a command out and send nothing. Raises DeviceError where `write` is sure to."""
        encoder = self._encoder(command, samples)
        self._actions(self.profile.control.while_in_control, encoder)
        if self._model711 and encoder.values["droop_on"]:
            self._model711.wanted(encoder)

    async def release(self) -> None:
        async with self._turn() as deadline:
            await once_more(partial(self._release, deadline), Interrupted, Refused)

    async def _release(self, deadline: float) -> None:
        samples = await self._prepare(deadline)
        await self._zero(samples, deadline)
        encoder = self._encoder(Command(power_mw=0), samples)
        # One at a time: a timer may go only once the device shows that it has let go of our limits.
        for step in encoder.applicable(self.profile.control.leave):
            if (value := self._found.get(step.point) if step.value == "found" else step.value) is not None:
                action = encoder.action(step.model_copy(update={"value": value}))
                await self._sequences.run([action], samples, deadline)

    async def close(self) -> None:
        if self.telecontrol:
            await self.telecontrol.close()
        for link in self.links.all:
            await link.close()

    @contextlib.asynccontextmanager
    async def _turn(self) -> AsyncIterator[float]:
        """One call at a time. Waiting for the turn counts toward the deadline."""
        deadline = asyncio.get_running_loop().time() + self.timeout_seconds
        try:
            async with asyncio.timeout_at(deadline):
                await self._lock.acquire()
        except TimeoutError:
            raise DeviceError("the device is still busy with an earlier call") from None
        try:
            yield deadline
        finally:
            self._lock.release()

    def _require(self, samples: Samples) -> None:
        """Without the points of the SOC or the power, a read has asked for nothing that matters."""
        for name in ("soc", "power_w"):
            points = self.profile.inputs([name])
            if points.isdisjoint(samples):
                links = dict.fromkeys(map(self.links.of, sorted(points)))
                for link in links:
                    link.distrust()
                where = " and ".join(
                    f"{link.url} ({link.identity})" if link.identity else link.url for link in links
                )
                models = sorted(filter(None, {self.profile.points[point].model for point in points}))
                what = f"model {' or '.join(map(str, models))}" if models else "the point"
                mend = OLDER_MODELS if models and models[0] > 700 else "check device.profile"
                raise DeviceError(f"{where} lacks {what} for {name}; {mend}")

    async def _prepare(self, deadline: float) -> Samples:
        for link in self._control_links:
            await link.read(frozenset(), deadline)
        connections = sum(link.connections for link in self._control_links)
        if connections != self._connections:
            self._connections = connections
            self._sequences.forget()
        names, (read_s, remembered) = self._read_before_write, self._last_read
        if asyncio.get_running_loop().time() - read_s > REMEMBER_S:
            names |= {name for name in self._read_for_writes if self.links.of(name) in self._control_links}
            remembered = {}
        return {**remembered, **await self.links.read(names, deadline)}

    def _still_holds(self, command: Command, samples: Samples) -> bool:
        """Whether the device shows the settings of this command, which it has confirmed before."""
        control, encoder = self.profile.control, self._encoder(command, samples)
        if self._model711 and encoder.values["droop_on"] and not self._model711.is_active(encoder):
            return False
        return all_shown(self._actions((*control.take, *control.reserve), encoder), samples)

    def _encoder(self, command: Command, samples: Samples) -> Encoder:
        self._device_mw = self.decoder.field("rated_mw", samples).number or self._device_mw
        values = sources(
            command, self._count + 1, self._settings, self._droop, self._site_mw, self._device_mw
        )
        return Encoder(
            self.profile, values, samples, lambda name: self.links.of(name).has(name), self.decoder
        )

    def _actions(self, steps: Iterable[Step], encoder: Encoder) -> list[Action]:
        return [encoder.action(step) for step in encoder.applicable(steps)]

    def _due(self, steps: Iterable[Step], encoder: Encoder, renewing: bool = False) -> list[Action]:
        """The actions of a sequence that runs on every write, less those that can wait."""
        due = []
        for step in encoder.applicable(steps):
            action = encoder.action(step)
            age_s, pace_s = self._sequences.age_s(action), step.every_seconds or 0.0
            timer_s = encoder.values[str(step.value)] if step.value in TIMER_SOURCES else 0.0
            if not step.countdown:
                is_due = age_s >= (pace_s or renewing * renewal_pace_s(timer_s))
            elif left_s := encoder.shown(step.countdown):
                is_due = left_s <= timer_s - renewal_pace_s(timer_s)
            else:
                # A countdown that rests at zero has run out, or was never started.
                is_due = left_s == 0 and age_s >= timer_s
            if is_due:
                due.append(action)
        return due

    async def _zero(self, samples: Samples, deadline: float) -> None:
        encoder = self._encoder(Command(power_mw=0), samples)
        await self._sequences.run(self._actions(self.profile.control.release, encoder), samples, deadline)
