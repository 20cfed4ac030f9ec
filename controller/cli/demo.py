"""`truesoc demo`: the real daemon against the emulator, a few days in a minute."""

import json
import math
import os
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer

from controller.cli.options import (
    OFFLINE_DEFAULTS,
    AfrrPriceFile,
    ConfigFile,
    FcrPriceFile,
    FrequencyFile,
    Json,
    Plant,
    Preset,
    PriceFile,
    Seed,
    Sets,
    Start,
    build_config,
)
from controller.config import with_overrides
from controller.errors import InputError

if TYPE_CHECKING:
    from controller.backtest.result import Run
    from controller.backtest.scenario import Scenario

DEFAULT_PLANT = "worn"
PAPER_KEYS = {"bms", "sensors", "bias", "noise", "error_bound", "current_offset"}
"""Whoever sets one of these `[emulator]` keys means the paper's battery."""
HIDDEN_ERROR = 0.04
"""Under `de` the BMS starts out this wrong, so that a recalibration has something to reveal."""


class Protocol(StrEnum):
    MODBUS = "modbus"
    OPCUA = "opcua"


def demo(
    protocol: Annotated[
        Protocol, typer.Option(help="How the daemon reaches the emulator.")
    ] = Protocol.MODBUS,
    hours: Annotated[int, typer.Option(metavar="N", help="Simulated hours.")] = 72,
    speed: Annotated[
        float, typer.Option(metavar="X", help="Times real time; 0 is as fast as possible.")
    ] = 4500,
    plant: Plant = None,
    start: Start = None,
    file: ConfigFile = None,
    preset: Preset = None,
    sets: Sets = None,
    seed: Seed = None,
    prices: PriceFile = None,
    fcr_prices: FcrPriceFile = None,
    afrr_prices: AfrrPriceFile = None,
    frequency: FrequencyFile = None,
    as_json: Json = False,
) -> None:
    """Watch the daemon control an emulated battery. No real device or state folder is touched."""
    import asyncio
    import logging
    import tempfile

    from controller.backtest.scenario import Scenario

    if not (speed >= 0 and math.isfinite(speed)):
        raise InputError(f"--speed must be 0 or more, not {speed:g}")
    config = build_config(
        file,
        preset,
        sets,
        seed=seed,
        prices=prices,
        fcr_prices=fcr_prices,
        afrr_prices=afrr_prices,
        frequency=frequency,
        defaults=OFFLINE_DEFAULTS,
    )
    given_keys = config.emulator.model_fields_set
    if config.preset == "de" and "error" not in given_keys:
        config = with_overrides(config, {"emulator.error": HIDDEN_ERROR})
    if plant is None and config.preset == "de" and not PAPER_KEYS & given_keys:
        plant = DEFAULT_PLANT
    # The screen tells the story, so of the daemon's log only its errors are shown.
    logging.getLogger("controller.daemon").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory(prefix="truesoc-demo-", dir=_quick_folder()) as state_dir:
        scenario = Scenario.of(with_overrides(config, {"state_dir": state_dir}), start, hours, plant)
        run, writes, interrupted = asyncio.run(_play(scenario, protocol.value, speed))

    if as_json:
        print(
            json.dumps(
                {"runs": [run.as_json() | {"protocol": protocol.value, "device_writes": writes}]}, indent=2
            )
        )
    else:
        from controller.cli.demo_screen import summary

        print(summary(run, protocol.value, writes))
    if interrupted:
        raise typer.Exit(130)


def _quick_folder() -> str | None:
    """Every tick of the demo is stored, and waiting for a real disk would take most of its time."""
    return "/dev/shm" if "TMPDIR" not in os.environ and os.access("/dev/shm", os.W_OK) else None


async def _play(scenario: "Scenario", protocol: str, speed: float) -> tuple["Run", int, bool]:
    """The result, the number of writes, and whether a signal cut it short."""
    import asyncio
    import contextlib
    import signal

    from controller.cli.demo_screen import Screen
    from controller.cli.demo_site import open_site

    loop, stop = asyncio.get_running_loop(), asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stop.set)
    async with open_site(scenario, protocol) as site:
        began, now_s = loop.time(), scenario.start_s
        with Screen(scenario, site, protocol) as screen:
            while now_s < scenario.end_s and not stop.is_set():
                await site.tick(now_s)
                screen.update()
                now_s += int(scenario.config.control.tick_seconds)
                if speed:
                    with contextlib.suppress(TimeoutError):
                        await asyncio.wait_for(
                            stop.wait(), began + (now_s - scenario.start_s) / speed - loop.time()
                        )
        return await site.finish(now_s), site.emulator.writes, now_s < scenario.end_s
