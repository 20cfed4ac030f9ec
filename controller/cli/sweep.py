"""`truesoc sweep`: policies x tunings x seeds, and the trade-off between revenue and compliance."""

import json
import sys
import textwrap
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from controller.cli.backtest import parse_policies
from controller.cli.offline import Runs, with_group
from controller.errors import InputError

if TYPE_CHECKING:
    from controller.backtest.result import Run
    from controller.backtest.scenario import Scenario


@with_group
def sweep(
    given: Runs,
    policy: Annotated[
        str, typer.Option(metavar="NAMES", help="Policies, parted by commas, or all.")
    ] = "fixed,adaptive,aware,calibrated",
    fixed: Annotated[
        str, typer.Option(metavar="VALUES", help="margin.fixed to try: A,B,C or FIRST:LAST:STEP.")
    ] = "0:0.18:0.03",
    w_bar: Annotated[
        str, typer.Option(metavar="VALUES", help="margin.w_bar to try, for adaptive and aware.")
    ] = "8e-5:18e-5:2e-5",
    risk: Annotated[
        str, typer.Option(metavar="VALUES", help="margin.risk to try, for calibrated.")
    ] = "0.002,0.01,0.05,0.2",
    seeds: Annotated[int, typer.Option(metavar="N", help="How many seeds, counted up from --seed.")] = 3,
    compliance: Annotated[
        float,
        typer.Option(metavar="X", help="Name the best tuning that is compliant this share of the time."),
    ] = 0.99,
    report: Annotated[Path, typer.Option(metavar="FILE.html", help="The plots.")] = Path("sweep.html"),
    results: Annotated[
        Path, typer.Option(metavar="FILE", help="Keeps finished runs, so that the sweep can be resumed.")
    ] = Path("sweep.jsonl"),
    cluster: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.")
    ] = None,
) -> None:
    """Backtest many tunings, and plot revenue against FCR compliance."""
    from controller.backtest import tables, terminal
    from controller.backtest.report import sweep_page
    from controller.backtest.sweep.grid import MAX_RUNS, Sweep, parse_values, scenarios_of, tunings_of

    config = given.config()
    values = {
        "margin.fixed": parse_values("--fixed", fixed),
        "margin.w_bar": parse_values("--w-bar", w_bar),
        "margin.risk": parse_values("--risk", risk),
    }
    tunings = tunings_of(parse_policies(policy), values)
    if not 1 <= seeds <= MAX_RUNS:
        raise InputError(f"--seeds must be from 1 to {MAX_RUNS}, not {seeds}")
    if not 0 <= compliance <= 1:
        raise InputError(f"--compliance {compliance:g}: write a share from 0 to 1, such as 0.99")
    if cluster is not None and (given.jobs is not None or not cluster.strip()):
        raise InputError("--cluster takes an address such as tcp://HOST:8786, and does not go with --jobs")
    terminal.check_output("--report", report, config, [given.config_file, results])
    terminal.check_output("--results", results, config, [given.config_file])
    base = given.scenario(config)
    scenarios = scenarios_of(base, tunings, range(config.seed, config.seed + seeds))

    found = Sweep(tunings, _run(scenarios, results, given.jobs, cluster), compliance)

    if given.as_json:
        if found.warning:
            print(found.warning, file=sys.stderr)
        print(json.dumps(found.as_json()))
    else:
        verdict = [textwrap.fill(text, 80) for text in (found.warning, found.verdict) if text]
        print(tables.heading(found.runs), tables.tradeoffs(found).as_text(), *verdict, sep="\n\n")
    terminal.write_page(report, sweep_page(found))


def _run(scenarios: list["Scenario"], file: Path, jobs: int | None, cluster: str | None) -> list["Run"]:
    """Every scenario's run: from the results file if it is there, and else made and added to it."""
    from controller.backtest import terminal
    from controller.backtest.sweep.cluster import Cluster
    from controller.backtest.sweep.executor import run_all
    from controller.backtest.sweep.fingerprint import fingerprint
    from controller.backtest.sweep.pool import ProcessPool
    from controller.backtest.sweep.results import Results

    keys = [fingerprint(scenario) for scenario in scenarios]
    with closing(Results(file)) as results:
        runs = {key: run for key in keys if (run := results.get(key))}
        missing = [index for index, key in enumerate(keys) if key not in runs]

        def kept() -> str:
            return f"{len(runs)} of {len(keys)} runs are in {file}"

        if runs:
            print(kept(), file=sys.stderr)
        if missing:
            with (
                terminal.interruptible(
                    lambda: f"interrupted; {kept()}, and the same command goes on from there"
                ),
                closing(Cluster(cluster) if cluster else ProcessPool(jobs)) as executor,
                terminal.progress_bar(f"{len(missing)} runs", len(missing) * scenarios[0].hours) as progress,
            ):
                for position, run in run_all(executor, [scenarios[index] for index in missing], progress):
                    key = keys[missing[position]]
                    results.add(key, run)
                    runs[key] = run
    return [runs[key] for key in keys]
