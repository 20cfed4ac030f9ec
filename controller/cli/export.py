"""`truesoc export`: the record of every tick, as CSV."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from controller.cli.options import ConfigFile, Sets, build_config
from controller.errors import InputError
from controller.times import iso


def export(
    start: Annotated[
        str, typer.Option("--from", metavar="TIME", help="2024-06-01 or 2024-06-01T08:00, in market time.")
    ],
    end: Annotated[str, typer.Option("--to", metavar="TIME", help="The first instant that is left out.")],
    file: ConfigFile = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE.csv", help="Default: standard output.")
    ] = None,
    sets: Sets = None,
) -> None:
    """Write the record of every tick as CSV: frequency, power, schedule, reserves and SOC."""
    from controller.atomic import open_atomically
    from controller.daemon.store.folder import StateFolder
    from controller.market.calendar import Calendar
    from controller.record.export import write_csv
    from controller.record.folder import RecordFolder

    config = build_config(file, sets=sets)
    start_s, end_s = map(Calendar(config.market).parse, (start, end))
    if end_s <= start_s:
        raise InputError(f"--to {end} must be after --from {start}")
    folder = RecordFolder(StateFolder(config.state_dir).record)
    try:
        if not (files := folder.files()):
            raise InputError(
                f"there is no record in {folder.path}; check state_dir, and that you may read it"
            )
        if output is None:
            exported = write_csv(folder, start_s, end_s, sys.stdout)
        else:
            with open_atomically(output) as stream:
                exported = write_csv(folder, start_s, end_s, stream)
    except BrokenPipeError:
        raise
    except OSError as error:
        reading = Path(error.filename or "").parent == folder.path
        what = f"read {error.filename}" if reading else f"export to {output or 'standard output'}"
        raise InputError(f"cannot {what}: {error.strerror}") from None

    notes = [
        f"{exported.rows} ticks from {iso(start_s)} to {iso(end_s)}" + (f" are in {output}" if output else "")
    ]
    if not exported.rows:
        notes.append(f"the record has days from {files[0].stem} to {files[-1].stem}")
    if exported.damaged:
        notes.append(f"{exported.damaged} damaged stretch(es) in those days' files are left as gaps")
    print("; ".join(notes), file=sys.stderr)
