"""`truesoc check`: validate the config and read the device, without a single write."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

from controller.cli.options import ConfigFile, Preset, Sets, build_config
from controller.config import Config
from controller.config.reserves import Product
from controller.errors import RunError

if TYPE_CHECKING:
    from drivers.device import ProfileDriver
    from drivers.diagnosis import Finding
    from drivers.link import Sample
    from drivers.profiles.decoding import Decoder, Value

Samples = Mapping[str, "Sample"]


def check(file: ConfigFile = None, preset: Preset = None, sets: Sets = None) -> None:
    """Validate the config, read the device and flag what looks wrong. Writes nothing."""
    import asyncio

    from controller.daemon.device import cautions, open_device
    from drivers.diagnosis import Finding
    from drivers.profiles.decoding import AFRR_POINTS

    driver, config = open_device(build_config(file, preset, sets))
    # A tick gives up early and tries again. Here one try may take as long as a first connection.
    tick_timeout_s = driver.timeout_seconds
    driver.timeout_seconds += 3 * config.device.connect_seconds + 2
    samples, unit_samples, fields, read_seconds = asyncio.run(_sample(driver))
    findings = list(_findings(config, driver, samples, fields))
    if config.market.afrr.enabled:
        findings += _afrr_findings(
            driver, unit_samples if driver.telecontrol else samples, fields["afrr_setpoint_mw"]
        )
    if read_seconds > tick_timeout_s / 2:
        text = f"a reading takes {read_seconds:.2f} s, and a write longer; raise device.timeout_seconds"
        findings.append(Finding("timing", text, is_problem=False))

    print(f"Profile {driver.capabilities.profile}: {driver.profile.title}")
    for link in driver.links.all:
        print(f"Device {link.url}" + (f": {link.identity}" if link.identity else ""))
    if unit := driver.telecontrol:
        _print_points(
            driver.decoder, samples, [name for name in driver.profile.points if name not in AFRR_POINTS]
        )
        print(f"\nTelecontrol unit {unit.link.url}")
        if unit_samples:
            _print_points(unit.decoder, unit_samples, sorted(unit.names, reverse=True))
    else:
        _print_points(driver.decoder, samples, driver.profile.points)
    _print_table([("Reading", "Value"), *((name, _show(value, name)) for name, value in fields.items())])
    print()
    if config.market.fcr.enabled and not driver.capabilities.fcr_problem(config.control.fcr or "device"):
        print(f"The {config.control.fcr} adds the FCR droop.")
    for warning in cautions(config, driver.capabilities):
        print(f"warning: {warning}")
    for finding in findings:
        print(f"{'PROBLEM' if finding.is_problem else 'warning'} ({finding.topic}): {finding.text}")
    if problems := sum(finding.is_problem for finding in findings):
        raise RunError(f"the check found {problems} problem{'s' * (problems > 1)}; nothing was written")
    print("The config is valid and the device answers. Nothing was written.")


async def _sample(driver: "ProfileDriver") -> tuple[Samples, Samples, dict[str, "Value"], float]:
    """Every point of the battery and of a telecontrol unit, every field, and how long one reading takes."""
    import time

    from drivers import DeviceError
    from drivers.diagnosis import sample_all

    try:
        samples = await sample_all(driver)
        unit_samples = await driver.telecontrol.poll(driver.timeout_seconds) if driver.telecontrol else {}
        fields = driver.fields(samples)
        await driver.sample(driver.reads)  # An unreadable point may have cost the connection.
        started = time.monotonic()
        await driver.sample(driver.reads)
        return samples, unit_samples, fields, time.monotonic() - started
    except DeviceError as error:
        mend = "; check device.url and that the device is on (`truesoc emulate` starts an emulated one)"
        raise RunError(f"{error}{'' if '; ' in str(error) else mend}") from None
    finally:
        await driver.close()


def _findings(
    config: Config, driver: "ProfileDriver", samples: Samples, fields: Mapping[str, "Value"]
) -> Iterator["Finding"]:
    from controller.daemon.device import misfits
    from drivers.diagnosis import Finding, Site, diagnose, rehearse

    battery, fcr, can = config.battery, config.market.fcr, driver.capabilities
    yield from diagnose(driver.profile, samples, Site(battery.power_mw, battery.energy_mwh, fcr.droop))
    device_droop = config.control.fcr == "device"
    yield from rehearse(driver, samples, _fcr_sizes_mw(config), device_droop)
    yield from (Finding(*misfit) for misfit in misfits(config, can))
    if fcr.enabled and not device_droop and can.frequency and fields["frequency_hz"].number is None:
        yield Finding(
            "mode", 'control.fcr = "controller" needs the grid frequency, and the device shows none'
        )
    if fcr.enabled and (text := _too_small(config)):
        yield Finding("size", text, is_problem=False)


def _afrr_findings(driver: "ProfileDriver", samples: Samples, setpoint: "Value") -> Iterator["Finding"]:
    """`samples` are those of the device that shows the setpoint."""
    from drivers.diagnosis import Finding
    from drivers.telecontrol import NO_SETPOINT

    decoder = (driver.telecontrol or driver).decoder
    if setpoint.number is None:
        if driver.capabilities.afrr_setpoint:
            yield Finding("aFRR", f"the setpoint is unknown: {setpoint.problem or NO_SETPOINT}")
    elif decoder.profile.modbus and decoder.value("afrr_heartbeat", samples).number is None:
        text = "the setpoint has no heartbeat, so one that is frozen would be followed for ever; add afrr_heartbeat"
        yield Finding("aFRR", text, is_problem=False)


def _fcr_sizes_mw(config: Config) -> list[float]:
    """The bids that the site could make, thinned out where there are very many."""
    from controller.config.site import Site

    reserve = Site.of(config).reserves[Product.FCR]
    if not reserve.enabled:
        return []
    step_mw = reserve.step_mw or reserve.max_mw / 10
    lots = range(
        max(1, math.ceil(reserve.min_mw / step_mw - 1e-9)), math.floor(reserve.max_mw / step_mw + 1e-9) + 1
    )
    return [lot * step_mw for lot in lots[:: -1 - len(lots) // 100]] or [reserve.max_mw]


def _too_small(config: Config) -> str | None:
    battery, largest_mw = config.battery, max(_fcr_sizes_mw(config))
    usable_mwh = battery.energy_mwh * (battery.soc_max - battery.soc_min)
    per_mw = config.market.fcr.prequalification_mwh_per_mw
    if usable_mwh >= per_mw * largest_mw:
        return None
    return (
        f"the battery may be too small to prequalify {largest_mw:g} MW of FCR: that takes {per_mw * largest_mw:.3g} "
        f"usable MWh ({per_mw:g} per MW, which is unconfirmed), and it has {usable_mwh:.3g}; ask the TSO, and set "
        f"market.fcr.prequalified_mw to what is approved, probably {usable_mwh / per_mw:.3g} at most"
    )


def _print_points(decoder: "Decoder", samples: Samples, names: Iterable[str]) -> None:
    rows = [("Point", "Where", "Registers", "Raw", "Decoded")]
    for name in names:
        if sample := samples.get(name):
            words = " ".join(f"{word:04X}" for word in sample.words)
            raw = "" if sample.raw is None else f"{sample.raw:.12g}"
            rows.append((name, sample.where, words, raw, _show(decoder.value(name, samples))))
        else:
            rows.append((name, "", "", "", "not on this device"))
    _print_table(rows)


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
