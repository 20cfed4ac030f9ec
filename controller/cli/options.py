"""The options that several commands share, and the config that they add up to."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from controller.config import Config, load_config
from controller.config.load import parse_assignment

ConfigFile = Annotated[Path | None, typer.Option("--config", "-c", metavar="FILE", help="A TOML config.")]
Preset = Annotated[str | None, typer.Option(metavar="de|paper", help="Market rules and defaults.")]
Sets = Annotated[list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override a config key.")]
Seed = Annotated[int | None, typer.Option(metavar="N", help="Seed of the emulator and synthetic prices.")]
PriceFile = Annotated[Path | None, typer.Option("--prices", metavar="FILE", help="Day-ahead prices.")]
FcrPriceFile = Annotated[Path | None, typer.Option("--fcr-prices", metavar="FILE", help="FCR prices.")]
AfrrPriceFile = Annotated[
    Path | None, typer.Option("--afrr-prices", metavar="FILE", help="aFRR capacity prices.")
]
FrequencyFile = Annotated[Path | None, typer.Option("--frequency", metavar="FILE", help="Grid frequency.")]
Plant = Annotated[
    str | None,
    typer.Option(
        metavar="NAME|FILE.py:FACTORY",
        help="The emulated battery: healthy, worn, random and others, or your own.",
    ),
]
Start = Annotated[
    str | None, typer.Option(metavar="DATE", help="2024-06-01 or 2024-06-01T12:00, in market time.")
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]

OFFLINE_DEFAULTS: Mapping[str, Any] = {"prices.source": "synthetic", "market.awards": "accept"}
"""Commands that touch no battery work without a config."""


def build_config(
    file: Path | None,
    preset: str | None = None,
    sets: list[str] | None = None,
    *,
    seed: int | None = None,
    prices: Path | None = None,
    fcr_prices: Path | None = None,
    afrr_prices: Path | None = None,
    frequency: Path | None = None,
    flags: Mapping[str, Any] | None = None,
    defaults: Mapping[str, Any] | None = None,
) -> Config:
    """`flags` are a command's own options as dotted keys; None means not given."""
    given = {
        "preset": preset,
        "seed": seed,
        "prices.source": prices and "file",
        "prices.file": prices,
        "prices.fcr_source": fcr_prices and "file",
        "prices.fcr_file": fcr_prices,
        "prices.afrr_source": afrr_prices and "file",
        "prices.afrr_file": afrr_prices,
        "emulator.frequency_file": frequency,
        **(flags or {}),
    }
    overrides = dict(map(parse_assignment, sets or []))
    overrides |= {key: value for key, value in given.items() if value is not None}
    return load_config(file, overrides, defaults=defaults)
