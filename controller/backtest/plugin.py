"""A battery model from the user's own Python file. Whatever is wrong with it ends in one message."""

import contextlib
import hashlib
import signal
import sys
import threading
import traceback
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from numbers import Real
from pathlib import Path
from types import ModuleType
from typing import Any, NoReturn, Self

import numpy as np

from controller.errors import InputError
from drivers.contract import Reading

MAX_BYTES = 1 << 20
METHODS = ("run", "measure", "sustains")
OVERSHOOT = 0.05
"""A model may pass a bound by so much, as an SOC does in its last step. The value is then cut to the bound."""
MOST_LIMIT_MW = 1e6
CALL_S = 60


class _Overdue(BaseException):
    """It is no Exception, so that the plug-in does not catch it by chance."""


@cache
def _can_be_interrupted(thread: int) -> bool:
    """Only the main thread gets signals. Each worker process runs there, but a Dask worker does not."""

    def interrupt(*_: object) -> None:
        raise _Overdue

    if main := thread == threading.main_thread().ident:
        signal.signal(signal.SIGALRM, interrupt)
    return main


@dataclass(frozen=True)
class Plugin:
    """The source travels with each run, so every worker runs the very text that was checked."""

    file: Path
    factory: str
    source: bytes
    neighbours: tuple[tuple[Path, str], ...] = ()
    """The modules that it imports from its own folder, each with its digest."""

    @classmethod
    def read(cls, file: Path, factory: str) -> Self:
        try:
            if file.exists() and not file.is_file():
                raise InputError(f"--plant {file} is not a regular file")
            with file.open("rb") as stream:
                source = stream.read(MAX_BYTES + 1)
        except OSError as error:
            raise InputError(f"--plant {file}: {error.strerror}") from None
        if len(source) > MAX_BYTES:
            raise InputError(f"--plant {file} is over the limit of {MAX_BYTES >> 20} MiB")
        plugin = cls(file.resolve(), factory, source)
        plugin.function()
        return replace(plugin, neighbours=_neighbours(plugin.file.parent))

    def __str__(self) -> str:
        return f"{self.file.name}:{self.factory}"

    @property
    def digest(self) -> str:
        others = " ".join(digest for _, digest in self.neighbours)
        return hashlib.sha256(self.source + f"\n{self.factory} {others}".encode()).hexdigest()

    def function(self) -> Callable[..., object]:
        module = self.call("loading it", _load, self.file, self.source)
        if not callable(function := getattr(module, self.factory, None)):
            own = [
                name
                for name, value in vars(module).items()
                if callable(value)
                and getattr(value, "__module__", None) == module.__name__
                and name[0] != "_"
            ]
            self.fail(f"the file has no function or class {self.factory}; it has {', '.join(own) or 'none'}")
        return function  # type: ignore[no-any-return]

    def call(self, what: str, function: Callable[..., Any], *args: object) -> Any:
        """What the plug-in prints goes to stderr, since stdout is for results."""
        stdout, sys.stdout = sys.stdout, sys.stderr
        watched = _can_be_interrupted(threading.get_ident())
        try:
            if watched:
                signal.alarm(CALL_S)
            return function(*args)
        except (Exception, SystemExit, _Overdue) as error:  # noqa: BLE001 - it is the user's code, and may raise anything.
            frames = traceback.extract_tb(error.__traceback__)
            lines = [frame.lineno for frame in frames if frame.filename == str(self.file)]
            place = f" at line {lines[-1]}" if lines else ""
            cause = " ".join(f"{type(error).__name__}: {error}".split()).removesuffix(":")
            if isinstance(error, _Overdue):
                self.fail(f"{what.format(*args)} was still running{place} after the limit of {CALL_S} s")
            self.fail(f"{what.format(*args)} failed{place} with {cause[:500]}")
        finally:
            if watched:
                signal.alarm(0)
            sys.stdout = stdout

    def fail(self, problem: str) -> NoReturn:
        raise InputError(f"--plant {self}: {problem}") from None


@cache
def _load(file: Path, source: bytes) -> ModuleType:
    module = ModuleType(f"truesoc_plant_{hashlib.sha256(source).hexdigest()[:12]}")
    module.__file__ = str(file)
    # Dataclasses look their module up by name. The folder goes last, so that it shadows no package.
    sys.modules[module.__name__] = module
    if str(file.parent) not in sys.path:
        sys.path.append(str(file.parent))
    exec(compile(source, file, "exec", dont_inherit=True), vars(module))
    return module


def _neighbours(folder: Path) -> tuple[tuple[Path, str], ...]:
    found = {}
    for name, module in list(sys.modules.items()):
        top = name.partition(".")[0]
        file = Path(getattr(module, "__dict__", {}).get("__file__") or "/")
        beside = file == folder / f"{top}.py" or file.is_relative_to(folder / top)
        if beside and top not in ("controller", "drivers", "sim"):
            with contextlib.suppress(OSError):
                found[file] = hashlib.sha256(file.read_bytes()).hexdigest()
    return tuple(sorted(found.items()))


class CheckedBattery:
    """A plug-in's battery, with every answer checked before anything relies on it."""

    def __init__(self, plugin: Plugin, power_mw: float, energy_mwh: float, seed: int) -> None:
        self._plugin = plugin
        self._battery = plugin.call(
            plugin.factory + "({:g}, {:g}, {})", plugin.function(), power_mw, energy_mwh, seed
        )
        most_mw = 2 * power_mw
        self._power_mw = (-most_mw, most_mw)
        self._ranges = {
            "soc": (0.0, 1.0),
            "power_mw": self._power_mw,
            "charge_limit_mw": (0.0, MOST_LIMIT_MW),
            "discharge_limit_mw": (0.0, MOST_LIMIT_MW),
            "cell_max_v": (0.0, 10.0),
            "cell_min_v": (0.0, 10.0),
            "soh": (0.0, 2.0),
        }
        missing = [name for name in METHODS if not callable(self._member(name, None))]
        missing += ["true_soc"] * (self._member("true_soc", None) is None)
        if missing:
            plugin.fail(
                f"the {type(self._battery).__name__} that it returns lacks {', '.join(missing)}; "
                "a battery needs the methods run, measure and sustains, and the number true_soc"
            )
        self._number("true_soc is", self._member("true_soc"), 0.0, 1.0)

    @property
    def true_soc(self) -> float:
        return self._number("true_soc is", self._member("true_soc"), 0.0, 1.0)

    def run(self, power_mw: float, seconds: float) -> float:
        flowed_mw = self._plugin.call("run({:g}, {:g})", self._battery.run, power_mw, seconds)
        return self._number("run() returned", flowed_mw, *self._power_mw)

    def measure(self) -> Reading:
        reading = self._plugin.call("measure()", self._battery.measure)
        if not isinstance(reading, Reading):
            self._plugin.fail(f"measure() returned {reading!r:.60}, which is not a drivers.Reading")
        values: dict[str, Any] = {
            name: None
            if (value := getattr(reading, name)) is None
            else self._number(f"measure() shows {name} =", value, low, high)
            for name, (low, high) in self._ranges.items()
        }
        return Reading(**values)

    def sustains(self, power_mw: float, seconds: float) -> bool:
        answer = self._plugin.call("sustains({:g}, {:g})", self._battery.sustains, power_mw, seconds)
        if not isinstance(answer, bool | np.bool_):
            self._plugin.fail(f"sustains() returned {answer!r:.60}, which is neither True nor False")
        return bool(answer)

    def _member(self, name: str, *default: None) -> Any:
        return self._plugin.call("reading {1}", getattr, self._battery, name, *default)

    def _number(self, what: str, value: Any, low: float, high: float) -> float:
        if type(value) is not float and (isinstance(value, bool) or not isinstance(value, Real)):
            self._plugin.fail(f"{what} {value!r:.60}, which is not a number")
        if not low - OVERSHOOT <= (number := float(value)) <= high + OVERSHOOT:
            self._plugin.fail(f"{what} {number:g}, which is not from {low:g} to {high:g}")
        return max(low, min(high, number))
