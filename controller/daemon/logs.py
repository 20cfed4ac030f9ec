"""The daemon's log: one line a record, written by a thread of its own, with repeats held back."""

import contextlib
import json
import logging
import os
import queue
import sys
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from aiohttp.http import HttpProcessingError
from aiohttp.web import RequestPayloadError

from controller.config.service import LogConfig
from controller.times import iso

BURST = 5
PERIOD_S = 600
SYSLOG_LEVELS = {"DEBUG": 7, "INFO": 6, "WARNING": 4, "ERROR": 3, "CRITICAL": 2}


class Formatter(logging.Formatter):
    def __init__(self, as_json: bool, journal: bool) -> None:
        super().__init__()
        self._as_json, self._journal = as_json, journal

    def format(self, record: logging.LogRecord) -> str:
        text, level = super().format(record), record.levelname.lower()
        if held := getattr(record, "held_back", 0):
            text += f" ({held} more like this were left out)"
        # The journal reads the level from a prefix, and adds the time itself.
        prefix = f"<{SYSLOG_LEVELS.get(record.levelname, 6)}>" if self._journal else ""
        if self._as_json:
            extras = {name: getattr(record, name) for name in ("alarm", "mode") if hasattr(record, name)}
            fields = {"time": iso(record.created), "level": level, "logger": record.name, "message": text}
            return prefix + json.dumps(fields | extras)
        # Text from a device or a file cannot forge a line, or steer a terminal.
        text = "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)
        return prefix + text if self._journal else f"{iso(record.created)} {level:<7} {text}"


@dataclass
class _Window:
    start: float
    count: int = 0


class Throttle(logging.Filter):
    """A fault that comes and goes is logged a few times in each period. Its first argument tells it from others."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        super().__init__()
        self._clock = clock
        self._windows: dict[tuple[str, str], _Window] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        now = self._clock()
        key = str(record.msg), str(record.args[0]) if isinstance(record.args, tuple) and record.args else ""
        window = self._windows.pop(key, None) or _Window(now)
        if now - window.start >= PERIOD_S:
            record.held_back = max(window.count - BURST, 0)
            window = _Window(now)
        window.count += 1
        self._windows[key] = window
        if len(self._windows) > 500:
            del self._windows[next(iter(self._windows))]
        return window.count <= BURST or record.levelno == logging.DEBUG or getattr(record, "always", False)


class _Writer(logging.Handler):
    """If nobody reads stderr, lines are lost. The tick is never held up."""

    def __init__(self) -> None:
        super().__init__()
        self._lines: queue.Queue[str | None] = queue.Queue(1000)
        self._thread = threading.Thread(target=self._write, name="log", daemon=True)
        self._thread.start()

    def emit(self, record: logging.LogRecord) -> None:
        with contextlib.suppress(queue.Full):
            self._lines.put_nowait(self.format(record))

    def finish(self) -> None:
        with contextlib.suppress(queue.Full):
            self._lines.put(None, timeout=2)
        self._thread.join(2)

    def _write(self) -> None:
        while (line := self._lines.get()) is not None:
            with contextlib.suppress(OSError):  # A full disk, or a reader that has gone.
                os.write(2, f"{line}\n".encode(errors="backslashreplace"))


@contextlib.contextmanager
def logging_to_stderr(settings: LogConfig) -> Iterator[None]:
    writer = _Writer()
    writer.setFormatter(Formatter(settings.format == "json", _stderr_is_the_journal()))
    writer.addFilter(Throttle())
    # Libraries are heard from warnings on.
    logging.getLogger().addHandler(writer)
    logging.getLogger("controller").setLevel(settings.level.upper())
    logging.getLogger("aiohttp.server").addFilter(_is_our_fault)
    try:
        yield
    finally:
        logging.getLogger().removeHandler(writer)
        writer.finish()


def _is_our_fault(record: logging.LogRecord) -> bool:
    """A client that does not speak HTTP has had its answer, and is worth no traceback."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError | RequestPayloadError))


def _stderr_is_the_journal() -> bool:
    status = os.fstat(sys.stderr.fileno())
    return os.environ.get("JOURNAL_STREAM") == f"{status.st_dev}:{status.st_ino}"
