"""`truesoc pause`, `resume`, `outage` and `acknowledge`: the operator's instructions to a running daemon."""

import math
from typing import Annotated, Any

import typer

from controller.cli.options import ConfigFile, Sets, build_config
from controller.config import Config
from controller.errors import InputError, RunError
from controller.times import HOUR_S


def pause(file: ConfigFile = None, sets: Sets = None) -> None:
    """Stop the scheduled power, new bids and restoration. Reserve that is sold goes on while its energy lasts."""
    _send(build_config(file, sets=sets), action="pause")


def resume(
    file: ConfigFile = None,
    at: Annotated[
        str | None,
        typer.Option("--at", metavar="TIME", help="2024-06-01T00:00, in market time. Default: now."),
    ] = None,
    sets: Sets = None,
) -> None:
    """End a pause, now or at a set time."""
    from controller.market.calendar import Calendar

    config = build_config(file, sets=sets)
    _send(config, action="resume", start_s=None if at is None else Calendar(config.market).parse(at))


def outage(
    file: ConfigFile = None,
    start: Annotated[
        str | None,
        typer.Option("--from", metavar="TIME", help="2024-06-01T08:00, in market time. Default: now."),
    ] = None,
    end: Annotated[str | None, typer.Option("--to", metavar="TIME", help="When it ends.")] = None,
    hours: Annotated[float | None, typer.Option(metavar="N", help="Its length, in place of --to.")] = None,
    clear: Annotated[bool, typer.Option("--clear", help="End all outages, present and coming.")] = False,
    sets: Sets = None,
) -> None:
    """Declare a time with no power and no reserve. Nothing more is bid for it."""
    from controller.market.calendar import Calendar

    config = build_config(file, sets=sets)
    if (end is not None) + (hours is not None) + clear != 1 or (clear and start):
        raise InputError(
            "give either --to TIME or --hours N, with --from if it starts later; or --clear alone"
        )
    if hours is not None and not (hours > 0 and math.isfinite(hours * HOUR_S)):
        raise InputError(f"--hours must be a number above 0, not {hours:g}")
    start_s, end_s = (None if text is None else Calendar(config.market).parse(text) for text in (start, end))
    action = "end_outages" if clear else "outage"
    _send(config, action=action, start_s=start_s, end_s=end_s, seconds=(hours or 0) * HOUR_S)


def acknowledge(file: ConfigFile = None, sets: Sets = None) -> None:
    """Let bidding go on after a damaged or restored store, once deals and outages are checked."""
    _send(build_config(file, sets=sets), action="acknowledge")


def _send(config: Config, **instruction: Any) -> None:
    from controller.daemon.operator.protocol import Instruction, send
    from controller.daemon.store.folder import StateFolder

    answer = send(StateFolder(config.state_dir), Instruction(**instruction))
    if answer.outcome != "done":
        raise (InputError if answer.outcome == "refused" else RunError)(answer.text)
    print(answer.text)
