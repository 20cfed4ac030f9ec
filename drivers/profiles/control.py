"""The `[control]` table of a profile: the steps that carry a command to the device."""

from typing import Literal, Self, get_args

from pydantic import Field, field_validator, model_validator

from drivers.files import Table

Source = Literal[
    "power_w",
    "power_share",
    "power_size_w",
    "fcr_w",
    "droop_on",
    "droop_slope",
    "deadband_hz",
    "full_hz",
    "heartbeat",
    "toggle",
    "revert_seconds",
    "droop_revert_seconds",
    "found",
]
POWER_SOURCES = ("power_w", "power_share", "power_size_w")
TIMER_SOURCES = ("revert_seconds", "droop_revert_seconds")
Verb = Literal["write", "set", "expect"]


class Step(Table):
    write: str | None = None
    set: str | None = None
    """Writes only if the device shows something else, and then expects it."""
    expect: str | None = None
    value: float | Source | None = None
    copy_of: str | None = None
    """In place of a value: a point or derived value of the last reading, or zero while that is unknown."""
    share_of: str | None = None
    """With `power_share`: the point or derived value that counts as 100 %, in place of the rating."""
    when: Literal["always", "charge", "discharge", "idle", "droop"] = "always"
    every_seconds: float | None = Field(None, gt=0)
    """An unchanged value is written no more often than this."""
    countdown: str | None = None
    """For a timer: the point that shows what is left of it. It is renewed only when that runs down."""

    @field_validator("value", mode="before")
    @classmethod
    def _known_source(cls, value: object) -> object:
        if not isinstance(value, int | float) and value not in get_args(Source):
            raise ValueError(f"must be a number or one of {', '.join(get_args(Source))}")
        return value

    @model_validator(mode="after")
    def _one_action(self) -> Self:
        if [self.write, self.set, self.expect].count(None) != 2:
            raise ValueError("give one of write, set and expect")
        if (self.value is None) == (self.copy_of is None):
            raise ValueError("give either value or copy_of")
        if self.share_of and self.value != "power_share":
            raise ValueError("share_of needs the value power_share")
        if self.value == "found" and not self.set:
            raise ValueError("the value found goes with set")
        if (self.every_seconds or self.countdown) and not self.write:
            raise ValueError("every_seconds and countdown go with write")
        if self.countdown and self.value not in TIMER_SOURCES:
            raise ValueError(f"countdown needs the value {' or '.join(TIMER_SOURCES)}")
        return self

    @property
    def point(self) -> str:
        return self.write or self.set or self.expect or ""

    @property
    def verb(self) -> Verb:
        return "write" if self.write else "set" if self.set else "expect"

    @property
    def sends(self) -> bool:
        return self.expect is None


class Control(Table):
    watchdog: Literal["command", "traffic", "none"]
    watchdog_seconds: int | None = Field(None, gt=0)
    droop: Literal["adds", "holds", "unknown"] = "unknown"
    """How the device's own droop combines with a setpoint that changes."""
    droop_model: Literal[711] | None = None
    """The droop is set through this SunSpec model, and not by steps."""
    too_slow_for_fcr: bool = False
    take: tuple[Step, ...] = ()
    command: tuple[Step, ...]
    reserve: tuple[Step, ...] = ()
    renew: tuple[Step, ...] = ()
    release: tuple[Step, ...] = Field(min_length=1)
    leave: tuple[Step, ...] = ()
    """Follows `release` at a stop, and hands the device back."""

    @property
    def steps(self) -> tuple[Step, ...]:
        return (*self.while_in_control, *self.leave)

    @property
    def while_in_control(self) -> tuple[Step, ...]:
        return (*self.take, *self.command, *self.reserve, *self.renew, *self.release)

    @property
    def has_droop(self) -> bool:
        return self.droop_model is not None or self.sends("droop_on")

    def sends(self, source: str) -> bool:
        return any(step.sends and step.value == source for step in self.steps)

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not any(step.sends and step.value in POWER_SOURCES for step in self.command):
            raise ValueError(f"command must write one of {', '.join(POWER_SOURCES)}")
        if self.watchdog != "none" and not (self.watchdog_seconds or self.sends("revert_seconds")):
            raise ValueError("a watchdog needs watchdog_seconds, or a step that writes revert_seconds")
        if any(step.value == "power_size_w" and step.when == "always" for step in self.command) and not any(
            step.when == "charge" for step in self.command
        ):
            raise ValueError('power_size_w has no sign, so command needs a step with when = "charge"')
        if any(step.value == "found" for step in self.while_in_control):
            raise ValueError("the value found belongs in leave")
        if self.droop != "unknown" and not self.has_droop:
            raise ValueError(f'droop = "{self.droop}" needs a step that writes droop_on')
        return self
