"""`truesoc audit`: how wrong a battery's SOC is, from its own log."""

import json
import shlex
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from controller.cli import options
from controller.config import Config
from controller.errors import InputError

if TYPE_CHECKING:
    from controller.audit.log.hints import AskError, Hints
    from controller.audit.log.roles import Role

READING_SHARE = 0.3
"""Of the progress bar."""
VOLTS = 2, 5000
_LOG = "If the log is not understood"


def audit(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="CSV, gzip, zip, xlsx or JSON.")],
    energy_mwh: Annotated[
        float | None, typer.Option(metavar="X", help="The battery's nameplate energy.")
    ] = None,
    power_mw: Annotated[float | None, typer.Option(metavar="X", help="Its rated power.")] = None,
    report: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Write a page of charts.")] = None,
    as_json: options.Json = False,
    hand_over: Annotated[
        bool, typer.Option("--hand-over", help="Give what was learned to the new daemon that -c describes.")
    ] = False,
    column: Annotated[
        list[str] | None,
        typer.Option(
            metavar="ROLE=HEADING",
            help="The column or tag for time, soc, power, voltage, current, charge_power, discharge_power, "
            "charge_energy, discharge_energy, charge_limit, discharge_limit, cell_max or cell_min.",
            rich_help_panel=_LOG,
        ),
    ] = None,
    unit: Annotated[
        list[str] | None,
        typer.Option(metavar="ROLE=UNIT", help="Such as power=kW or current=0.1A.", rich_help_panel=_LOG),
    ] = None,
    positive: Annotated[
        str | None,
        typer.Option(
            metavar="charge|discharge", help="What a positive power or current is.", rich_help_panel=_LOG
        ),
    ] = None,
    battery: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="One of several batteries or units, alone.", rich_help_panel=_LOG),
    ] = None,
    voltage: Annotated[
        float | None,
        typer.Option(
            metavar="V", help="The nominal voltage, if it has only a current.", rich_help_panel=_LOG
        ),
    ] = None,
    timezone: Annotated[
        str | None,
        typer.Option(
            metavar="ZONE", help="Of times with no offset. Default: market.timezone.", rich_help_panel=_LOG
        ),
    ] = None,
    date_order: Annotated[
        str | None,
        typer.Option(metavar="day|month|year", help="What comes first in 01/02/24.", rich_help_panel=_LOG),
    ] = None,
    config_file: options.ConfigFile = None,
    sets: options.Sets = None,
) -> None:
    """Tell from a battery's own log whether its SOC can be trusted, what it holds, and what margin it needs."""
    from controller.audit import verdict
    from controller.audit.log.hints import AskError
    from controller.audit.log.log import open_log
    from controller.audit.report import audit_page
    from controller.audit.result import Audit
    from controller.backtest import terminal

    config = _config(config_file, sets, energy_mwh, power_mw)
    hints = _hints(column or [], unit or [], positive, timezone, date_order)
    hints = replace(hints, battery=battery, voltage_v=_volts(voltage))
    if report:
        terminal.check_output("--report", report, config, [config_file, *files])
    if hand_over:
        from controller.audit import handover

        _check_daemon(config, config_file, sets)
        handover.check_is_new(config)
    try:
        with (
            terminal.interruptible(lambda: "interrupted; nothing was written"),
            _progress_bar() as show,
            open_log(files, hints, config, lambda done: show(READING_SHARE * done)) as log,
        ):
            found = Audit.of(log, config, lambda done: show(READING_SHARE + (1 - READING_SHARE) * done))
    except AskError as ask:
        others = [
            *(["-c", str(config_file)] if config_file else []),
            *(word for text in sets or [] for word in ("--set", text)),
            *(["--report", str(report)] if report else []),
            *(flag for flag, given in (("--json", as_json), ("--hand-over", hand_over)) if given),
        ]
        command = _command(ask, files, {"energy_mwh": energy_mwh, "power_mw": power_mw}, others)
        raise InputError(f"{ask}. Run:\n  {command}") from None

    for role, words in log.taken.items():
        print(f"took for {role}: {words}", file=sys.stderr)
    for warning in log.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    print(file=sys.stderr, end="" if as_json else "\n")
    print(
        json.dumps(verdict.as_json(found), allow_nan=False) if as_json else verdict.as_text(found), flush=True
    )
    if report:
        terminal.write_page(report, audit_page(found))
    if hand_over:
        handover.hand_over(found, config, time.time())
        print(f"the daemon in {config.state_dir} will start with what was learned", file=sys.stderr)


def _command(
    ask: "AskError", files: list[Path], nameplate: dict[str, float | None], others: list[str]
) -> str:
    """The whole command that answers the question."""
    words = ["truesoc", "audit", *map(str, files)]
    for key, value in (nameplate | ask.nameplate).items():
        words += [] if value is None else [f"--{key.replace('_', '-')}", f"{value:g}"]
    return shlex.join([*words, *ask.hints.flags, *others])


def _volts(voltage: float | None) -> float | None:
    if voltage is not None and not VOLTS[0] <= voltage <= VOLTS[1]:
        raise InputError(
            f"--voltage {voltage:g}: give the nominal voltage in V, from {VOLTS[0]} to {VOLTS[1]}"
        )
    return voltage


def _check_daemon(config: Config, file: Path | None, sets: list[str] | None) -> None:
    """What is learned is relative to the battery's settings, so they have to be the daemon's."""
    if file is None:
        raise InputError("--hand-over needs the daemon's config; give it with -c FILE")
    own = options.build_config(file, None, sets, defaults=options.OFFLINE_DEFAULTS).battery
    if (own.energy_mwh, own.power_mw) != (config.battery.energy_mwh, config.battery.power_mw):
        raise InputError(
            f"{file} describes {own.power_mw:g} MW and {own.energy_mwh:g} MWh, and the flags another battery; "
            "correct one of them"
        )


def _config(
    file: Path | None, sets: list[str] | None, energy_mwh: float | None, power_mw: float | None
) -> Config:
    flags = {"battery.energy_mwh": energy_mwh, "battery.power_mw": power_mw}
    config = options.build_config(file, None, sets, flags=flags, defaults=options.OFFLINE_DEFAULTS)
    if unset := sorted({"energy_mwh", "power_mw"} - config.battery.model_fields_set):
        needed = " and ".join(f"--{key.replace('_', '-')}" for key in unset)
        raise InputError(f"give {needed} from the battery's nameplate; 5 kWh is 0.005 MWh")
    return config


def _hints(
    columns: list[str], units: list[str], positive: str | None, timezone: str | None, date_order: str | None
) -> "Hints":
    from controller.audit.log.hints import DATE_ORDERS, SIGNS, Hints
    from controller.audit.log.roles import BASES, parse_unit
    from controller.tables.times.zones import zone_named

    known_units = {}
    for role, text in _by_role("--unit", units, "power=kW").items():
        if (unit := parse_unit(text)) is None or unit.base not in BASES.get(role, ()) or not unit.factor:
            raise InputError(
                f"--unit {role}={text}: that is no unit of the {role}; write one such as kW, mV or 0.1A"
            )
        known_units[role] = unit
    zone = None if timezone is None else zone_named(timezone)
    if timezone is not None and zone is None:
        raise InputError(f"--timezone {timezone}: write one such as Europe/Berlin, UTC or +01:00")
    sign = _choice("--positive", positive, SIGNS)
    return Hints(
        columns=_by_role("--column", columns, "soc=Ladezustand"),
        units=known_units,
        positive_is_discharge=None if sign is None else bool(sign),
        timezone=zone,
        date_order=_choice("--date-order", date_order, DATE_ORDERS),
    )


def _by_role(flag: str, texts: list[str], example: str) -> "dict[Role, str]":
    from controller.audit.log.roles import Role

    found: dict[Role, str] = {}
    for text in texts:
        name, _, value = (part.strip() for part in text.partition("="))
        if name.lower() not in list(Role) or not value:
            raise InputError(f"{flag} {text}: write it as {flag} {example}; the roles are {', '.join(Role)}")
        if found.setdefault(Role(name.lower()), value) != value:
            raise InputError(f"{flag} names the {name} twice; give it once")
    return found


def _choice(flag: str, text: str | None, choices: tuple[str, ...]) -> int | None:
    if text is not None and text.lower() not in choices:
        raise InputError(f"{flag} {text}: choose {' or '.join(choices)}")
    return None if text is None else choices.index(text.lower())


@contextmanager
def _progress_bar() -> Iterator[Callable[[float], None]]:
    """Yields a function that takes the share done."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeRemainingColumn

    columns = "Audit", BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
    console = Console(stderr=True)
    with Progress(
        *columns, console=console, transient=True, refresh_per_second=4, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task("Audit", total=1)
        yield lambda done: bar.update(task, completed=done)
