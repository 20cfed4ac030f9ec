"""The order of the tests, from the smallest power up. A test runs only if those that make it safe have passed."""

from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass

from controller.commission import fcr, power, timing
from controller.commission.bench import Bench, Runaway, Stop
from controller.commission.results import Outcome, Result, Verdict, judged, untested
from controller.config.reserves import Product
from controller.config.site import Site
from drivers.profiles.capabilities import Capabilities


@dataclass(frozen=True, slots=True)
class Procedure:
    site: Site
    can: Capabilities
    power_mw: float
    patience_s: float
    """How long a test waits for the SOC to move, or for the frequency to stray."""
    tests_droop: bool
    hump_s: float | None = None

    @property
    def tests_frequency(self) -> bool:
        return self.site.config.market.fcr.enabled and not self.site.config.control.device_droop

    @property
    def names(self) -> list[str]:
        names = [
            "rest",
            "discharge_power",
            "discharge_soc",
            "charge_power",
            "charge_soc",
            "delay",
            "ramp",
            "watchdog",
        ]
        names += ["droop_size", "droop_adds"] * self.tests_droop + ["frequency"] * self.tests_frequency
        return names + ["fcr_test_discharge", "fcr_test_charge"] * bool(self.hump_s)

    def describe(self) -> list[str]:
        """What will happen, for the person who has to agree."""
        size, minutes = f"{self.power_mw:g} MW", f"{self.patience_s / 60:g} min"
        steps = [
            f"Hold zero, then a tenth of {size}.",
            f"Discharge and charge at {size}, each until the SOC has moved or for {minutes}.",
        ]
        if self.can.revert_seconds:
            steps.append(
                f"Leave {size} in force and fall silent for the watchdog's {self.can.revert_seconds} s."
            )
        if self.tests_droop:
            borrowed = " The grid code's droop is replaced meanwhile." * (self.can.droop == "holds")
            steps.append(
                f"Turn on the device's droop for {2 * self.power_mw:g} MW of FCR, wait up to {minutes} for the "
                f"frequency to stray, and then add {size}.{borrowed}"
            )
        if self.hump_s:
            full_mw, hump = self.site.reserves[Product.FCR].max_mw, f"{self.hump_s / 60:g} min"
            steps.append(
                f"FULL POWER: {full_mw:g} MW for {hump} and a pause of {hump}, twice in each direction."
            )
        return [*steps, "Leave the setpoint at zero."]

    async def run(self, bench: Bench, tell: Callable[[Result], None] = lambda _: None) -> Outcome:
        found: dict[str, Result] = {}
        stopped = None
        try:
            async for result in self._tests(bench):
                found[result.name] = result
                tell(result)
        except Stop as stop:
            stopped = str(stop)
        finally:
            left_at_zero = await bench.leave_at_zero()
        why = "The run stopped before it." if stopped else "An earlier test has to pass first."
        results = [found.get(name) or untested(name, why) for name in self.names]
        return Outcome(results, bench.trace, stopped, left_at_zero)

    async def _tests(self, bench: Bench) -> AsyncIterator[Result]:
        await bench.look()
        yield (rest := await power.rest(bench))
        if rest.verdict is Verdict.FAIL:
            return

        # The first step leads toward the middle. The second swings through zero, which is the best measure of a ramp.
        timed = None
        for sign in _toward_the_middle_first(bench):
            name, power_mw = power.direction(sign), sign * min(self.power_mw, bench.most_mw(sign))
            if bench.room(sign) <= 0 or abs(power_mw) < min(self.power_mw / 2, 10 * bench.noise_mw):
                why = f"The SOC or the limits allow no {name} now. Bring the SOC nearer to the middle."
                yield untested(f"{name}_power", why)
                yield untested(f"{name}_soc", why)
                continue
            try:
                if timed is None:
                    await power.probe(bench, power_mw)
                step = await power.step(bench, power_mw, self.patience_s)
            except Runaway as runaway:
                yield judged(f"{name}_power", False, f"Stopped: {runaway}. Check the scales in the profile.")
                return
            yield (metered := power.judge_power(bench, step))
            yield (counted := power.judge_soc(bench, step))
            if Verdict.FAIL in (metered.verdict, counted.verdict):
                return
            timed = step if metered.verdict is Verdict.PASS else timed
        if timed is None:
            return

        response = timing.measure(timed)
        for result in timing.judge_response(bench, response):
            yield result
        sign, _ = _toward_the_middle_first(bench)
        power_mw = sign * min(self.power_mw, bench.most_mw(sign))
        yield (watchdog := await timing.watchdog(bench, self.can, power_mw, response))
        if self.tests_droop:
            for result in await fcr.own_droop(bench, power_mw, response, self.patience_s):
                yield result
        if self.tests_frequency:
            yield fcr.judge_frequency(bench.trace)
        if self.hump_s and watchdog.verdict is Verdict.PASS:
            for sign in _toward_the_middle_first(bench):
                yield await fcr.two_humps(bench, sign, self.hump_s)


def _toward_the_middle_first(bench: Bench) -> tuple[int, int]:
    return (1, -1) if bench.room(1) >= bench.room(-1) else (-1, 1)
