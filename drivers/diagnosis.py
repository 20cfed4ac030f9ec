"""Read every point once, and say what looks wrong. Nothing here writes."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from drivers.contract import Command, DeviceError
from drivers.device import OLDER_MODELS, ProfileDriver
from drivers.droop import Droop
from drivers.link import Sample
from drivers.profiles.decoding import Decoder, Value, is_implemented
from drivers.profiles.encoding import USE_CONTROLLER
from drivers.profiles.schema import QUANTITIES, Profile

_EXTRAS = ("cell_max_v", "cell_min_v", "soh", "rated_mw")
"""The controller works without these."""


@dataclass(frozen=True, slots=True)
class Site:
    """What the config says about the battery."""

    rated_mw: float
    energy_mwh: float
    droop: Droop


@dataclass(frozen=True, slots=True)
class Finding:
    topic: str
    text: str
    is_problem: bool = True
    """If not, it is only worth a look."""


async def sample_all(driver: ProfileDriver) -> dict[str, Sample]:
    """Raises DeviceError if no Reading can be had. Other points may be write-only, so they may fail."""
    samples = await driver.sample(driver.decoder.needs)
    rest = frozenset(driver.profile.points) - driver.decoder.needs
    try:
        return await driver.sample(rest) | samples
    except DeviceError:
        for name in sorted(rest):
            try:
                samples |= await driver.sample(frozenset([name]))
            except DeviceError as error:
                samples[name] = Sample(None, "", f"unreadable: {error}")
    return samples


def diagnose(profile: Profile, samples: Mapping[str, Sample], site: Site) -> list[Finding]:
    findings = list(_implausible(profile, samples, site))
    if profile.modbus and findings:
        swapped = {name: _swap(profile, name, sample) for name, sample in samples.items()}
        remaining = list(_implausible(profile, swapped, site))
        if _problems(remaining) < _problems(findings):
            other = "low-first" if profile.modbus.word_order == "high-first" else "high-first"
            text = (
                f'the values make more sense with their registers swapped; try device.word_order = "{other}"'
            )
            findings.insert(0, Finding("word order", text))
    return [*findings, *_modes(profile, samples, site)]


def rehearse(
    driver: ProfileDriver, samples: Mapping[str, Sample], fcr_sizes_mw: Sequence[float], device_droop: bool
) -> Iterator[Finding]:
    """Whether the device has all that commands need, with each of these reserves."""
    profile, control = driver.profile, driver.profile.control
    for fcr_mw in (0.0, *fcr_sizes_mw):
        try:
            driver.rehearse(Command(power_mw=0, fcr_mw=fcr_mw, device_droop=device_droop), samples)
        except DeviceError as error:
            yield Finding("control", str(error))
            break
    if control.droop_model and fcr_sizes_mw:
        yield from _model_711(driver, samples, device_droop)
    read_back = {step.point for step in control.steps if step.verb != "write"}
    for name in sorted({step.point for step in control.steps} & samples.keys()):
        if why := samples[name].problem:
            # A Modbus register may be write-only, so that one cannot be read proves nothing.
            yield Finding("control", f"{name}: {why}", profile.modbus is None or name in read_back)
        elif name in read_back and not (
            profile.points[name].optional or is_implemented(profile, name, samples)
        ):
            yield Finding(
                "control", f"the device does not implement {name}; truesoc sends no power without it"
            )


def _model_711(driver: ProfileDriver, samples: Mapping[str, Sample], device_droop: bool) -> Iterator[Finding]:
    enabled, over_hz, under_hz, *timer = (
        driver.decoder.value(name, samples).number
        for name in (
            "droop_enable",
            "active_deadband_over",
            "active_deadband_under",
            "droop_revert_time",
            "droop_revert_set",
        )
    )
    if enabled is None:
        return
    if device_droop and None in timer:
        yield Finding(
            "control", f"model 711 has no reversion timer, so its FCR would never end; {USE_CONTROLLER}"
        )
    deadband_hz = min(over_hz or 0, under_hz or 0)
    if enabled and device_droop:
        yield Finding(
            "mode", "the device's present droop is replaced while it holds FCR; ask the grid operator", False
        )
    elif enabled and deadband_hz < driver.decoder.droop.full_hz:
        text = f"the device's own droop is on from {deadband_hz * 1000:g} mHz, and beyond that it may ignore setpoints"
        yield Finding("mode", f"{text}; truesoc leaves a grid code's droop alone", False)


def _implausible(profile: Profile, samples: Mapping[str, Sample], site: Site) -> Iterator[Finding]:
    decoder = Decoder(profile, site.rated_mw, site.droop)
    fields = decoder.fields(samples)
    for field, value in fields.items():
        if value.problem and field != "afrr_setpoint_mw":
            number = decoder.value(QUANTITIES[field][0], samples).number if field in QUANTITIES else None
            yield replace(_unusable(field, value, number, site), is_problem=field not in _EXTRAS)
    if "power_w" not in samples and "power_w" in profile.points and profile.points["power_w"].model == 701:
        yield Finding("mode", OLDER_MODELS)
    soc = fields["soc"].number
    if soc and soc <= 0.01:
        yield Finding(
            "scale", f"soc is {soc:.2%}; unless the battery is empty, its scale is too small", False
        )
    yield from _limits(fields, site)

    rated_w, rated_wh = (decoder.value(name, samples).number for name in ("rated_power_w", "rated_energy_wh"))
    if rated_w and not math.isclose(rated_w / 1e6, site.rated_mw, rel_tol=0.02):
        text = f"the device is rated {rated_w / 1e6:g} MW, but battery.power_mw is {site.rated_mw:g}"
        yield Finding("rating", text, not rated_w / 3e6 <= site.rated_mw <= rated_w / 1e6)
    if rated_wh and not 0.7 <= site.energy_mwh / (rated_wh / 1e6) <= 1.02:
        text = f"the device holds {rated_wh / 1e6:g} MWh, but battery.energy_mwh is {site.energy_mwh:g}"
        yield Finding("rating", text)


def _unusable(field: str, value: Value, number: float | None, site: Site) -> Finding:
    text = f"{field}: {value.problem}"
    if number is None:
        return Finding("value", text)
    if field == "soc" and number > 1:
        return Finding(
            "scale", f"{text}; its scale may be {10 ** math.ceil(math.log10(number))} times too large"
        )
    if field == "frequency_hz" and number > 0:
        factor = 10.0 ** round(math.log10(number / site.droop.nominal_hz))
        if factor != 1 and math.isclose(number / factor, site.droop.nominal_hz, rel_tol=0.02):
            return Finding("scale", f"{text}; it is off by a factor of {factor:g}")
    if field == "power_mw":
        return Finding("scale", f"{text} W; check its scale, its type and battery.power_mw")
    return Finding("value", text)


def _limits(fields: Mapping[str, Value], site: Site) -> Iterator[Finding]:
    """At any SOC, one of the two limits should be near the rating."""
    limits = [fields[name].number for name in ("charge_limit_mw", "discharge_limit_mw")]
    largest = max((limit for limit in limits if limit is not None), default=None)
    if largest is None:
        return
    text = f"the BMS allows up to {largest:g} MW, and battery.power_mw is {site.rated_mw:g}"
    if not 0.2 < largest / site.rated_mw < 5:
        yield Finding("scale", f"{text}; check the limits' scale and the rating")
    elif largest < 0.95 * site.rated_mw:
        yield Finding("rating", f"{text}; it is derated, or the rating is too high", False)


def _modes(profile: Profile, samples: Mapping[str, Sample], site: Site) -> Iterator[Finding]:
    decoder = Decoder(profile, site.rated_mw, site.droop)
    fields = decoder.fields(samples)
    if fields["remote"].number == 0:
        yield Finding(
            "mode", "the device is under local control and will ignore commands; switch it to remote"
        )
    if fields["ready"].number == 0:
        yield Finding("mode", "the device is stopped or faulted; clear its alarms and start it")
    for advice in profile.advice:
        number = decoder.value(advice.unless.point, samples).number
        if number is not None and not advice.unless.holds(number):
            yield Finding("mode", advice.text, is_problem=False)


def _swap(profile: Profile, name: str, sample: Sample) -> Sample:
    point = profile.points[name]
    if len(sample.words) < 2 or point.word_order or profile.modbus is None:
        return sample
    return replace(sample, raw=point.unpack(sample.words[::-1], profile.modbus.word_order))


def _problems(findings: list[Finding]) -> int:
    return sum(finding.is_problem for finding in findings)
