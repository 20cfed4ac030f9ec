"""`truesoc plan`."""

import json
import math
import time
from itertools import groupby
from typing import TYPE_CHECKING, Annotated

import typer

from controller.cli import options
from controller.config import Config
from controller.errors import InputError, RunError
from controller.times import HOUR_S, iso

if TYPE_CHECKING:
    from controller.core.core import Core
    from controller.planning.problem import Plan


def plan(
    soc: Annotated[float, typer.Option(metavar="X", help="The reported SOC, from 0 to 1.")] = 0.5,
    start: options.Start = None,
    config_file: options.ConfigFile = None,
    preset: options.Preset = None,
    sets: options.Sets = None,
    seed: options.Seed = None,
    prices: options.PriceFile = None,
    fcr_prices: options.FcrPriceFile = None,
    as_json: options.Json = False,
) -> None:
    """Print one plan for a battery that has sold nothing yet. Touches no device."""
    from controller.planning.listing import plan_as_json

    if not 0 <= soc <= 1:
        mend = f"; for {soc:g} % write {soc / 100:g}" if 1 < soc <= 100 else ""
        raise InputError(f"--soc must be from 0 to 1, not {soc:g}{mend}")
    config = options.build_config(
        config_file,
        preset,
        sets,
        seed=seed,
        prices=prices,
        fcr_prices=fcr_prices,
        defaults=options.OFFLINE_DEFAULTS,
    )
    core, planned = _solve(config, start, soc)
    if as_json:
        heading = {"policy": config.margin.policy, "synthetic_prices": core.prices.prices.synthetic}
        print(json.dumps(heading | {"plan": plan_as_json(core.site, planned)}))
    else:
        _print_table(core, planned)


def _solve(config: Config, start: str | None, soc: float) -> "tuple[Core, Plan]":
    from controller.backtest.scenario import Scenario
    from controller.core.core import Core
    from controller.core.solver import build_planner
    from controller.planning.problem import PlanError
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
    """Steps in a row that do the same share a line."""
    from rich import box
    from rich.console import Console
    from rich.table import Table

    config, synthetic = core.config, core.prices.prices.synthetic
    table = Table(
        title=f"{config.planner.horizon_hours} h plan: policy {config.margin.policy}, preset {config.preset}"
        + (", SYNTHETIC prices" if synthetic else ""),
        caption="Positive power is discharge. Prices are expected ones, as means over the line.",
        box=box.SIMPLE_HEAD,
    )
    table.add_column("From (UTC)")
    for heading in ("Hours", "EUR/MWh", "Power\nMW", "FCR\nMW", "SOC at\nend", "Margin"):
        table.add_column(heading, justify="right")
    table.add_column("Visit")

    def doing(step: int) -> tuple[float, float, int]:
        return (
            round(planned.power_mw[step], 1) + 0.0,
            round(planned.fcr_mw[step], 1),
            int(planned.visits[step]),
        )

    for (power_mw, fcr_mw, visit), group in groupby(range(len(planned.power_mw)), doing):
        steps = list(group)
        table.add_row(
            iso(planned.start_s + steps[0] * planned.step_s)[:16].replace("T", " "),
            f"{len(steps) * planned.step_s / HOUR_S:g}",
            f"{math.fsum(planned.price_eur_mwh[steps]) / len(steps):.0f}",
            f"{power_mw:.1f}",
            f"{fcr_mw:.1f}",
            f"{planned.soc[steps[-1] + 1]:.0%}",
            f"{planned.margin[steps[-1]]:.1%}",
            ("", "high", "low")[visit],
        )
    Console().print(table)
