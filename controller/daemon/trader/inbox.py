"""Messages that arrive as files. Each ends up in `taken`, beside any warnings, or in `refused`, beside the reason."""

import contextlib
import os
import stat
from itertools import count
from pathlib import Path

from controller.daemon.background import Disk, Job
from controller.daemon.store.writer import NotStored
from controller.daemon.trader.intake import Intake
from controller.daemon.trader.messages import LIMITS
from controller.market.review import Refused
from controller.times import DAY_S
from drivers.errors import reason

POLL_S = 2
Stamp = tuple[int, int, int]


class Inbox:
    def __init__(self, folder: Path, disk: Disk, intake: Intake, retention_days: int) -> None:
        self.job = Job(self._poll)
        self.error: str | None = None
        self._folder, self._disk, self._intake = folder, disk, intake
        self._retention_s = retention_days * DAY_S
        self._polled_s: float | None = None
        self._seen: dict[str, Stamp] = {}

    def poll_if_due(self, now_s: float) -> None:
        if not self.job.running and (self._polled_s is None or abs(now_s - self._polled_s) >= POLL_S):
            self._polled_s = now_s
            self.job.start()

    async def _poll(self) -> None:
        try:
            before, self._seen = self._seen, await self._disk.call(self._list)
        except OSError as error:
            self.error = f"cannot read {self._folder}: {reason(error)}"
            return
        failure = None
        for name, version in self._seen.items():
            # A file that has changed since the last look may still be growing.
            if before.get(name) == version:
                try:
                    await self._take(self._folder / name, version)
                except NotStored:
                    break  # The files stay, and the store has its own alarm.
                except OSError as error:
                    failure = f"cannot handle {name!r} in {self._folder}: {reason(error)}"
        self.error = failure

    async def _take(self, file: Path, version: Stamp) -> None:
        if (raw := await self._disk.call(_read, file, version)) is None:
            return
        try:
            receipt = await self._intake.take(raw, repr(file.name))
        except Refused as error:
            await self._disk.call(self._put_away, file, version, "refused", str(error))
        else:
            await self._disk.call(self._put_away, file, version, "taken", "\n".join(receipt.warnings))

    def _list(self) -> dict[str, Stamp]:
        self._folder.mkdir(exist_ok=True)
        found = {}
        for file in sorted(self._folder.iterdir()):
            if file.suffix.lower() in (".json", ".csv", ".xlsx") and not file.name.startswith((".", "~$")):
                with contextlib.suppress(FileNotFoundError):
                    if stat.S_ISREG((status := file.lstat()).st_mode):
                        found[file.name] = _version(status)
        return found

    def _put_away(self, file: Path, version: Stamp, verdict: str, why: str) -> None:
        if _version(file.lstat()) != version:
            return  # The trader has put the next file under the same name.
        folder = self._folder / verdict
        folder.mkdir(exist_ok=True)
        names = (folder / f"{file.stem[:50]}{f'-{n}' if n > 1 else ''}{file.suffix}" for n in count(1))
        target = next(name for name in names if not name.exists())
        file.rename(target)
        if why:
            with target.with_name(f"{target.name}.txt").open("x", errors="backslashreplace") as note:
                note.write(f"{why}\n")
        # The move has set ctime, so the newest file tells the time on the folder's own clock.
        oldest_s = target.lstat().st_ctime - self._retention_s
        for old in folder.iterdir():
            if old.is_file() and old.lstat().st_ctime < oldest_s:
                old.unlink()


def _version(status: os.stat_result) -> Stamp:
    return status.st_ino, status.st_size, status.st_mtime_ns


def _read(file: Path, version: Stamp) -> bytes | None:
    """None if the file has changed after all."""
    with open(os.open(file, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "rb") as stream:  # noqa: PTH123
        raw = stream.read(LIMITS.size_bytes + 1)
        return raw if _version(os.fstat(stream.fileno())) == version else None
