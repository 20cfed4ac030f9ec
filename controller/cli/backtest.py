"""`truesoc backtest`: the controller against the emulated battery, over a period of prices."""

import json
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from controller.cli import options
from controller.config import Config, with_overrides
from controller.config.margin import POLICIES
from controller.errors import InputError

if TYPE_CHECKING:
    from controller.backtest.scenario import Scenario

DEFAULT_HOURS = 720
Hours = Annotated[int, typer.Option(metavar="N", help="Hours to simulate.")]
Exact = Annotated[bool, typer.Option("--exact", help="Solve the plain MILP at every step. Slow.")]
Jobs = Annotated[int | None, typer.Option(metavar="N", help="Worker processes. Default: one per core.")]


def backtest(
    start: options.Start = None,
    hours: Hours = DEFAULT_HOURS,
    policy: Annotated[
        str | None,
        typer.Option(metavar="NAME", help=f"{', '.join(POLICIES)}, a list, or all. Default: margin.policy."),
    ] = None,
    plant: options.Plant = None,
    exact: Exact = False,
    report: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Write a page of charts.")] = None,
    as_json: options.Json = False,
    jobs: Jobs = None,
    config_file: options.ConfigFile = None,
    preset: options.Preset = None,
    sets: options.Sets = None,
    seed: options.Seed = None,
    prices: options.PriceFile = None,
    fcr_prices: options.FcrPriceFile = None,
    afrr_prices: options.AfrrPriceFile = None,
    frequency: options.FrequencyFile = None,
) -> None:
    """Run the controller against an emulated battery, and judge it on the true SOC."""
    from controller.backtest import tables, terminal
    from controller.backtest.report import backtest_page, check_size
    from controller.backtest.sweep.executor import run_all
    from controller.backtest.sweep.pool import ProcessPool

    config = options.build_config(
        config_file,
        preset,
        sets,
        seed=seed,
        prices=prices,
        fcr_prices=fcr_prices,
        afrr_prices=afrr_prices,
        frequency=frequency,
        flags={"planner.exact": exact or None},
        defaults=options.OFFLINE_DEFAULTS,
    )
    policies = parse_policies(config.margin.policy if policy is None else policy)
    check_jobs(jobs)
    if report:
        terminal.check_output("--report", report, config, [config_file])
        check_size(config.market, hours)
    base = checked_scenario(config, start, hours, plant)

    # The later policies take the longest, so they start first.
    scenarios = [
        replace(base, config=with_overrides(base.config, {"margin.policy": name})) for name in policies
    ]
    with (
        terminal.interruptible(lambda: "interrupted; nothing was written"),
        closing(ProcessPool(jobs)) as pool,
        terminal.progress_bar("Backtest", hours * len(policies)) as progress,
    ):
        ended = {run.policy: run for _, run in run_all(pool, scenarios[::-1], progress, trace=bool(report))}
    runs = [ended[name] for name in policies]

    if as_json:
        print(json.dumps({"runs": [run.as_json() for run in runs]}))
    else:
        print(tables.heading(runs), tables.comparison(runs).as_text(), sep="\n\n")
    if report:
        terminal.write_page(report, backtest_page(runs))


def checked_scenario(config: Config, start: str | None, hours: int, plant: str | None) -> "Scenario":
    """Refuses a broken plug-in, and a period that the files do not cover, before any worker starts."""
    from controller.backtest.scenario import Scenario

    scenario = Scenario.of(config, start, hours, plant)
    scenario.build_plant()
    return scenario


def parse_policies(text: str) -> list[str]:
    names = {name.strip() for name in text.split(",")}
    if not names <= {*POLICIES, "all"}:
        raise InputError(f"--policy {text}: choose from {', '.join(POLICIES)}, parted by commas, or all")
    return [name for name in POLICIES if name in names or "all" in names]


def check_jobs(jobs: int | None) -> None:
    if jobs is not None and not 1 <= jobs <= 1024:
        raise InputError(f"--jobs must be from 1 to 1024, not {jobs}")
