"""What `backtest` and `sweep` share at the terminal: the progress bar, Ctrl-C, and the files they write."""

import signal
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import reduce
from pathlib import Path

import typer
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

from controller.atomic import write_atomically
from controller.config import Config
from controller.config.load import keys
from controller.errors import InputError, RunError

INTERRUPTED = 130


@contextmanager
def progress_bar(label: str, hours: int) -> Iterator[Callable[[int], None]]:
    """Yields a function that takes the hours done."""
    columns = (label, BarColumn(), MofNCompleteColumn(), "h", TimeRemainingColumn(elapsed_when_finished=True))
    with Progress(*columns, console=Console(stderr=True), refresh_per_second=4, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=hours)
        yield lambda done: bar.update(task, completed=done)


@contextmanager
def interruptible(parting: Callable[[], str]) -> Iterator[None]:
    """Ctrl-C and SIGTERM unwind the block, and end the command with one line."""
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    except KeyboardInterrupt:
        print(f"truesoc: {parting()}", file=sys.stderr)
        raise typer.Exit(INTERRUPTED) from None
    finally:
        signal.signal(signal.SIGTERM, before)


def check_output(option: str, file: Path, config: Config, others: Iterable[Path | None]) -> None:
    """Refuse now what could not be written after the run, or would replace another of the command's files."""
    settings = (reduce(getattr, key.split("."), config) for key, _ in keys())
    used = [path.resolve() for path in (*settings, *others) if isinstance(path, Path)]
    try:
        if file.resolve() in used:
            raise InputError(f"{option} {file} is a file that this command also uses; name another")
        if file.exists() and not file.is_file():
            raise InputError(f"{option} {file} is not a regular file; name one")
        tempfile.TemporaryFile(dir=file.resolve().parent).close()
    except OSError as error:
        raise InputError(
            f"{option} {file}: {error.strerror}; name a file in a folder that exists and is writable"
        ) from None


def write_page(file: Path, page: str) -> None:
    try:
        write_atomically(file, page)
    except OSError as error:
        raise RunError(f"cannot write {file}: {error.strerror}") from None
    print(f"wrote {file}", file=sys.stderr)
