"""The tests of FCR: the frequency reading, the device's own droop, and the two-humped test run.

Nobody can set the grid's frequency, so the droop is tested with whatever deviation comes along.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from statistics import fmean

from controller.commission.bench import Bench, Unwritable
from controller.commission.power import arrive, direction, last_seconds, lasted_s
from controller.commission.results import Result, Sample, Verdict, judged, untested
from controller.commission.timing import Response
from controller.config.reserves import Product
from controller.config.thresholds import METER_GAIN, OVER_DELIVERY
from controller.times import HOUR_S
from drivers.droop import Droop

EVIDENCE_S = 5
COARSEST_HZ = 0.0101
WITHIN_SHARE = 0.95
QUIET = (
    "The frequency did not stay far enough from nominal. Try again, or raise --wait-minutes or --power-mw."
)


def judge_frequency(trace: Sequence[Sample]) -> Result:
    """For a controller that computes the droop."""
    shown = [sample.frequency_hz for sample in trace if sample.frequency_hz is not None]
    if len(shown) < WITHIN_SHARE * len(trace):
        return judged(
            "frequency", False, "The device does not show the frequency, which the controller needs."
        )
    step_hz = min((abs(b - a) for a, b in pairwise(shown) if a != b), default=None)
    if step_hz is None:
        return untested(
            "frequency", f"It read {shown[0]:g} Hz throughout, so it may be frozen or too coarse."
        )
    detail = f"Its smallest step was {step_hz * 1000:.2g} mHz, and FCR needs 10 mHz or less."
    return judged("frequency", step_hz <= COARSEST_HZ, detail)


async def own_droop(bench: Bench, power_mw: float, response: Response, patience_s: float) -> list[Result]:
    """`power_mw` is the test power, toward the middle of the battery."""
    fcr_mw = min(2 * abs(power_mw), *(bench.most_mw(sign) - abs(power_mw) for sign in (1, -1)))
    if fcr_mw < abs(power_mw) / 2 or min(bench.room(1), bench.room(-1)) <= 0:
        size = untested("droop_size", "The device's limits or its SOC leave no room for a reserve.")
    else:
        await arrive(bench, 0, from_mw=power_mw)
        try:
            size = await _size(bench, fcr_mw, response, patience_s)
        except Unwritable as error:
            size = judged("droop_size", False, f"The device does not take the droop: {error}")
    if size.verdict is Verdict.PASS:
        adds = await _adds(bench, fcr_mw, power_mw, response, patience_s)
    else:
        adds = untested("droop_adds", "It needs a droop of the right size.")
    verdicts = {size.verdict, adds.verdict}
    if verdicts == {Verdict.PASS} or Verdict.FAIL in verdicts:
        adds = replace(adds, settings={"control.fcr": "controller" if Verdict.FAIL in verdicts else "device"})
    return [size, adds]


async def _size(bench: Bench, fcr_mw: float, response: Response, patience_s: float) -> Result:
    """A verdict counts once it has stood for a while, since the frequency moves and the power lags behind."""
    window_s = max(response.settles_s, bench.site.reserves[Product.FCR].response_s) + EVIDENCE_S
    standing: tuple[float, Result] = 0.0, untested("droop_size", QUIET)

    def has_stood(samples: list[Sample]) -> bool:
        nonlocal standing
        result, now_s = (
            _compare(bench, fcr_mw, response, last_seconds(samples, window_s + 1)),
            samples[-1].at_s,
        )
        standing = standing[0] if result.verdict is standing[1].verdict else now_s, result
        return result.verdict is not Verdict.NOT_TESTABLE and now_s - standing[0] >= EVIDENCE_S

    if has_stood(await bench.hold(0, max(patience_s, 2 * window_s), has_stood, fcr_mw)):
        return standing[1]
    return untested("droop_size", QUIET)


def _compare(bench: Bench, fcr_mw: float, response: Response, samples: list[Sample]) -> Result:
    droop, allowed_s = bench.site.config.market.fcr.droop, bench.site.reserves[Product.FCR].response_s

    def was_called_for(seconds: float) -> bool:
        return lasted_s(samples) >= seconds and _stayed_out(droop, last_seconds(samples, seconds))

    if not was_called_for(response.settles_s + EVIDENCE_S):
        return untested("droop_size", QUIET)
    low_mw, high_mw = _called_mw(droop, fcr_mw, samples, response)
    got_mw = fmean(sample.power_mw for sample in last_seconds(samples, EVIDENCE_S))
    least_mw = abs(low_mw) * (1 - bench.site.config.control.delivery_tolerance) - bench.noise_mw / 2
    most_mw = abs(high_mw) * (1 + OVER_DELIVERY) + bench.noise_mw / 2
    fits = least_mw <= got_mw * (1 if high_mw > 0 else -1) <= most_mw
    # A pass needs a call at which half the droop would not fit, and a failure the whole time that FCR may take.
    if least_mw <= 0 or not (least_mw > abs(high_mw) / 2 if fits else was_called_for(allowed_s)):
        return untested("droop_size", QUIET)
    called = " to ".join(dict.fromkeys(f"{mw:.2g}" for mw in (low_mw, high_mw)))
    detail = f"For {fcr_mw:.3g} MW of FCR the frequency called for {called} MW, and the meter shows {got_mw:.2g} MW."
    return judged("droop_size", fits, detail)


async def _adds(
    bench: Bench, fcr_mw: float, power_mw: float, response: Response, patience_s: float
) -> Result:
    """Change the setpoint while the droop is at work. A return to the deadband would hide a droop that holds."""
    droop, window_s = bench.site.config.market.fcr.droop, response.settles_s + EVIDENCE_S
    give_up_s, old_mw, new_mw = bench.trace[-1].at_s + max(patience_s, 2 * window_s), 0.0, power_mw
    while (before := bench.trace[-1]).at_s < give_up_s:
        samples = await bench.hold(new_mw, window_s, fcr_mw=fcr_mw)
        if _stayed_out(droop, [before, *samples]):
            called_mw = fmean(_called_mw(droop, fcr_mw, samples, response))
            left_mw = fmean(sample.power_mw for sample in last_seconds(samples, EVIDENCE_S)) - called_mw
            detail = f"The setpoint went from {old_mw:.3g} to {new_mw:.3g} MW. Less the droop, {left_mw:.2f} MW flows."
            follows = abs(left_mw - new_mw) < abs(power_mw) / 2
            return judged("droop_adds", follows, detail + (not follows) * " The droop ignores new setpoints.")
        old_mw, new_mw = new_mw, old_mw
    return untested("droop_adds", QUIET)


def _stayed_out(droop: Droop, samples: list[Sample]) -> bool:
    """Whether the frequency kept to one side of the deadband."""
    below = [droop.nominal_hz - (sample.frequency_hz or droop.nominal_hz) for sample in samples]
    return max(min(below), -max(below)) > droop.deadband_hz


def _called_mw(droop: Droop, fcr_mw: float, samples: list[Sample], response: Response) -> tuple[float, float]:
    """The call behind the last readings, for a line from the deadband's edge and for one through nominal."""
    end_s = samples[-1].at_s - response.delay_s
    causes = last_seconds([sample for sample in samples if sample.at_s <= end_s], EVIDENCE_S)
    share = fmean(droop.share(sample.frequency_hz or droop.nominal_hz) for sample in causes)
    edge = droop.deadband_hz / droop.full_hz * (1 if share > 0 else -1)
    return fcr_mw * (share - edge) / (1 - abs(edge)), fcr_mw * share


async def two_humps(bench: Bench, sign: float, hump_s: float) -> Result:
    """Two full calls with a pause after each, sent as setpoints."""
    site, name = bench.site, f"fcr_test_{direction(sign)}"
    fcr = site.reserves[Product.FCR]
    power_mw = sign * fcr.max_mw
    needed = abs(site.battery.soc_change_at(power_mw, 2 * hump_s / HOUR_S))
    if needed > bench.room(sign):
        return untested(name, f"It needs {needed:.0%} of SOC, and {max(bench.room(sign), 0):.0%} are free.")
    await arrive(bench, 0, from_mw=power_mw / 10)
    short_mw = bench.tolerance_mw(power_mw, METER_GAIN)
    over_mw = bench.tolerance_mw(power_mw, OVER_DELIVERY)
    shares, means_mw = [], []
    for asked_mw in (power_mw, 0, power_mw, 0):
        due_s = bench.trace[-1].at_s + fcr.response_s
        samples = await bench.hold(asked_mw, hump_s)
        powers_mw = [sample.power_mw for sample in samples if sample.at_s >= due_s] or [samples[-1].power_mw]
        within = [
            -short_mw <= sign * (mw - asked_mw) <= (over_mw if asked_mw else short_mw) for mw in powers_mw
        ]
        shares.append(fmean(within) if within[0] else 0.0)
        means_mw.append(fmean(powers_mw))
    detail = f"Asked twice for {power_mw:g} MW, it gave {means_mw[0]:.3g} and {means_mw[2]:.3g} MW."
    if min(shares) < WITHIN_SHARE:
        return judged(name, False, f"{detail} It was not there within {fcr.response_s:g} s, or did not stay.")
    return judged(name, True, detail)
