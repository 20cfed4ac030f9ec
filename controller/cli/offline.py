"""The options of the commands that run without a battery, as groups that each command takes whole."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import TYPE_CHECKING, Annotated, Any

import typer

from controller.cli import options
from controller.config import Config
from controller.errors import InputError

if TYPE_CHECKING:
    from controller.backtest.scenario import Scenario

MOST_JOBS = 1024


@dataclass(frozen=True)
class Setting:
    """A site, its prices and a start."""

    start: options.Start = None
    config_file: options.ConfigFile = None
    preset: options.Preset = None
    sets: options.Sets = None
    seed: options.Seed = None
    prices: options.PriceFile = None
    fcr_prices: options.FcrPriceFile = None
    afrr_prices: options.AfrrPriceFile = None
    as_json: options.Json = False

    def config(self) -> Config:
        return self._config()

    def _config(self, **more: Any) -> Config:
        files = {"prices": self.prices, "fcr_prices": self.fcr_prices, "afrr_prices": self.afrr_prices}
        given = {"seed": self.seed, "defaults": options.OFFLINE_DEFAULTS, **files, **more}
        return options.build_config(self.config_file, self.preset, self.sets, **given)


@dataclass(frozen=True)
class Runs(Setting):
    """The same, with an emulated battery and a time to run it for."""

    hours: Annotated[int, typer.Option(metavar="N", help="Hours to simulate.")] = 720
    plant: options.Plant = None
    frequency: options.FrequencyFile = None
    exact: Annotated[bool, typer.Option("--exact", help="Solve the plain MILP at every step. Slow.")] = False
    jobs: Annotated[
        int | None, typer.Option(metavar="N", help="Worker processes. Default: one per core.")
    ] = None

    def config(self) -> Config:
        if self.jobs is not None and not 1 <= self.jobs <= MOST_JOBS:
            raise InputError(f"--jobs must be from 1 to {MOST_JOBS}, not {self.jobs}")
        return self._config(frequency=self.frequency, flags={"planner.exact": self.exact or None})

    def scenario(self, config: Config) -> "Scenario":
        """Refuses a broken plug-in, and a period that the files do not cover, before any worker starts."""
        from controller.backtest.scenario import Scenario

        scenario = Scenario.of(config, self.start, self.hours, self.plant)
        scenario.build_plant()
        return scenario


def with_group(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer the fields of the command's first parameter as options, after the command's own."""
    first, *own = inspect.signature(command).parameters.values()
    shared = inspect.signature(first.annotation).parameters

    @wraps(command)
    def with_options(**given: Any) -> None:
        command(first.annotation(**{name: given.pop(name) for name in shared}), **given)

    parameters = [*own, *shared.values()]
    vars(with_options)["__signature__"] = inspect.Signature(parameters)
    with_options.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return with_options
