"""The `truesoc` command. One module per subcommand parses, calls and prints.

Modules import their heavy parts inside the command, so that `--help` is quick and the daemon stays small.
"""

import sys
from importlib import metadata
from typing import Annotated

import typer

from controller.cli import (
    audit,
    backtest,
    backup,
    certificate,
    check,
    commission,
    demo,
    emulate,
    export,
    init,
    operate,
    plan,
    prices,
    report,
    run,
    status,
    sweep,
)
from controller.errors import InputError, RunError

app = typer.Typer(
    help="Uncertainty-aware FCR and day-ahead control for LFP grid batteries.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
app.command()(demo.demo)
app.command()(audit.audit)
app.command()(init.init)
app.command()(check.check)
app.command()(commission.commission)
app.command()(run.run)
app.command()(status.status)
app.command(rich_help_panel="Instructions to a running daemon")(operate.pause)
app.command(rich_help_panel="Instructions to a running daemon")(operate.resume)
app.command(rich_help_panel="Instructions to a running daemon")(operate.outage)
app.command(rich_help_panel="Instructions to a running daemon")(operate.acknowledge)
app.command()(report.report)
app.command()(export.export)
app.command()(backup.backup)
app.command()(backup.restore)
app.command()(plan.plan)
app.command()(backtest.backtest)
app.command()(sweep.sweep)
app.command()(emulate.emulate)
app.command()(certificate.certificate)
app.add_typer(prices.app, name="prices")


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"truesoc {metadata.version('truesoc')}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", is_eager=True, callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    pass


def main() -> None:
    try:
        app(prog_name="truesoc")
    except (InputError, RunError) as error:
        print(f"truesoc: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
