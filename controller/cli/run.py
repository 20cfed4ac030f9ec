"""`truesoc run`: the daemon."""

from controller.cli.options import (
    AfrrPriceFile,
    ConfigFile,
    FcrPriceFile,
    Preset,
    PriceFile,
    Seed,
    Sets,
    build_config,
)
from controller.errors import InputError


def run(
    file: ConfigFile = None,
    preset: Preset = None,
    sets: Sets = None,
    seed: Seed = None,
    prices: PriceFile = None,
    fcr_prices: FcrPriceFile = None,
    afrr_prices: AfrrPriceFile = None,
) -> None:
    """Control the battery, until SIGTERM or Ctrl-C."""
    import asyncio

    config = build_config(
        file, preset, sets, seed=seed, prices=prices, fcr_prices=fcr_prices, afrr_prices=afrr_prices
    )
    if file is None and "device" not in config.model_fields_set:
        raise InputError("give the site's config with -c FILE; `truesoc init` writes one")

    from controller.daemon.logs import logging_to_stderr
    from controller.daemon.realtime import serve

    with logging_to_stderr(config.log):
        asyncio.run(serve(config))
