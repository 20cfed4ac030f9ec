"""`truesoc commission`: test the device with small powers, before the daemon is trusted with it."""

import json
import math
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from controller.cli.options import ConfigFile, Json, Preset, Sets, build_config
from controller.config import Config
from controller.errors import InputError, RunError
from controller.times import DAY_S, iso

if TYPE_CHECKING:
    from controller.commission.procedure import Procedure
    from controller.commission.results import Outcome
    from drivers.device import ProfileDriver

POWER_SHARE, MOST_POWER_SHARE = 0.1, 1 / 3
MOST_MINUTES = 240


def commission(
    file: ConfigFile = None,
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask before moving power.")] = False,
    report: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Write a page with plots.")] = None,
    as_json: Json = False,
    power_mw: Annotated[
        float | None, typer.Option(metavar="X", help="The test power. Default: a tenth of the rating.")
    ] = None,
    wait_minutes: Annotated[
        float,
        typer.Option(metavar="X", help="The longest wait for the SOC to move or the frequency to stray."),
    ] = 2,
    fcr_test: Annotated[
        bool, typer.Option("--fcr-test", help="Also run the two-humped FCR test, at full FCR power.")
    ] = False,
    hump_minutes: Annotated[float, typer.Option(metavar="X", help="Each call and pause of that test.")] = 15,
    preset: Preset = None,
    sets: Sets = None,
) -> None:
    """Test the device's sign, scale, response, watchdog and droop. MOVES POWER."""
    import asyncio
    from contextlib import ExitStack

    from controller.backtest import terminal
    from controller.commission import report as reports
    from controller.commission.procedure import Procedure
    from controller.config.site import Site
    from controller.daemon.device import open_device
    from controller.daemon.store.folder import StateFolder

    given = build_config(file, preset, sets)
    driver, config = open_device(given)
    can, fcr, rated_mw = driver.capabilities, config.market.fcr, config.battery.power_mw
    power_mw = POWER_SHARE * rated_mw if power_mw is None else power_mw
    _within("--power-mw", power_mw, rated_mw / 50, MOST_POWER_SHARE * rated_mw)
    _within("--wait-minutes", wait_minutes, 0, MOST_MINUTES)
    _within("--hump-minutes", hump_minutes, 2 * fcr.response_seconds / 60 * fcr_test, MOST_MINUTES)
    if fcr_test and not fcr.enabled:
        raise InputError("--fcr-test needs market.fcr.enabled = true")
    if fcr.enabled and (problem := can.fcr_problem(config.control.fcr or "device")):
        raise InputError(problem)
    if report:
        terminal.check_output("--report", report, config, [file])
    procedure = Procedure(
        Site.of(config),
        can,
        power_mw,
        patience_s=60 * wait_minutes,
        tests_droop=fcr.enabled and can.device_droop and given.control.fcr != "controller",
        hump_s=60 * hump_minutes if fcr_test else None,
    )

    # The lock also keeps a daemon from starting while the tests run.
    with ExitStack() as stack:
        try:
            stack.enter_context(StateFolder(config.state_dir).locked())
        except RunError:
            raise InputError(f"a daemon is running on {config.state_dir}; stop it before the tests") from None
        _refuse_if_sold(config)
        _agree(procedure, config, yes)
        start_s = time.time()
        outcome = asyncio.run(_run(procedure, driver))

    if not outcome.trace:
        raise RunError(f"nothing was tested: {outcome.stopped}")
    if as_json:
        print(json.dumps(reports.as_json(outcome), indent=2))
    else:
        print("\n".join(map(reports.line, outcome.results)))
        print(f"\n{reports.summary(outcome)}")
        if outcome.settings:
            print(f"\nSettings to use:\n{reports.settings_text(outcome)}")
    if report:
        terminal.write_page(
            report, reports.page(outcome, f"{config.device.url}, profile {can.profile}", start_s)
        )
    if not outcome.passed:
        raise RunError(f"commissioning did not pass: {reports.summary(outcome)}")


def _within(flag: str, value: float, lowest: float, highest: float) -> None:
    if not (math.isfinite(value) and lowest <= value <= highest):
        raise InputError(f"{flag} must lie from {lowest:.3g} to {highest:.3g}")


def _refuse_if_sold(config: Config) -> None:
    from controller.daemon.store.reader import deals_due

    now_s = time.time()
    if deals := deals_due(config, now_s, now_s + 366 * DAY_S):
        until = iso(max(deal.end_s for deal in deals))
        raise InputError(
            f"the battery is sold or offered until {until}; pause the daemon, and test after that"
        )


def _agree(procedure: "Procedure", config: Config, yes: bool) -> None:
    _say(
        f"This MOVES POWER on {config.device.url}{', in spite of control.shadow' * config.control.shadow}. It will:"
    )
    for number, step in enumerate(procedure.describe(), 1):
        _say(f"  {number}. {step}")
    _say("No other controller may be on. Ctrl-C ends the run and sets zero.")
    if not yes:
        _say("Go on? [y/N] ", end="")
        if sys.stdin is None or sys.stdin.readline().strip().lower() not in ("y", "yes"):
            raise InputError("not confirmed, so nothing was written; --yes skips the question")


async def _run(procedure: "Procedure", driver: "ProfileDriver") -> "Outcome":
    import asyncio
    import signal

    from controller.commission.bench import Bench, Time

    bench = Bench(driver, procedure.site, Time())
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT):
        asyncio.get_running_loop().add_signal_handler(number, setattr, bench, "interrupted", True)
    try:
        return await procedure.run(
            bench, lambda result: _say(f"{result.name}: {result.verdict.replace('_', ' ')}")
        )
    finally:
        await driver.close()


def _say(text: str, end: str = "\n") -> None:
    print(text, end=end, file=sys.stderr, flush=True)
