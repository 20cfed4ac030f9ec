"""`truesoc backup` and `truesoc restore`."""

import time
from pathlib import Path
from typing import Annotated

import typer

from controller.cli.options import ConfigFile, Sets, build_config
from controller.errors import RunError


def backup(
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="The backup to write.")],
    file: ConfigFile = None,
    sets: Sets = None,
) -> None:
    """Copy the store into one file. This is safe while the daemon runs."""
    from controller.daemon.operator.protocol import ask_to_save
    from controller.daemon.store.backup import back_up
    from controller.daemon.store.folder import StateFolder

    folder = StateFolder(build_config(file, sets=sets).state_dir)
    ask_to_save(folder)
    damage = back_up(folder, output)
    print(f"{folder.store} is backed up in {output} ({output.stat().st_size / 1e6:.1f} MB).")
    if damage:
        raise RunError(f"{' '.join(damage)} So is this backup; keep the one before it too")


def restore(
    source: Annotated[Path, typer.Argument(metavar="BACKUP", help="A file that `truesoc backup` wrote.")],
    file: ConfigFile = None,
    sets: Sets = None,
) -> None:
    """Put a backup in the store's place, while the daemon is stopped."""
    from controller.daemon.store import backup as backups
    from controller.daemon.store.folder import StateFolder

    folder = StateFolder(build_config(file, sets=sets).state_dir)
    aside = backups.restore(folder, source, time.time())
    print(f"{source} is restored." + (f" The store that was there is kept as {aside}." if aside else ""))
    print(
        "The daemon will deliver what the backup knows, and make no new bid. Have the trader send again what came "
        "after the backup, check the declared outages, and then run `truesoc acknowledge`."
    )
