"""The tables of a backtest and of a sweep, worded once for the terminal and the page."""

from collections.abc import Callable, Sequence

from controller.backtest.result import Run
from controller.backtest.sweep.grid import Spread, Sweep
from controller.pages.table import Row, Table

SYNTHETIC = "Prices are synthetic: these figures say nothing about a real market."
RESTORATION = "* An approximation: restoration is settled at spot plus or minus a spread."
CALLED = "It includes the energy that aFRR called, valued at the day-ahead price."
PAID_IN_FULL = "As in the paper, reserve that was short is paid all the same."


def describe(runs: Sequence[Run]) -> str:
    run, last = runs[0], runs[-1]
    seeds = f"seed {run.seed}" if run.seed == last.seed else f"seeds {run.seed} to {last.seed}"
    period = f"{run.hours:,} h from {run.start[:16].replace('T', ' ')} UTC, preset {run.preset}, {seeds}"
    return "\n".join([f"Battery: {battery(run)}.", period, *hindsight(runs)])


def hindsight(runs: Sequence[Run]) -> list[str]:
    hours = max(run.hindsight_hours or 0 for run in runs)
    return [f"The first {hours:g} h were bid after their gates, on prices that were already known."] * bool(
        hours
    )


def battery(run: Run) -> str:
    rating = f"{run.power_mw:g} MW / {run.energy_mwh:g} MWh, " if run.power_mw and run.energy_mwh else ""
    return f"{rating}emulated as {run.plant}"


def has_afrr(runs: Sequence[Run]) -> bool:
    return any(run.afrr_bids or run.afrr_revenue_eur for run in runs)


def heading(runs: Sequence[Run]) -> str:
    return describe(runs) + f"\n{SYNTHETIC}" * runs[0].synthetic_prices


def comparison(runs: Sequence[Run]) -> Table:
    def row(label: str, cell: Callable[[Run], str], *, strong: bool = False, parted: bool = False) -> Row:
        return Row([label, *map(cell, runs)], strong=strong, parted=parted)

    rows = [
        row("FCR, EUR", lambda run: _euros(run.fcr_revenue_eur)),
        *[row("aFRR, EUR", lambda run: _euros(run.afrr_revenue_eur))] * has_afrr(runs),
        row("Day-ahead, EUR", lambda run: _euros(run.day_ahead_revenue_eur)),
        row("Restoration*, EUR", lambda run: _euros(run.restoration_eur)),
        row("Imbalance, EUR", lambda run: _euros(run.imbalance_eur)),
        row("Wear, EUR", lambda run: _euros(-run.degradation_eur)),
        row("Net revenue, EUR", lambda run: _euros(run.net_revenue_eur), strong=True),
    ]
    none_eur = next((run.net_revenue_eur for run in runs if run.policy == "none"), None)
    if none_eur is not None and none_eur > 0 and len(runs) > 1:
        rows.append(row("Against none, %", lambda run: f"{100 * run.net_revenue_eur / none_eur:.1f}"))
    rows += [
        row("Time short, %", lambda run: _percent(run.shortfall_share), strong=True, parted=True),
        row("Shortfall, MWh", lambda run: _mwh(run.shortfall_mwh)),
        row("Pay lost, EUR", lambda run: _euros(run.forfeited_eur)),
        row("Discharge margin, %", lambda run: _percent(run.mean_discharge_margin)),
        row("Charge margin, %", lambda run: _percent(run.mean_charge_margin)),
        row("SOC in range, %", lambda run: _percent(run.margin_coverage)),
        row("Recalibrations", lambda run: str(run.recalibrations)),
        row("Margin exceeded", lambda run: str(run.recalibrations_exceeded)),
        row("Times full", lambda run: _figure(run.full_visits, 0), parted=True),
        row("Times empty", lambda run: _figure(run.empty_visits, 0)),
        row("Hours at empty", lambda run: _figure(run.hours_at_empty, 1)),
        row("Cycles", lambda run: _figure(run.cycles, 1)),
        row("Peak import, MW", lambda run: _figure(run.peak_import_mw, 2)),
        row("Peak export, MW", lambda run: _figure(run.peak_export_mw, 2)),
    ]
    if has_afrr(runs):
        rows += [
            row("aFRR bids", lambda run: f"{run.afrr_bids:,}", parted=True),
            row("aFRR bids won", lambda run: f"{run.afrr_bids_won:,}"),
            row("aFRR called, MWh", lambda run: _mwh(run.afrr_called_mwh)),
        ]
    rows += [
        row("Plans", lambda run: f"{run.plans:,}", parted=True),
        row("Failed plans", lambda run: f"{run.plan_failures:,}"),
        row("Mean plan, ms", lambda run: f"{1000 * run.plan_seconds_mean:,.0f}"),
        row("Slowest plan, ms", lambda run: f"{1000 * run.plan_seconds_max:,.0f}"),
    ]
    as_the_paper = runs[0].preset == "paper" and not any(run.forfeited_eur for run in runs)
    notes = [RESTORATION] + [CALLED] * has_afrr(runs)
    notes += [PAID_IN_FULL] * (as_the_paper and any(run.shortfall_share for run in runs))
    return Table(["", *(run.policy for run in runs)], rows, notes)


def tradeoffs(sweep: Sweep) -> Table:
    best, rows = sweep.best, list[Row]()
    for point in sweep.points:
        tuning = point.tuning
        cells = [
            tuning.policy,
            tuning.setting.removeprefix("margin.") + (" *" if point == best else ""),
            _euros(point.net_revenue_eur.mean),
            _half_range(point.net_revenue_eur),
            _percent(point.compliance.mean) + "%",
            _percent(point.compliance.min) + "%",
            _mwh(point.shortfall_mwh.mean),
        ]
        rows.append(
            Row(cells, strong=point == best, parted=bool(rows) and rows[-1].cells[0] != tuning.policy)
        )
    headings = ["Policy", "Tuning", "Net, EUR", "Spread", "Compliant", "Worst", "Short, MWh"]
    note = "Means over the seeds. Spread is half their range; worst is the worst seed."
    return Table(headings, rows, [note, "* The best tuning."] if best else [note], labels=2)


def _euros(value: float) -> str:
    return f"{round(value):,}"


def _half_range(spread: Spread) -> str:
    return "±" + _euros((spread.max - spread.min) / 2)


def _figure(value: float | None, places: int) -> str:
    return "?" if value is None else f"{value:,.{places}f}"


def _percent(share: float | None) -> str:
    """A little is never shown as none, nor nearly all as all."""
    if share is None:
        return "?"
    return f"{100 * (min(max(share, 1e-4), 1 - 1e-4) if 0 < share < 1 else share):.2f}"


def _mwh(value: float) -> str:
    return "<0.01" if 0 < value < 0.005 else f"{value:,.2f}"
