"""`truesoc report`: the statement for a period."""

import json
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from controller.cli.options import ConfigFile, Json, Sets, build_config
from controller.errors import InputError


def report(
    file: ConfigFile = None,
    start: Annotated[
        str | None, typer.Option("--from", metavar="DATE", help="The first day. Default: all of last month.")
    ] = None,
    end: Annotated[
        str | None,
        typer.Option("--to", metavar="DATE", help="The last day, which is included. Default: today."),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE.html|FILE.csv", help="Write the whole statement."),
    ] = None,
    as_json: Json = False,
    sets: Sets = None,
) -> None:
    """The statement: revenue, deals, availability, cycles, alarms and downtime. Works beside a running daemon."""
    from controller.atomic import write_atomically
    from controller.daemon.operator.protocol import ask_to_save
    from controller.daemon.store.folder import StateFolder
    from controller.daemon.store.reader import Reader, copy_of
    from controller.statement.compile import compile_statement
    from controller.statement.page import as_page, as_text
    from controller.statement.period import Period
    from controller.statement.spreadsheet import as_csv
    from drivers.errors import reason

    writers: dict[str, Callable[[Any], str]] = {
        ".html": as_page,
        ".htm": as_page,
        ".csv": as_csv,
        ".json": json.dumps,
    }
    if output and output.suffix.lower() not in writers:
        raise InputError(f"{output} must end in .html, .csv or .json")
    config = build_config(file, sets=sets)
    period, folder = Period.of(config.market, start, end, time.time()), StateFolder(config.state_dir)
    ask_to_save(folder)
    with copy_of(folder.store) as copy:
        statement = compile_statement(config, Reader(copy), period)
    if output:
        try:
            write_atomically(output, writers[output.suffix.lower()](statement))
        except OSError as error:
            raise InputError(f"cannot write {output}: {reason(error)}") from None
        print(f"The statement is in {output}.", file=sys.stderr)
    print(json.dumps(statement) if as_json else as_text(statement))
