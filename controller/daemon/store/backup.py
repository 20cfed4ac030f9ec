"""Copy a store into one file while its daemon runs, and put such a file back."""

import os
import secrets
import shutil
import sqlite3
from pathlib import Path

from controller.atomic import sync_folder
from controller.daemon.store.folder import StateFolder
from controller.daemon.store.format import encode, sealed
from controller.daemon.store.reader import Reader, copy_of
from controller.errors import InputError
from drivers.errors import reason


def back_up(folder: StateFolder, target: Path) -> list[str]:
    """Returns what is damaged, in the store and so in the backup. Raises InputError or RunError."""
    if target.resolve() == folder.store.resolve() or (target.exists() and not target.is_file()):
        raise InputError(f"a backup cannot take the place of {target}; name another file")
    with copy_of(folder.store) as copy:
        _write(copy, target)
        (reader := Reader(copy)).verify()
        return list(reader.lacks)


def restore(folder: StateFolder, backup: Path, now_s: float) -> Path | None:
    """Returns where the store that was there is kept. Raises InputError or RunError."""
    with copy_of(backup) as trial:
        if Reader(trial).memory is None:
            raise InputError(f"{backup} holds no state")
    with copy_of(backup) as copy, folder.locked():
        try:
            return _replace_store(folder, copy, now_s)
        except OSError as error:
            raise InputError(f"cannot restore into {folder.path}: {reason(error)}") from None


def _replace_store(folder: StateFolder, copy: sqlite3.Connection, now_s: float) -> Path | None:
    aside = folder.set_store_aside(now_s, "replaced") if folder.store.exists() else None
    folder.mark_damaged()
    folder.store.with_name(f"{folder.store.name}-journal").unlink(missing_ok=True)
    _write(copy, folder.store)
    if os.geteuid() == 0:
        # The daemon's user has to be able to write what root has made here.
        owner = folder.path.stat()
        for path in (folder.store, folder.inbox, folder.outbox, folder.damage_mark):
            os.chown(path, owner.st_uid, owner.st_gid, follow_symlinks=False)
    return aside


def _write(copy: sqlite3.Connection, target: Path) -> None:
    """Whole or not at all. The mark tells a daemon that starts on the file that it may be out of date."""
    with copy:
        copy.execute("REPLACE INTO state VALUES ('backup', ?, ?)", sealed(encode(True)))
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o640), "wb") as stream:  # noqa: PTH123
            with Path(copy.execute("PRAGMA database_list").fetchone()[2]).open("rb") as source:
                shutil.copyfileobj(source, stream)
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(target)
        sync_folder(target.parent)
    except OSError as error:
        raise InputError(f"cannot write {target}: {reason(error)}") from None
    finally:
        if draft.exists():
            draft.unlink()
