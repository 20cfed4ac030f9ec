"""`truesoc plan`."""

import json
import time
from itertools import groupby
from typing import TYPE_CHECKING, Annotated

import typer

from controller.cli.offline import Setting, with_group
from controller.config import Config
from controller.errors import InputError, RunError
from controller.times import HOUR_S, iso

if TYPE_CHECKING:
    from controller.core.core import Core
    from controller.planning.plan import Plan


@with_group
def plan(
    given: Setting,
    soc: Annotated[float, typer.Option(metavar="X", help="The reported SOC, from 0 to 1.")] = 0.5,
) -> None:
    """Print one plan for a battery that has sold nothing yet. Touches no device."""

    if not 0 <= soc <= 1:
        mend = f"; for {soc:g} % write {soc / 100:g}" if 1 < soc <= 100 else ""
        raise InputError(f"--soc must be from 0 to 1, not {soc:g}{mend}")
    config = given.config()
    core, planned = _solve(config, given.start, soc)
    if given.as_json:
        heading = {"policy": config.margin.policy, "synthetic_prices": core.trading.prices.prices.synthetic}
        print(json.dumps(heading | {"plan": planned.as_json(core.site)}))
    else:
        _print_table(core, planned)


def _solve(config: Config, start: str | None, soc: float) -> "tuple[Core, Plan]":
    from controller.backtest.scenario import Scenario
    from controller.core.core import Core
    from controller.core.solver import build_planner
    from controller.planning.plan import PlanError
    from drivers import Reading

    if start is None and config.prices.source in ("energy-charts", "entsoe"):
        start = iso(time.time() // HOUR_S * HOUR_S)
    scenario = Scenario.of(config, start, hours=1)
    core, planner = Core(scenario.config, scenario.prices, scenario.start_s), build_planner(scenario.config)
    core.observe(scenario.start_s, Reading(soc=soc, power_mw=0.0))
    deadline = time.monotonic() + config.planner.deadline_seconds
    try:
        return core, planner.plan(core.problem(), lambda: deadline - time.monotonic())
    except PlanError as error:
        raise RunError(str(error)) from None


def _print_table(core: "Core", planned: "Plan") -> None:
    """Hours in a row that do the same share a line."""
    from rich import box
    from rich.console import Console
    from rich.table import Table

    from controller.availability.direction import SIDES
    from controller.config.reserves import Product

    config, synthetic = core.config, core.trading.prices.prices.synthetic
    table = Table(
        title=f"{config.planner.horizon_hours} h plan: policy {config.margin.policy}, preset {config.preset}"
        + (", SYNTHETIC prices" if synthetic else ""),
        caption="Positive power is discharge. Powers and expected prices are means over a line.",
        box=box.SIMPLE_HEAD,
        collapse_padding=True,
    )
    table.add_column("From (UTC)")
    reserves = [
        core.site.reserves[product].name.replace(" ", "\n") + "\nMW" for product in planned.reserves_mw
    ]
    for heading in ("Hours", "EUR/\nMWh", "Power\nMW", *reserves, "SOC at\nend", "Margin"):
        table.add_column(heading, justify="right")
    table.add_column("Visit")

    per_hour = HOUR_S // planned.step_s

    def hour(number: int) -> slice:
        return slice(number * per_hour, (number + 1) * per_hour)

    def doing(number: int) -> tuple[list[float], str]:
        visits = planned.visits[hour(number)]
        return (
            [
                round(mw[hour(number)].mean(), 1) + 0.0
                for mw in (planned.power_mw, *planned.reserves_mw.values())
            ],
            " ".join(name for side, name in SIDES.items() if side in visits),
        )

    for (powers_mw, visit), group in groupby(range(config.planner.horizon_hours), doing):
        hours = list(group)
        steps = slice(hour(hours[0]).start, hour(hours[-1]).stop)
        table.add_row(
            iso(planned.start_s + hours[0] * HOUR_S)[:16].replace("T", " "),
            str(len(hours)),
            f"{planned.prices[Product.DAY_AHEAD][steps].mean():.0f}",
            *(f"{power_mw:.1f}" for power_mw in powers_mw),
            f"{planned.soc[steps.stop]:.0%}",
            f"{planned.margins[:, steps.stop - 1].max():.1%}",
            visit,
        )
    Console().print(table)
