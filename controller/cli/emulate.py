"""`truesoc emulate`: an emulated battery on real sockets, in real time."""

import math
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from controller.cli.options import (
    OFFLINE_DEFAULTS,
    ConfigFile,
    FrequencyFile,
    Plant,
    Preset,
    Seed,
    Sets,
    Start,
    build_config,
)
from controller.errors import InputError
from drivers.errors import SetupError
from drivers.settings import DeviceSettings

if TYPE_CHECKING:
    from sim.devices.opcua_server import ServerSecurity
    from sim.emulator import Emulator

MODBUS_PORT, OPCUA_PORT, METRICS_PORT = 5020, 4840, 9311
SYNC_S = 0.25


def _port(what: str) -> object:
    return typer.Option(metavar="PORT", min=0, max=65535, help=f"Serve {what} here; 0 picks a free port.")


def emulate(
    modbus: Annotated[int | None, _port("Modbus TCP")] = None,
    opcua: Annotated[int | None, _port("OPC UA")] = None,
    metrics: Annotated[int | None, _port("the true SOC, at /metrics,")] = None,
    profile: Annotated[str | None, typer.Option(metavar="NAME", help="A profile's name or path.")] = None,
    host: Annotated[str, typer.Option(metavar="ADDRESS", help="Listen on this address.")] = "127.0.0.1",
    faults: Annotated[Path | None, typer.Option(metavar="FILE", help="A scenario of faults.")] = None,
    certificate: Annotated[
        Path | None, typer.Option(metavar="FILE", help="OPC UA: demand security, with this certificate.")
    ] = None,
    private_key: Annotated[Path | None, typer.Option(metavar="FILE", help="The certificate's key.")] = None,
    plant: Plant = None,
    file: ConfigFile = None,
    preset: Preset = None,
    sets: Sets = None,
    seed: Seed = None,
    frequency: FrequencyFile = None,
    start: Start = None,
) -> None:
    """Run an emulated battery. With no port given: Modbus on 5020 and metrics on 9311."""
    import asyncio
    import time

    from controller.backtest.plant import build_plant, choose_model
    from controller.market.calendar import Calendar
    from drivers.profiles.schema import load_profile
    from sim.emulator import Emulator
    from sim.faults import load_scenario
    from sim.frequency import RecordedFrequency

    config = build_config(file, preset, sets, seed=seed, frequency=frequency, defaults=OFFLINE_DEFAULTS)
    profile, model = profile or config.device.profile, choose_model(plant)
    try:
        site = build_plant(
            config, Calendar(config.market).parse(start) if start else time.time(), model=model
        )
    except InputError as error:
        if start or "choose a start" not in str(error):
            raise
        raise InputError(f"{error}; --start DATE replays it from there") from None
    end_s = site.frequency.end_s if isinstance(site.frequency, RecordedFrequency) else math.inf
    # A step of the system's clock must not move energy.
    offset_s = site.now_s - time.monotonic()
    try:
        if modbus is None and opcua is None:
            metrics = METRICS_PORT if metrics is None else metrics
            if profile and load_profile(profile).opcua:
                opcua = OPCUA_PORT
            else:
                modbus = MODBUS_PORT
        if (certificate or private_key) and opcua is None:
            raise InputError("--certificate and --private-key are for OPC UA; add --opcua PORT")
        emulator = Emulator(
            site,
            lambda: min(end_s, offset_s + time.monotonic()),
            profile=profile,
            host=host,
            modbus_port=modbus,
            opcua_port=opcua,
            metrics_port=metrics,
            faults=load_scenario(faults) if faults else (),
            opcua_security=_security(certificate, private_key, config.device),
        )
        asyncio.run(_serve(emulator, end_s, secure=certificate is not None))
    except SetupError as error:
        raise InputError(str(error)) from None


def _security(certificate: Path | None, key: Path | None, device: DeviceSettings) -> "ServerSecurity | None":
    """The emulator trusts the client and the login that the config names."""
    if certificate is None and key is None:
        return None
    if certificate is None or key is None:
        raise InputError("give both --certificate and --private-key; `truesoc certificate` makes them")

    from drivers.opcua.certificates import load_certificate, load_identity, load_login
    from sim.devices.opcua_server import ServerSecurity

    return ServerSecurity(
        load_identity(certificate, key),
        load_certificate(device.certificate, "the client certificate") if device.certificate else None,
        load_login(device.credentials_file) if device.credentials_file else None,
    )


async def _serve(emulator: "Emulator", end_s: float, secure: bool) -> None:
    import asyncio
    import contextlib
    import signal

    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)

    def log_faults() -> None:
        _log("Faults: " + (", ".join(fault.kind for fault in emulator.inverter.faults) or "none"))

    emulator.inverter.on_fault_change.append(log_faults)
    emulator.plant.defer_failure()
    async with emulator:
        _announce(emulator, secure)
        while not stop.is_set() and emulator.plant.now_s < end_s:
            emulator.sync()
            emulator.plant.raise_failure()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(stop.wait(), SYNC_S)
    _log("Stopped." if stop.is_set() else "Stopped at the end of the frequency recording.")


def _announce(emulator: "Emulator", secure: bool) -> None:
    spec = emulator.plant.spec
    if emulator.modbus_port is not None:
        print(f"Modbus   {emulator.url('modbus')}  profile {emulator.profiles['modbus']}")
    if emulator.opcua_port is not None:
        security = "sign-and-encrypt" if secure else "none"
        print(f"OPC UA   {emulator.url('opcua')}  profile {emulator.profiles['opcua']}, security {security}")
    if emulator.metrics_port is not None:
        print(f"Metrics  {emulator.url('metrics')}")
    sys.stdout.flush()
    rating = f"{spec.power_mw:g} MW / {spec.energy_mwh:g} MWh"
    _log(f"Emulating {rating} at {emulator.plant.true_soc:.0%} SOC. Ctrl-C stops it.")


def _log(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
