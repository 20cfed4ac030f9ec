"""What the demo shows: live progress on stderr, and the summary."""

from datetime import datetime
from typing import Self
from zoneinfo import ZoneInfo

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from controller.availability.needs import window
from controller.backtest import tables
from controller.backtest.result import Run
from controller.backtest.scenario import Scenario
from controller.cli.demo_site import DemoSite
from controller.config.reserves import AFRR, Product
from controller.daemon.tick import describe
from controller.times import HOUR_S
from sim.battery.pack import Pack

PROTOCOLS = {"modbus": "Modbus TCP", "opcua": "OPC UA"}
PLAIN_EVERY_S = 6 * HOUR_S
GAUGE_CELLS = 50


class Screen:
    """A panel that redraws itself on a terminal, and plain lines anywhere else."""

    def __init__(self, scenario: Scenario, site: DemoSite, protocol: str) -> None:
        self._scenario, self._site, self._core, self._protocol = scenario, site, site.daemon.core, protocol
        self._console = Console(stderr=True, highlight=False, markup=False)
        self._live = Live(console=self._console, transient=True) if self._console.is_interactive else None
        self._recalibration = self._core.learning.estimator.state.last_recalibration
        self._of_day = set(self._core.trading.auctions.done)

    def __enter__(self) -> Self:
        config, daemon = self._scenario.config, self._site.daemon
        prices = "synthetic prices" if self._scenario.prices.synthetic else "the given prices"
        self._say(
            f"truesoc runs an emulated {config.battery.power_mw:g} MW / {config.battery.energy_mwh:g} MWh battery "
            f"for {self._scenario.hours} h, on {prices}, with the policy `{config.margin.policy}`.",
            "bold",
        )
        self._say(f"Battery      {self._scenario.plant_name}{self._flaws}")
        self._say(f"Device       {daemon.config.device.url} ({PROTOCOLS[self._protocol]})")
        self._say(f"Status page  {daemon.url}\n")
        if self._live:
            self._live.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._live:
            self._live.stop()

    def update(self) -> None:
        core = self._core
        if (found := core.learning.estimator.state.last_recalibration) and found is not self._recalibration:
            self._recalibration = found
            self._say(f"{self._time}  Recalibrated: {describe(found)}", "green" if found.covered else "red")
        if self._live:
            if new := [auction for auction in core.trading.auctions.done if auction not in self._of_day]:
                self._say(f"{self._time}  Bid {', '.join(new)}", "dim")
            self._of_day = set(core.trading.auctions.done)
            self._live.update(self._panel())
        elif (core.now_s - self._scenario.start_s) % PLAIN_EVERY_S == 0:
            self._say(
                f"{self._time}  {'  '.join(f'{name} {text}' for name, text in self._figures().items())}"
            )

    @property
    def _flaws(self) -> str:
        if not isinstance(pack := self._site.emulator.plant.battery, Pack):
            return ""
        habits = pack.spec.bms
        return (
            f": it holds {pack.cells.usable:.0%} of its nameplate, and its BMS drifts by "
            f"{100 * habits.drift_per_day:+.1f} points a day and resets "
            f"{'at both ends' if habits.resets_at_empty else 'only at full'}. truesoc is told none of this."
        )

    @property
    def _time(self) -> str:
        zone = ZoneInfo(self._scenario.config.market.timezone)
        return f"{datetime.fromtimestamp(self._core.now_s, zone):%a %d %b %H:%M}"

    def _figures(self) -> dict[str, str]:
        core, plant = self._core, self._site.emulator.plant
        known, ledger = core.learning.soc_range, core.trading.ledger
        fcr_mw, up_mw, down_mw = (ledger.position_mw(product, core.now_s) for product in (Product.FCR, *AFRR))
        afrr = f"+{up_mw:.0f}/-{down_mw:.0f} MW, called {plant.afrr_setpoint_mw or 0:+4.1f}"
        return {
            "SOC": f"{plant.reported_soc:6.1%} reported, {plant.true_soc:6.1%} true",
            "margins": f"-{known.discharge_margin:.1%} +{known.charge_margin:.1%}" if known else "unknown",
            "FCR": f"{fcr_mw:4.1f} MW",
            **({"aFRR": afrr} if self._scenario.config.market.afrr.enabled else {}),
            "traded": f"{core.trading.ledger.energy_mw(core.now_s):+5.1f} MW",
            "net": f"{self._site.score.accounts.revenue.net_eur:6,.0f} EUR",
        }

    def _panel(self) -> RenderableType:
        core, scenario, figures = self._core, self._scenario, self._figures()
        price = core.trading.prices.cleared(Product.DAY_AHEAD, core.now_s) or 0.0
        label = " (synthetic)" if scenario.prices.synthetic else ""
        rows = Table.grid(padding=(0, 2))
        rows.add_column(style="bold", no_wrap=True)
        rows.add_row(
            self._time,
            ProgressBar(scenario.end_s - scenario.start_s, core.now_s - scenario.start_s, GAUGE_CELLS),
        )
        rows.add_row("SOC", f"{figures['SOC']}, margins {figures['margins']}")
        rows.add_row("", self._gauge())
        rows.add_row(
            "",
            Text.assemble(
                ("●", "bold"), " true SOC  ", ("━", "cyan"), " SOC range  ", ("─", "green"), " reserve window"
            ),
        )
        rows.add_row("Sold", f"{figures['FCR']} FCR, {figures['traded']} energy")
        if "aFRR" in figures:
            rows.add_row("aFRR", figures["aFRR"])
        rows.add_row("Price", f"{price:6.1f} EUR/MWh{label}")
        rows.add_row("Net revenue", figures["net"])
        return Group("", rows)

    def _gauge(self) -> Text:
        """The SOC from empty to full."""
        core, gauge = self._core, Text()
        known = core.learning.soc_range
        low, high = window(core.site, core.trading.ledger.sold_mw(core.now_s))
        truth = min(int(self._site.emulator.plant.true_soc * GAUGE_CELLS), GAUGE_CELLS - 1)
        for cell in range(GAUGE_CELLS):
            soc = (cell + 0.5) / GAUGE_CELLS
            if cell == truth:
                gauge.append("●", "bold")
            elif known and -known.discharge_margin <= soc - known.estimated <= known.charge_margin:
                gauge.append("━", "cyan")
            else:
                gauge.append(*(("─", "green") if low <= soc <= high else ("·", "dim")))
        return gauge

    def _say(self, text: str, style: str = "") -> None:
        self._console.print(text, style=style, soft_wrap=True)


def summary(run: Run, protocol: str, device_writes: int) -> str:
    prices = "synthetic prices" if run.synthetic_prices else "the given prices"
    money = {
        "FCR": run.fcr_revenue_eur,
        **({"aFRR": run.afrr_revenue_eur} if tables.has_afrr([run]) else {}),
        "Day-ahead": run.day_ahead_revenue_eur,
        "Restoration": run.restoration_eur,
        "Imbalance": run.imbalance_eur,
        "Wear": -run.degradation_eur,
    }
    lines = [
        f"\n{run.hours} h on {prices}, preset `{run.preset}`, policy `{run.policy}`",
        f"Battery: {tables.battery(run)}",
        *tables.hindsight([run]),
        f"\nNet revenue     {round(run.net_revenue_eur):>9,} EUR",
        *(f"  {name:<14}{round(eur):>9,} EUR" for name, eur in money.items()),
        f"\nReserve         short in {run.shortfall_share:.2%} of the time sold, judged on the battery's true state",
        f"Margins         {run.mean_discharge_margin:.1%} to discharge and {run.mean_charge_margin:.1%} to charge, "
        "on average",
        f"True SOC        within the margins {run.margin_coverage:.1%} of the time",
        f"Recalibrations  {run.recalibrations}; {run.recalibrations_exceeded} found an error beyond the margin",
        f"Plans           {run.plans}, in {run.plan_seconds_mean:.2f} s on average; {run.plan_failures} failed",
        f"Device          {device_writes:,} writes over {PROTOCOLS[protocol]}",
    ]
    return "\n".join(lines)
