"""Put each tick into the accounts and the count of cycles, and with them any time that no tick saw."""

from controller.config.reserves import Product
from controller.config.site import Site
from controller.config.thresholds import FAST_TICK_S, IMPOSSIBLE_LOAD
from controller.core.device.commands import Dispatch
from controller.core.memory import Memory, Meter
from controller.core.reserve.standing import Standing, Standings, State
from controller.core.sensing.sensing import Tick
from controller.core.time_doubt import TRUST_CLOCK_S
from controller.market.accounts import KEEP_DAYS, Accounts
from controller.market.cycles import Cycles
from controller.market.deals import QUARTER_S
from controller.market.forecast import PriceView
from controller.market.ledger import Ledger
from controller.times import DAY_S, HOUR_S
from drivers.contract import Reading


class Bookkeeper:
    def __init__(
        self, site: Site, memory: Memory, ledger: Ledger, accounts: Accounts, cycles: Cycles
    ) -> None:
        self._site, self._memory, self._ledger = site, memory, ledger
        self._accounts, self._cycles = accounts, cycles
        self._started = self._meter_read = False
        self._blind_since_s: float | None = None

    def add(
        self, tick: Tick, reading: Reading | None, prices: PriceView, standings: Standings, last: Dispatch
    ) -> None:
        """Book the time since the last tick."""
        now_s = tick.snapshot.now_s
        start_s = now_s - tick.seconds
        self._add_unseen_time(start_s, prices)
        if tick.seconds:
            net_mwh, called_mwh = self._split_energy(tick, standings, last.scheduled_mw)
            discharged_mwh = tick.flows_mwh[1] if tick.flows_mwh else 0.0
            self._accounts.add(
                start_s,
                now_s,
                self._ledger,
                prices,
                net_mwh,
                discharged_mwh,
                called_mwh=called_mwh,
                paid_shares={product: standing.paid_share for product, standing in standings.items()},
                states={product: standing.state.value for product, standing in standings.items()},
            )
            self._cycles.add(start_s, now_s, discharged_mwh)
            if tick.flows_mwh is None and self._blind_since_s is None:
                self._blind_since_s = start_s
        elif tick.unwatched_s > 0 and self._blind_since_s is None:
            self._blind_since_s = now_s - tick.unwatched_s
        if reading and tick.snapshot.soc is not None:
            self._read_meter(tick, reading)
        if start_s // HOUR_S != now_s // HOUR_S:
            self._ledger.forget_old(now_s)
        self._memory.booked_s = now_s

    def _add_unseen_time(self, until_s: float, prices: PriceView) -> None:
        """A restart or a sleep leaves a gap. So does a gateway that boots on an old time, and then sets its clock."""
        memory, booked_s, started, self._started = self._memory, self._memory.booked_s, self._started, True
        gap_s = 0.0 if booked_s is None else until_s - booked_s
        in_doubt = started and gap_s >= TRUST_CLOCK_S
        if (jump_s := memory.jump_s) and (in_doubt or not 0 <= until_s - jump_s[1] < TRUST_CLOCK_S):
            # If the clock has come back, only the time that really passed meanwhile is left to book.
            self._add_downtime(jump_s[0], max(jump_s[0], min(jump_s[1], until_s)), prices)
            memory.jump_s = None
        if in_doubt:
            memory.jump_s = until_s - gap_s, until_s
        elif gap_s > 1e-3:
            self._add_downtime(until_s - gap_s, until_s, prices)

    def _add_downtime(self, start_s: float, end_s: float, prices: PriceView) -> None:
        # A clock that was far behind must not make downtime of what is long since booked.
        earlier_s = (quarter_s for quarter_s in self._accounts.quarters if quarter_s + QUARTER_S <= end_s)
        start_s = max(start_s, max(earlier_s, default=start_s))
        end_s = min(end_s, start_s + (KEEP_DAYS - 1) * DAY_S)
        for sold_mw, seconds in self._accounts.add_downtime(start_s, end_s, self._ledger, prices):
            for product, size_mw in sold_mw.items():
                self._memory.compliance.of(product).add(
                    seconds, Standing(State.UNKNOWN, size_mw, 0.0, None, 0.0)
                )

    def _split_energy(
        self, tick: Tick, standings: Standings, scheduled_mw: float
    ) -> tuple[float | None, dict[Product, float]]:
        """The metered energy without activation, which is no imbalance, and the part that aFRR called for."""
        if tick.flows_mwh is None:
            return None, {}
        net_mwh, hours = tick.flows_mwh[1] - tick.flows_mwh[0], tick.seconds / HOUR_S
        called_mwh, separable = {}, True
        for product, standing in standings.items():
            reserve = self._site.reserves[product]
            if not (reserve.moves_energy and standing.held_mw) or standing.state is State.NOT_DELIVERED:
                continue
            if not reserve.follows_frequency:
                called_mwh[product] = (standing.called_mw or 0.0) * hours
                net_mwh -= called_mwh[product]
            elif standing.called_mw is None or tick.seconds > FAST_TICK_S:
                separable = False
            else:
                net_mwh -= standing.called_mw * hours
        return net_mwh if separable else scheduled_mw * hours, called_mwh

    def _read_meter(self, tick: Tick, reading: Reading) -> None:
        """After a time with no readings, the counters still tell how much has flowed."""
        now_s, last = tick.snapshot.now_s, self._memory.meter
        since_s, flows_mwh = self._blind_since_s, tick.snapshot.flows_mwh
        meter = None
        if reading.charged_mwh is not None and reading.discharged_mwh is not None:
            meter = Meter(now_s, reading.charged_mwh, reading.discharged_mwh)
        if last and meter and not self._meter_read:
            since_s, flows_mwh = last.at_s, self._counted_mwh(last, meter)
        if since_s is not None and flows_mwh:
            self._accounts.add_meter(max(since_s, now_s - KEEP_DAYS * DAY_S), now_s, *flows_mwh)
            self._cycles.add(since_s, now_s, flows_mwh[1])
        self._memory.meter, self._meter_read, self._blind_since_s = meter, True, None

    def _counted_mwh(self, before: Meter, after: Meter) -> tuple[float, float] | None:
        """None if a counter has been reset or has wrapped. Counters may lag by a minute."""
        flows_mwh = after.charged_mwh - before.charged_mwh, after.discharged_mwh - before.discharged_mwh
        most_mwh = IMPOSSIBLE_LOAD * self._site.battery.power_mw * (after.at_s - before.at_s + 60) / HOUR_S
        return flows_mwh if all(0 <= energy_mwh <= most_mwh for energy_mwh in flows_mwh) else None
