"""At rest, and one step each way: the meter against the setpoint, and the SOC against the meter."""

from dataclasses import dataclass, replace
from itertools import pairwise
from statistics import fmean, median, pstdev

from controller.commission.bench import Bench, Unwritable
from controller.commission.results import Result, Sample, Verdict, judged, untested
from controller.config.battery import BatteryConfig
from controller.config.thresholds import METER_GAIN, METER_OFFSET
from controller.times import HOUR_S

REST_S, PROBE_S, DWELL_S, ARRIVAL_S = 5, 10, 20, 120
STALLED_S = 30
"""A device that has stood still for this long is on its way nowhere."""
RESOLUTION_SHARE = 0.002
STEADY_SHARE = 0.9
SOC_RATIOS = 0.7, 1.4
"""The SOC may move this much slower or faster than the meter explains: fade, and the losses at low load."""
COARSEST_SOC = 0.02


@dataclass(frozen=True, slots=True)
class Step:
    power_mw: float
    before: Sample
    """The last sample before the setpoint changed."""
    rising: list[Sample]
    steady: list[Sample]

    @property
    def direction(self) -> str:
        return direction(self.power_mw)

    @property
    def mean_mw(self) -> float:
        return fmean(sample.power_mw for sample in self.steady)


def direction(power_mw: float) -> str:
    return "discharge" if power_mw > 0 else "charge"


def last_seconds(samples: list[Sample], seconds: float) -> list[Sample]:
    return [sample for sample in samples if sample.at_s > samples[-1].at_s - seconds]


def lasted_s(samples: list[Sample]) -> float:
    return samples[-1].at_s - samples[0].at_s


async def rest(bench: Bench) -> Result:
    rated_mw = bench.site.battery.power_mw

    def is_quiet(samples: list[Sample]) -> bool:
        powers = [sample.power_mw for sample in last_seconds(samples, REST_S)]
        half = len(powers) // 2
        if lasted_s(samples) < REST_S or not half:
            return False
        drift_mw = abs(fmean(powers[:half]) - fmean(powers[half:]))
        return (
            max(map(abs, powers)) <= METER_OFFSET * rated_mw and drift_mw <= 2 * RESOLUTION_SHARE * rated_mw
        )

    try:
        samples = await bench.hold(0, STALLED_S, is_quiet)
    except Unwritable as error:
        return judged("rest", False, f"The device does not take a command: {error}")
    powers = [sample.power_mw for sample in last_seconds(samples, REST_S)]
    offset_mw = fmean(powers)
    if abs(offset_mw) > METER_OFFSET * rated_mw:
        return judged(
            "rest", False, f"{offset_mw:.3g} MW flows at a setpoint of zero. Is another controller on?"
        )
    bench.offset_mw, bench.noise_mw = offset_mw, 3 * pstdev(powers) + RESOLUTION_SHARE * rated_mw
    return judged("rest", True, f"The meter shows {round(offset_mw, 6) + 0:.3g} MW at a setpoint of zero.")


async def probe(bench: Bench, power_mw: float) -> None:
    """A tenth of the test power, so that a wrong scale stops the run while it is still harmless."""

    def has_answered(samples: list[Sample]) -> bool:
        return sum(abs(sample.power_mw) > abs(power_mw) / 20 for sample in samples) >= 4

    await bench.hold(power_mw / 10, PROBE_S, has_answered)


async def arrive(bench: Bench, power_mw: float, from_mw: float = 0.0) -> list[Sample]:
    """Hold a setpoint until the device is there, or has clearly stopped somewhere else."""
    near_mw = bench.tolerance_mw(power_mw or from_mw, METER_GAIN / 2)

    def has_arrived(samples: list[Sample]) -> bool:
        recent = [sample.power_mw for sample in last_seconds(samples, STALLED_S)]
        stalled = lasted_s(samples) >= STALLED_S and max(recent) - min(recent) <= 2 * near_mw
        return stalled or abs(samples[-1].power_mw - power_mw) <= near_mw

    return await bench.hold(power_mw, ARRIVAL_S, has_arrived)


async def step(bench: Bench, power_mw: float, patience_s: float) -> Step:
    """Go to a power, and stay until the SOC has told its direction and its scale."""
    before = replace(bench.trace[-1], power_mw=bench.trace[-1].power_mw - (bench.offset_mw or 0.0))
    rising = await arrive(bench, power_mw)

    def has_told(samples: list[Sample]) -> bool:
        if bench.room(power_mw) <= 0 or abs(samples[-1].soc - samples[0].soc) > 2 * COARSEST_SOC:
            return True
        return lasted_s(samples) >= DWELL_S and _soc_direction(samples) != 0 and len(_edges(samples)) >= 2

    return Step(power_mw, before, rising, await bench.hold(power_mw, max(patience_s, DWELL_S), has_told))


def judge_power(bench: Bench, step: Step) -> Result:
    name, mean_mw = f"{step.direction}_power", step.mean_mw
    asked_mw = fmean(sample.asked_mw or 0.0 for sample in step.steady)
    tolerance_mw = bench.tolerance_mw(step.power_mw, METER_GAIN)
    if abs(asked_mw - step.power_mw) > tolerance_mw:
        return untested(name, "The device's limit fell below the test power.")
    detail = f"Asked for {step.power_mw:.3g} MW, the meter shows {mean_mw:.3g} MW."
    typical_mw = median(sample.power_mw for sample in step.steady)
    steady = fmean(abs(sample.power_mw - typical_mw) <= 2 * tolerance_mw for sample in step.steady)
    if steady < STEADY_SHARE:
        return judged(name, False, f"{detail} The power does not stay there: the setpoint keeps lapsing.")
    if abs(mean_mw - step.power_mw) <= tolerance_mw:
        return judged(name, True, detail)
    if abs(mean_mw) <= bench.noise_mw:
        return judged(
            name, False, f"{detail} The device ignores the setpoint, or its scale is far too small."
        )
    if mean_mw * step.power_mw > 0:
        return judged(
            name, False, f"{detail} Check the scales of the setpoint and of power_w in the profile."
        )
    culprit = {1: "the setpoint", -1: "power_w", 0: "the setpoint or of power_w"}
    told = _soc_direction(step.steady) * (1 if step.power_mw > 0 else -1)
    return judged(name, False, f"{detail} Turn the sign of {culprit[told]} in the profile.")


def judge_soc(bench: Bench, step: Step) -> Result:
    name, battery, samples = f"{step.direction}_soc", bench.site.battery, step.steady
    expected, told = _explained(battery, samples), _soc_direction(samples)
    if abs(step.mean_mw) <= bench.noise_mw:
        return untested(name, "No power flowed.")
    if not told and abs(expected) > COARSEST_SOC:
        return judged(name, False, f"The SOC stood still, though the meter explains {expected:+.1%}.")
    if not told:
        return untested(
            name, "The SOC is too coarse to tell in this time. Raise --wait-minutes or --power-mw."
        )
    if told * expected < 0:
        detail = (
            f"The SOC {'rises' if told > 0 else 'falls'} while the meter shows a {direction(step.mean_mw)}."
        )
        both = step.mean_mw * step.power_mw > 0
        return judged(
            name, False, detail + both * " Turn the signs of both the setpoint and power_w in the profile."
        )
    # From one change of the register to another, its resolution drops out.
    edges = _edges(samples)
    span = samples[edges[0] : edges[-1] + 1]
    if lasted_s(span) < DWELL_S / 4:
        return untested(
            name, "The SOC moves the right way, but too little to tell its scale. Raise --wait-minutes."
        )
    ratio = (span[-1].soc - span[0].soc) / _explained(battery, span)
    detail = f"The SOC moves {ratio:.2f} times as fast as the meter and battery.energy_mwh explain."
    if SOC_RATIOS[0] <= ratio <= SOC_RATIOS[1]:
        return judged(name, True, detail)
    fitting = {"battery.energy_mwh": float(f"{battery.energy_mwh / ratio:.2g}")} if ratio > 0 else {}
    return Result(
        name, Verdict.FAIL, f"{detail} Check the capacity, and the scales in the profile.", {**fitting}
    )


def _edges(samples: list[Sample]) -> list[int]:
    return [index for index in range(1, len(samples)) if samples[index].soc != samples[index - 1].soc]


def _soc_direction(samples: list[Sample]) -> int:
    """1 if the SOC rose, -1 if it fell, and 0 if it stood still or only jittered."""
    net = samples[-1].soc - samples[0].soc
    against = (abs(b.soc - a.soc) for a, b in pairwise(samples) if (b.soc - a.soc) * net < 0)
    return 0 if abs(net) <= 5 * max(against, default=0) else 1 if net > 0 else -1


def _explained(battery: BatteryConfig, samples: list[Sample]) -> float:
    return sum(battery.soc_change_at(b.power_mw, (b.at_s - a.at_s) / HOUR_S) for a, b in pairwise(samples))
