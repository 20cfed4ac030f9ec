"""What truesoc promises, checked against the truth after every tick. docs/simulation.md has them in words."""

import math
from collections import Counter

from controller.config.reserves import RESERVES
from controller.market.deals import is_shadow
from sim.judge.holding import needed_mwh
from sim.judge.terms import WAYS, Rules, Sold
from tests.simulation.faults import TROUBLES

DETECTION_S, DETECTION_TICKS = 60, 3
"""A loss that the readings show is unpaid, and has an alarm, after these two together."""
CLEARING_S = 200
"""The alarms about the device and the disk end this long after their cause."""
WATCHED_S = 5
"""Beyond two ticks, a longer time without one is not paid."""
PLAIN_MISS = 0.2
"""Of rated power. A call that is missed by this much shows on any sound meter, at a tick of up to 10 s."""
MARGIN_RISK = 0.01
RESTORED_S = 3 * 3600
"""A sound battery that lacks the energy for its reserve has it again after this long."""
PAST_LIMIT_SOC = 0.08
"""A register that sticks may let so much flow past an SOC limit."""
PLENTY_SOC = 0.12
"""A sound battery that has and shows this much beyond what its reserves need is paid in full."""
SLACK_MW, SLACK = 1e-6, 0.05

HARMLESS = {"prices_synthetic"}
PASSING = {
    *(
        "device_down",
        "device_write_failing",
        "device_unavailable",
        "device_not_following",
        "frequency_unknown",
    ),
    *("limit_implausible", "afrr_setpoint_lost", "store_failing", "store_damaged", "record_failing"),
    *("outbox_failing", "inbox_failing", "bidding_held", "plan_stale", "cell_out_of_range"),
}
OF_THE_PAST = {"gate_missed", "bid_cut", "cycle_budget_spent"}
"""These tell of what has happened, for a day or more."""
OF_THE_BATTERY = {"margin_exceeded", "capacity_lost", "visit_failed", "recalibration_overdue"}
OF_THE_RESERVE = {"reserve_at_risk", "reserve_not_delivered", "frequency_unknown", "device_not_following"}


class Broken(Exception):
    def __init__(self, promise, text):
        super().__init__(f"[{promise}] {text}")
        self.promise = promise


def sold_at(ledger, instant_s, schedule_mw=0.0):
    """What somebody has really bought."""
    sizes_mw = Counter()
    for deal in ledger.deals_at(instant_s):
        sizes_mw[deal.product] += deal.position_mw * (not is_shadow(deal))
    return Sold(schedule_mw, *(sizes_mw[product] for product in RESERVES))


class Promises:
    def __init__(self, world):
        self._world, self._said = world, (None, set())
        self.pay, self.recovery, self._verdicts = Pay(world), Recovery(world), Verdicts(world)
        self._alarms, self._clock = Alarms(world), Clock(world)

    def after_a_start(self):
        self.pay.after_a_start()
        self._alarms.after_a_start()
        self._verdicts.after_a_start()
        self._clock.after_a_start()

    def after_a_tick(self, testing):
        world = self._world
        self._note_changes()
        world.check(commands_are_safe, world)
        world.check(self._clock.after_a_tick)
        world.check(self.pay.after_a_tick)
        world.check(self._alarms.after_a_tick, self.pay.lost_s)
        world.check(self._verdicts.after_a_tick)
        self.recovery.after_a_tick(testing, self.pay.findings)
        if not world.script.troubles:
            world.check(healthy, world)
        elif set(world.script.troubles) <= {"bad start", "drifting grid", "disk"}:
            world.check(plenty_is_paid, world, self.pay.findings)

    def after_time(self, seconds):
        self.pay.after_time(seconds)
        self._alarms.after_time(seconds)
        self._world.check(self.recovery.after_time, seconds, self.pay.findings)

    def _note_changes(self):
        world, (mode, alarms) = self._world, self._said
        self._said = world.daemon.core.mode.name, set(world.daemon.alarms) - HARMLESS
        if self._said[0] != mode:
            world.note(f"mode {self._said[0]}")
        for name in sorted(self._said[1] ^ alarms):
            raised = world.daemon.alarms.get(name)
            world.note(
                f"alarm {name}: {raised.text[:150].replace(str(world.config.state_dir), '')}"
                if raised
                else f"{name} ends"
            )


def detection_s(world):
    return DETECTION_S + DETECTION_TICKS * world.config.control.tick_seconds


def faults(world):
    """The device's troubles that are under way."""
    return [TROUBLES[event.name] for event in world.active if event.name in TROUBLES]


def was_misled(world):
    return any(TROUBLES[name].misleads for name in world.script.troubles if name in TROUBLES)


def commands_are_safe(world):
    config, reading, command = world.config, world.link.reading, world.link.command
    if command is None:
        return
    if config.control.shadow or (reading and reading.remote is False and not world.during("frozen")):
        raise Broken("limits", f"{command} was sent to a device that is not ours")
    in_outage = any(start_s <= world.now_s + world.skew_s < end_s for start_s, end_s in world.outages)
    if in_outage and (command.power_mw or command.fcr_mw):
        raise Broken("limits", f"{command} was sent in a declared outage")
    if world.paused and world.daemon.core.dispatcher.last.scheduled_mw:
        raise Broken("limits", f"{command} has scheduled power in a pause")
    fcr_mw, soc, battery = command.fcr_mw, world.plant.reported_soc, config.battery
    for sign, grid_mw, shown_mw, past_soc in (
        (1, config.grid.export_mw, reading and reading.discharge_limit_mw, battery.soc_min - soc),
        (-1, config.grid.import_mw, reading and reading.charge_limit_mw, soc - battery.soc_max),
    ):
        power_mw = sign * command.power_mw
        if power_mw > min(battery.power_mw, math.inf if shown_mw is None else shown_mw) + SLACK_MW:
            raise Broken("limits", f"{command} passes the rating or the BMS's limit of {shown_mw} MW")
        if power_mw + fcr_mw * command.device_droop > (grid_mw or math.inf) + SLACK_MW:
            raise Broken("limits", f"{command} passes the grid limit of {grid_mw} MW")
        honest = not world.during("SOC spike", "BMS restart", "frozen", "inverted signs", "racks out")
        if honest and past_soc > PAST_LIMIT_SOC and power_mw > fcr_mw * (not command.device_droop) + SLACK_MW:
            raise Broken("limits", f"{command} leads on past the SOC limit, at {soc:.0%}")


def healthy(world):
    core = world.daemon.core
    # Shadow mode delivers nothing, and rightly says so if the trader has sold all the same.
    if world.config.control.shadow or world.script.keys.get("control__shadow"):
        return
    alarms, unpaid = set(world.daemon.alarms) - HARMLESS, {}
    if core.tick_seconds:
        unpaid = {product: one for product, one in core.compliance.standings.items() if one.paid_share < 1}
    if ("reserve_at_risk" in alarms or unpaid) and calls_outran_the_room(world):
        alarms, unpaid = alarms - {"reserve_at_risk"}, {}
    if alarms:
        raise Broken("healthy", f"it raised {', '.join(sorted(alarms))}")
    if not core.mode.schedule:
        raise Broken("healthy", f"it stopped, in the mode {core.mode.name}")
    for product, standing in unpaid.items():
        raise Broken("healthy", f"{product} is {standing.state}, and {standing.paid_share:.0%} paid")


def plenty_is_paid(world, findings):
    core, battery, plant = world.daemon.core, world.config.battery, world.plant
    sold = sold_at(world.ledger, world.now_s - 1, core.dispatcher.last.scheduled_mw)
    for sign, limit_soc in ((1, battery.soc_min), (-1, battery.soc_max)):
        wanted_mwh = needed_mwh(Rules(), sold, sign) + PLENTY_SOC * battery.energy_mwh
        shown_mwh = sign * (plant.reported_soc - limit_soc) * battery.energy_mwh
        if shown_mwh < wanted_mwh or not plant.sustains(sign * wanted_mwh, 3600):
            return
    for product, standing in core.compliance.standings.items() if core.tick_seconds else ():
        one, held = findings.get(product), standing.held_mw >= standing.sold_mw
        if one and held and min(one.power, one.energy, one.armed) == 1 and standing.paid_share < 1:
            raise Broken(
                "healthy", f"{product} is there with plenty to spare, and {standing.paid_share:.0%} paid"
            )


def calls_outran_the_room(world):
    """Whether the grid has lately moved more energy than the config keeps free for it. The alarm is true then."""
    market, first_s = world.config.market, int(max(world.now_s - RESTORED_S, world.first_s))
    seconds, sold = int(world.now_s) - first_s + 1, sold_at(world.ledger, world.now_s - 1)
    calls_mw = sold.fcr_mw * market.fcr.droop.activation(world.plant.frequency.window(first_s, seconds))
    calls_mw += world.afrr_signal.window(first_s, seconds).clip(-sold.afrr_down_mw, sold.afrr_up_mw)
    moved_mwh = calls_mw.cumsum() / 3600
    lag = min(60 * (market.intraday.lead_minutes + market.step_minutes) + 1800, seconds - 1)
    room_mwh = market.intraday.room_mwh_per_mw * sold.fcr_mw
    room_mwh += market.afrr.room_mwh_per_mw * min(sold.afrr_up_mw, sold.afrr_down_mw)
    return abs(moved_mwh[lag:] - moved_mwh[: seconds - lag]).max() > room_mwh


class Pay:
    """Time that is recorded as paid is set against the judge's findings on the same time."""

    def __init__(self, world):
        self._world, self.findings = world, {}
        self.paid_s = self.beyond_s = 0.0
        self.booked_mwh = Counter()
        """All pay that any tick has counted, whether or not it outlived a kill."""
        self.lost_s = Counter()
        """For how long each reserve has been plainly short."""
        self._overpaid_s, self._overpaid_at_s = Counter(), Counter()
        self._since_the_tick = []
        self._skew_s = 0.0

    def after_a_start(self):
        self._paid_mwh = self._totals_mwh()

    def _totals_mwh(self):
        return {
            product: self._world.daemon.core.memory.compliance.of(product).paid_mwh for product in RESERVES
        }

    def after_time(self, seconds):
        world, config = self._world, self._world.config
        schedule_mw = world.daemon.core.dispatcher.last.scheduled_mw if world.daemon else 0.0
        sold = sold_at(world.ledger, world.now_s - seconds, schedule_mw)
        self.findings = world.judge.add(sold)
        hidden = {loss for fault in faults(world) for loss in fault.hides}
        hidden |= {"answer"} if config.control.tick_seconds > 10 else set()
        if world.during("derated", "flapping limits", "racks out") and world.shows_no_limits:
            hidden.add("power")
        standings = world.daemon.core.compliance.standings if world.daemon else {}
        # One meter cannot tell whose call was missed, so a miss is set against the calls that are openly unpaid.
        unpaid_mw = sum(
            (1 - standings[name].paid_share) * one.called_mw
            for name, one in self.findings.items()
            if name in standings
        )

        def shown_share(finding, owned_up_mw):
            missed = finding.missed_mw - owned_up_mw > PLAIN_MISS * config.battery.power_mw
            shown = {"power": finding.power, "armed": finding.armed, "answer": float(not missed)}
            return min((share for loss, share in shown.items() if loss not in hidden), default=1.0)

        shares = {name: shown_share(one, unpaid_mw) for name, one in self.findings.items()}
        lost = [name for name, one in self.findings.items() if shown_share(one, 0.0) < 1 - SLACK]
        # truesoc goes by the gateway's clock, and does not yet notice that this is wrong.
        in_time = sold == sold_at(world.ledger, world.now_s - seconds + world.skew_s, schedule_mw)
        self.lost_s = Counter({name: self.lost_s[name] + seconds for name in lost if in_time})
        self._since_the_tick.append((seconds, sold, shares, self.findings))

    def after_a_tick(self):
        world, stretches, before_mwh = self._world, self._since_the_tick, self._paid_mwh
        self._since_the_tick, self._paid_mwh = [], self._totals_mwh()
        stepped, self._skew_s = self._skew_s != world.skew_s, world.skew_s
        for product, standing in world.daemon.core.compliance.standings.items():
            paid_mwh = self._paid_mwh[product] - before_mwh[product]
            self.booked_mwh[product] += paid_mwh
            paid_s = 3600 * paid_mwh / standing.sold_mw
            if paid_s > 2 * world.config.control.tick_seconds + WATCHED_S:
                raise Broken("pay", f"{paid_s:.0f} s of {product} are paid, which no tick has watched")
            if standing.paid_share > standing.held_mw / standing.sold_mw + SLACK:
                raise Broken("pay", f"more of {product} is paid than any command has held: {standing}")
            if not (paid_s and stretches) or stepped:
                continue
            seconds, sold, shares, findings = stretches[-1]
            # A wrong clock, a shadow bid or a late deal makes it a record of something else than the judge saw.
            if sold.reserves_mw == world.daemon.core.trading.ledger.sold_mw(
                world.daemon.core.now_s - seconds
            ):
                self._compare(product, standing, paid_s, shares[product], findings[product], sold)

    def _compare(self, product, standing, paid_s, share, finding, sold):
        world = self._world
        self.paid_s += paid_s
        if standing.paid_share > share + SLACK:
            if world.now_s - self._overpaid_at_s[product] > 2 * detection_s(world):
                self._overpaid_s[product] = 0.0
            self._overpaid_s[product] += paid_s * (1 - share / standing.paid_share)
            self._overpaid_at_s[product] = world.now_s
            if self._overpaid_s[product] > detection_s(world):
                raise Broken(
                    "pay", f"{product} is {standing.state} and {standing.paid_share:.0%} paid, but {finding}"
                )
        known = world.daemon.core.learning.soc_range
        needed = (
            max(needed_mwh(Rules(), sold, way) for way in WAYS[product]) / world.config.battery.energy_mwh
        )
        if known and (standing.paid_share - finding.energy) * needed > max(
            known.discharge_margin, known.charge_margin
        ):
            self.beyond_s += paid_s


class Alarms:
    """A loss that the readings show raises an alarm."""

    def __init__(self, world):
        self._world, self._faulty_s, self._running_s = world, Counter(), 0.0
        self._raised_s = {}

    def after_a_start(self):
        self._running_s = 0.0

    def after_time(self, seconds):
        world = self._world
        self._running_s = 0.0 if world.during("freeze") else self._running_s + seconds
        self._faulty_s = Counter({event.name: self._faulty_s[event.name] + seconds for event in world.active})

    def after_a_tick(self, lost_s):
        world, due_s = self._world, detection_s(self._world)
        self._raised_s |= dict.fromkeys(world.daemon.alarms, world.now_s)
        alarms = {name for name, at_s in self._raised_s.items() if world.now_s - at_s <= due_s}
        if self._running_s <= due_s:
            return
        for reserve, seconds in lost_s.items():
            if seconds > due_s and reserve in world.daemon.core.sold_mw and not alarms & OF_THE_RESERVE:
                raise Broken("alarm", f"{reserve} has been short for {seconds:.0f} s, with no alarm")
        for name, seconds in self._faulty_s.items():
            expected = TROUBLES[name].alarms if name in TROUBLES else ("store_failing",) * (name == "disk")
            if "device_unavailable" in expected and world.daemon.core.mode.name == "outage":
                continue
            if expected and seconds > due_s and not alarms & {*expected, "device_down"}:
                raise Broken("alarm", f"{name} has lasted {seconds:.0f} s, with no {expected[0]}")


class Clock:
    """A time that has only just appeared is neither gone by nor dealt on."""

    def __init__(self, world):
        self._world, self._before = world, None

    def after_a_start(self):
        self._before = None

    def after_a_tick(self):
        world, core = self._world, self._world.daemon.core
        bids, error_s = set(core.trading.ledger.bids), world.clock_error_s
        before, self._before = self._before, (error_s, world.skew_s, bids)
        if before is None or core.now_s != world.daemon.clock():
            return
        if abs(error_s - world.skew_s) > 60 and (
            "clock_doubtful" not in world.daemon.alarms or bids - before[2]
        ):
            raise Broken("clock", "the clock is in doubt, and there is no alarm or a new bid")
        if before[0] == before[1] == 0 and abs(world.skew_s) > 60 and not self._has_been_wrong:
            raise Broken("clock", f"a step of {error_s} s was followed at once")

    @property
    def _has_been_wrong(self):
        """It may follow the clock back to a time that it has believed before."""
        world = self._world
        steps = (event for event in world.script.events if event.name == "clock step")
        return any(world.script.start_s + event.end_s <= world.now_s for event in steps)


class Verdicts:
    """What was found before a restart still stands in the first tick after it."""

    def __init__(self, world):
        self._world, self._found, self._owed = world, {}, {}

    def after_a_start(self):
        self._owed = self._found

    def after_a_tick(self):
        world, core = self._world, self._world.daemon.core
        found = {f"{product} is not delivered" for product in core.device.delivery.failing}
        found |= {"the signs are inverted"} if "inverted" in core.snapshot.detail else set()
        found |= {"alert state"} if core.compliance.alert.excused else set()
        owed, self._owed = self._owed, {}
        for verdict, until_s in owed.items():
            visible = core.snapshot.doubt in (None, "soc_unexplained") or "signs" not in verdict
            if verdict not in found and world.now_s + world.skew_s < until_s and visible:
                raise Broken("restart", f"it has forgotten that {verdict}")
        if world.paused is not None and world.paused != core.instructions.paused:
            raise Broken("restart", "it has forgotten the operator's last pause or resume")
        before = self._found
        self._found = {verdict: before.get(verdict, math.inf) for verdict in found}
        if "alert state" in found and (core.compliance.alert.active or "alert state" not in before):
            self._found["alert state"] = core.now_s + 3600 if core.compliance.alert.active else 0
        if world.disk.failing or world.daemon.writer.store_error:
            self._found = {}


class Recovery:
    """Once the troubles end, alarms clear, and delivery and bidding come back."""

    def __init__(self, world):
        self._world, self._lacking_s = world, 0.0
        self._testable = None
        """The reserves that were sold, large enough to show and truly there throughout the test calls."""

    def after_a_tick(self, testing, findings):
        if testing:
            sold_mw = self._world.daemon.core.sold_mw
            there = {
                name
                for name, one in findings.items()
                if min(one.power, one.energy) == 1 and sold_mw.get(name, 0) >= 2
            }
            self._testable = there if self._testable is None else self._testable & there

    def after_time(self, seconds, findings):
        world = self._world
        hindered = set(world.script.troubles) - {"disk", "drifting grid", "unfilled orders", "kill"}
        lacking = world.daemon and any(finding.energy < 1 for finding in findings.values())
        self._lacking_s = self._lacking_s + seconds if lacking and not world.config.control.shadow else 0.0
        if self._lacking_s > RESTORED_S and not hindered:
            raise Broken("recovery", f"the reserve has lacked energy for {self._lacking_s / 3600:.1f} h")

    def soon_after(self):
        daemon = self._world.daemon
        # Only a call for more power can show that a cap has gone. Without one it stands for an hour.
        capped = any(power.state.cap for power in daemon.core.device.powers)
        if alarms := set(daemon.alarms) & PASSING - ({"device_not_following"} if capped else set()):
            raise Broken("recovery", f"{', '.join(sorted(alarms))} outlasts its cause")

    def at_the_end(self, since_s, bid_day):
        world, core = self._world, self._world.daemon.core
        allowed = HARMLESS | OF_THE_PAST
        # A margin that a fault has widened may leave no room for what was sold before.
        if world.script.troubles:
            allowed |= OF_THE_BATTERY | {"reserve_at_risk", "undeliverable"}
        if core.device.delivery.failing.keys() - (self._testable or set()):
            allowed |= {"reserve_not_delivered"}
        if alarms := set(world.daemon.alarms) - allowed:
            raise Broken("recovery", f"{', '.join(sorted(alarms))} outlasts its cause by hours")
        if not core.mode.schedule:
            raise Broken("recovery", f"the mode is still {core.mode.name}")
        bids = world.trader.bids_after(since_s)
        if (
            bid_day
            and not bids
            and not {"cycle_budget_spent", "recalibration_overdue"} & set(world.daemon.alarms)
        ):
            raise Broken("recovery", f"nothing is bid for {bid_day}, and no alarm says why")
