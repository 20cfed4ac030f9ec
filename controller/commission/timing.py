"""How soon the device follows a setpoint, and whether it lets go of one."""

import math
from dataclasses import dataclass
from itertools import pairwise

from controller.commission.bench import PERIOD_S, Bench
from controller.commission.power import Step, arrive, last_seconds
from controller.commission.results import Result, Sample, Verdict, judged, untested
from controller.config.reserves import Product
from controller.times import HOUR_S
from drivers.profiles.capabilities import Capabilities

LAG_SHAPE = 1.8
"""From 50 to 90 % of a step, a ramp takes as long as from 10 to 50 %, and a first-order lag 2.7 times as long."""
REVERT_SLACK_S = 5
GONE = 0.2
"""With this share of a setpoint left, the device has let go of it."""


@dataclass(frozen=True, slots=True)
class Response:
    delay_s: float
    rise_s: float
    """From the first movement to 90 % of the step that was measured."""
    ramp_mw_per_s: float
    """Infinite where the time does not grow with the size of the step."""

    def seconds_to(self, power_mw: float) -> float:
        return self.delay_s + (
            self.rise_s if math.isinf(self.ramp_mw_per_s) else power_mw / self.ramp_mw_per_s
        )

    @property
    def settles_s(self) -> float:
        return self.delay_s + 1.5 * self.rise_s + 2 * PERIOD_S


def measure(step: Step) -> Response:
    size_mw = step.mean_mw - step.before.power_mw

    def crossing_s(share: float) -> float:
        level_mw = step.before.power_mw + share * size_mw
        for a, b in pairwise([step.before, *step.rising, *step.steady]):
            if (b.power_mw - level_mw) * size_mw >= 0:
                part = (level_mw - a.power_mw) / (b.power_mw - a.power_mw)
                return a.at_s + part * (b.at_s - a.at_s) - step.before.at_s
        raise AssertionError("some sample is no smaller than the mean")

    first_s, half_s, most_s = map(crossing_s, (0.1, 0.5, 0.9))
    delay_s = max(0.0, first_s - (half_s - first_s) / 4)
    is_ramp = most_s - first_s > 2 * PERIOD_S and most_s - half_s < LAG_SHAPE * (half_s - first_s)
    return Response(
        delay_s, most_s - delay_s, 0.8 * abs(size_mw) / (most_s - first_s) if is_ramp else math.inf
    )


def judge_response(bench: Bench, response: Response) -> list[Result]:
    """FCR has to be half there in half of its response time, and all there at the end of it."""
    fcr, config = bench.site.reserves[Product.FCR], bench.site.config
    limit_s = fcr.response_s if fcr.enabled else math.inf
    delay = judged(
        "delay", response.delay_s < limit_s / 2, f"The power begins to move after {response.delay_s:.1f} s."
    )
    settings: dict[str, float | str | bool] = {}
    if math.isinf(response.ramp_mw_per_s):
        detail = f"It then takes {response.rise_s:.1f} s, with no sign of a ramp limit."
    else:
        detail = f"The power changes by {response.ramp_mw_per_s:.2g} MW a second."
        share = response.ramp_mw_per_s / config.battery.power_mw
        if share < config.control.ramp_per_second:
            settings["control.ramp_per_second"] = float(f"{share:.2g}")
    needed_s = response.seconds_to((1 - config.control.delivery_tolerance) * fcr.max_mw)
    if needed_s > limit_s:
        detail += f" So {fcr.max_mw:g} MW of FCR would take {needed_s:.0f} s, and {limit_s:g} s are allowed."
        reached_mw = response.ramp_mw_per_s * (limit_s - response.delay_s)
        if fcr.min_mw <= reached_mw < fcr.max_mw and reached_mw > 0:
            settings["market.fcr.prequalified_mw"] = math.floor(reached_mw * 1000) / 1000
        else:
            settings["market.fcr.enabled"] = False
    return [delay, Result("ramp", Verdict.FAIL if needed_s > limit_s else Verdict.PASS, detail, settings)]


async def watchdog(bench: Bench, can: Capabilities, power_mw: float, response: Response) -> Result:
    """Fall silent with a setpoint in force, as a daemon does when it dies."""
    if can.revert_seconds is None:
        return judged(
            "watchdog", False, "The profile has none, so a setpoint stays in force if the daemon dies."
        )
    wait_s = can.revert_seconds + response.settles_s + REVERT_SLACK_S
    if abs(bench.site.battery.soc_change_at(power_mw, wait_s / HOUR_S)) > bench.room(power_mw):
        return untested(
            "watchdog", "The battery has no room to hold the test power for device.revert_seconds."
        )
    last = (await arrive(bench, power_mw))[-1]
    if abs(last.power_mw) < abs(power_mw) / 2:
        return untested("watchdog", "The device did not take up the test power.")

    def has_let_go(samples: list[Sample]) -> bool:
        return all(
            abs(sample.power_mw) <= GONE * abs(power_mw) for sample in last_seconds(samples, 3 * PERIOD_S)
        )

    if can.reads_feed_watchdog:
        await bench.keep_silent(wait_s)
    samples = await bench.hold(None, 3 * PERIOD_S if can.reads_feed_watchdog else wait_s, has_let_go)
    after_s = samples[-1].at_s - last.at_s
    if not has_let_go(samples):
        detail = f"{samples[-1].power_mw:.3g} MW still flows {after_s:.0f} s after the last command"
        return judged("watchdog", False, f"{detail}; it should have ended after {can.revert_seconds} s.")
    return judged("watchdog", True, f"The power had ended {after_s:.0f} s after the last command.")
