"""What a commissioning run finds."""

from dataclasses import dataclass, field
from enum import StrEnum


class Verdict(StrEnum):
    PASS = "pass"
    FAIL = "fail"
    NOT_TESTABLE = "not_testable"


@dataclass(frozen=True, slots=True)
class Result:
    name: str
    verdict: Verdict
    detail: str
    settings: dict[str, float | str | bool] = field(default_factory=dict)
    """Config keys that this result speaks for."""


def judged(name: str, passed: bool, detail: str) -> Result:
    return Result(name, Verdict.PASS if passed else Verdict.FAIL, detail)


def untested(name: str, why: str) -> Result:
    return Result(name, Verdict.NOT_TESTABLE, why)


@dataclass(frozen=True, slots=True)
class Sample:
    at_s: float
    asked_mw: float | None
    """The setpoint that was sent before this reading. None while we keep silent on purpose."""
    power_mw: float
    soc: float
    frequency_hz: float | None


@dataclass(frozen=True, slots=True)
class Outcome:
    results: list[Result]
    trace: list[Sample]
    stopped: str | None
    """Why the run ended early, if it did."""
    left_at_zero: bool

    @property
    def passed(self) -> bool:
        failed = any(result.verdict is Verdict.FAIL for result in self.results)
        return self.left_at_zero and not (failed or self.stopped)

    @property
    def settings(self) -> dict[str, float | str | bool]:
        return {key: value for result in self.results for key, value in result.settings.items()}
