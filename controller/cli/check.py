"""`truesoc check`: validate the config and read the device, without a single write."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

from controller.cli.options import ConfigFile, Preset, Sets, build_config
from controller.config import Config
from controller.errors import InputError, RunError

if TYPE_CHECKING:
    from drivers.device import ProfileDriver
    from drivers.diagnosis import Finding
    from drivers.link import Sample
    from drivers.profiles.decoding import Value


def check(file: ConfigFile = None, preset: Preset = None, sets: Sets = None) -> None:
    """Validate the config, read the device and flag what looks wrong. Writes nothing."""
    import asyncio

    from drivers.factory import SetupError, open_driver

    config = build_config(file, preset, sets)
    # A tick gives up early and tries again. Here there is one try, so it may take as long as connecting does.
    patient = {"timeout_seconds": config.device.connect_seconds + config.device.timeout_seconds + 2}
    try:
        driver = open_driver(
            config.device.model_copy(update=patient),
            rated_mw=config.battery.power_mw,
            droop=config.market.fcr.droop,
        )
    except SetupError as error:
        raise InputError(str(error)) from None
    samples, read_seconds = asyncio.run(_sample(driver))
    findings = list(_findings(config, driver, samples, read_seconds))

    print(f"Profile {driver.capabilities.profile}: {driver.profile.title}")
    for link in driver.links.all:
        print(f"Device {link.url}" + (f": {link.identity}" if link.identity else ""))
    _print_table([("Point", "Where", "Registers", "Raw", "Decoded"), *_point_rows(driver, samples)])
    fields = driver.decoder.fields(samples)
    _print_table([("Reading", "Value"), *((name, _show(value, name)) for name, value in fields.items())])
    print()
    for warning in driver.capabilities.warnings:
        print(f"warning: {warning}")
    for finding in findings:
        print(f"{'PROBLEM' if finding.is_problem else 'warning'} ({finding.topic}): {finding.text}")
    if problems := sum(finding.is_problem for finding in findings):
        raise RunError(f"the check found {problems} problem{'s' * (problems > 1)}; nothing was written")
    print("The config is valid and the device answers. Nothing was written.")


async def _sample(driver: "ProfileDriver") -> tuple[dict[str, "Sample"], float]:
    """Every point, and how long one reading takes."""
    import time

    from drivers import DeviceError
    from drivers.diagnosis import sample_all

    try:
        samples = await sample_all(driver)
        await driver.read()  # An unreadable point may have cost the connection.
        started = time.monotonic()
        await driver.read()
        return samples, time.monotonic() - started
    except DeviceError as error:
        mend = "; check device.url and that the device is on (`truesoc emulate` starts an emulated one)"
        raise RunError(f"{error}{'' if '; ' in str(error) else mend}") from None
    finally:
        await driver.close()


def _findings(
    config: Config, driver: "ProfileDriver", samples: Mapping[str, "Sample"], read_seconds: float
) -> Iterator["Finding"]:
    from drivers import Command
    from drivers.diagnosis import Finding, Site, diagnose, rehearse

    battery, fcr, can = config.battery, config.market.fcr, driver.capabilities
    yield from diagnose(driver.profile, samples, Site(battery.power_mw, battery.energy_mwh, fcr.droop))
    reserve_mw = battery.power_mw / 2 if fcr.enabled else 0.0
    command = Command(power_mw=0, fcr_mw=reserve_mw, device_droop=config.control.fcr == "device")
    yield from rehearse(driver, samples, command)
    if fcr.enabled and (problem := can.fcr_problem(config.control.fcr)):
        yield Finding("mode", problem)
    elif fcr.enabled and not command.device_droop and driver.decoder.reading(samples).frequency_hz is None:
        yield Finding(
            "mode", 'control.fcr = "controller" needs the grid frequency, and the device shows none'
        )
    if can.revert_seconds and can.revert_seconds < 2 * config.control.tick_seconds:
        yield Finding(
            "timing", f"the device reverts after {can.revert_seconds} s; lower control.tick_seconds"
        )
    if read_seconds > config.device.timeout_seconds / 2:
        text = f"a reading takes {read_seconds:.2f} s, and a write longer; raise device.timeout_seconds"
        yield Finding("timing", text, is_problem=False)


def _point_rows(driver: "ProfileDriver", samples: Mapping[str, "Sample"]) -> Iterator[tuple[str, ...]]:
    for name in driver.profile.points:
        if sample := samples.get(name):
            words = " ".join(f"{word:04X}" for word in sample.words)
            raw = "" if sample.raw is None else f"{sample.raw:.12g}"
            yield name, sample.where, words, raw, _show(driver.decoder.value(name, samples))
        else:
            yield name, "", "", "", "not on this device"


def _show(value: "Value", field: str = "") -> str:
    if value.number is None:
        return f"invalid: {value.problem}" if value.problem else "not on this device"
    if field in ("remote", "ready"):
        return "yes" if value.number else "no"
    return f"{value.number:.12g}"


def _print_table(rows: Sequence[tuple[str, ...]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    print()
    for row in rows:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())
