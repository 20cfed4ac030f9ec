"""`truesoc backtest`: the controller against the emulated battery, over a period of prices."""

import json
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from controller.cli.offline import Runs, with_group
from controller.config import with_overrides
from controller.config.margin import POLICIES
from controller.errors import InputError


@with_group
def backtest(
    given: Runs,
    policy: Annotated[
        str | None,
        typer.Option(metavar="NAME", help=f"{', '.join(POLICIES)}, a list, or all. Default: margin.policy."),
    ] = None,
    report: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Write a page of charts.")] = None,
) -> None:
    """Run the controller against an emulated battery, and judge it on the true SOC."""
    from controller.backtest import tables, terminal
    from controller.backtest.report import backtest_page, check_size
    from controller.backtest.sweep.executor import run_all
    from controller.backtest.sweep.pool import ProcessPool

    config = given.config()
    policies = parse_policies(config.margin.policy if policy is None else policy)
    if report:
        terminal.check_output("--report", report, config, [given.config_file])
        check_size(config.market, given.hours)
    base = given.scenario(config)

    # The later policies take the longest, so they start first.
    scenarios = [
        replace(base, config=with_overrides(base.config, {"margin.policy": name})) for name in policies
    ]
    with (
        terminal.interruptible(lambda: "interrupted; nothing was written"),
        closing(ProcessPool(given.jobs)) as pool,
        terminal.progress_bar("Backtest", given.hours * len(policies)) as progress,
    ):
        ended = {run.policy: run for _, run in run_all(pool, scenarios[::-1], progress, trace=bool(report))}
    runs = [ended[name] for name in policies]

    if given.as_json:
        print(json.dumps({"runs": [run.as_json() for run in runs]}))
    else:
        print(tables.heading(runs), tables.comparison(runs).as_text(), sep="\n\n")
    if report:
        terminal.write_page(report, backtest_page(runs))


def parse_policies(text: str) -> list[str]:
    names = {name.strip() for name in text.split(",")}
    if not names <= {*POLICIES, "all"}:
        raise InputError(f"--policy {text}: choose from {', '.join(POLICIES)}, parted by commas, or all")
    return [name for name in POLICIES if name in names or "all" in names]
