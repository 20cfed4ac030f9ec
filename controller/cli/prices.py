"""`truesoc prices`: see how a price file is read, and download prices."""

import json
import sys
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Annotated
from zoneinfo import ZoneInfo

import typer

from controller.cli.options import ConfigFile, Json, Preset, Sets, build_config
from controller.errors import InputError, RunError
from controller.times import iso

if TYPE_CHECKING:
    from controller.market.series import PriceSeries

app = typer.Typer(help="Read price files and download prices.", no_args_is_help=True)

Zone = Annotated[str | None, typer.Option(metavar="Z", help="Bidding zone, such as DE-LU or FR.")]


@app.command()
def show(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Day-ahead or FCR prices.")],
    zone: Zone = None,
    as_json: Json = False,
    config_file: ConfigFile = None,
    preset: Preset = None,
    sets: Sets = None,
) -> None:
    """Print a file's prices as truesoc reads them: EUR/MWh, or for FCR, EUR/MW per block."""
    from controller.prices.files.read import read_prices

    found = read_prices(file, build_config(config_file, preset, sets, flags={"prices.zone": zone}))
    rows = _rows(found.series)
    if as_json:
        print(
            json.dumps(
                [{"start": start, "minutes": minutes, "price": price} for start, minutes, price in rows]
            )
        )
        return
    unit = "EUR/MW per block" if found.fcr else "EUR/MWh"
    print(f"{'start (UTC)':20}  minutes  {unit:>9}")
    print(
        "\n".join(f"{start}  {minutes:7}  {price:{max(len(unit), 9)}.2f}" for start, minutes, price in rows)
    )
    prices = found.series.prices
    where = f" for {found.zone}" if found.zone else ""
    print(
        f"{len(rows)} {'FCR' if found.fcr else 'day-ahead'} prices{where}: "
        f"lowest {prices.min():.2f}, mean {prices.mean():.2f}, highest {prices.max():.2f} {unit}"
    )


@app.command()
def fetch(
    first: Annotated[str, typer.Option("--from", metavar="DATE", help="First delivery day.")],
    last: Annotated[str, typer.Option("--to", metavar="DATE", help="Last delivery day, included.")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="The CSV file to write.")],
    source: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="energy-charts or entsoe; regelleistung for FCR. "
            "Default: prices.source if it is online, or else energy-charts.",
        ),
    ] = None,
    zone: Zone = None,
    config_file: ConfigFile = None,
    preset: Preset = None,
    sets: Sets = None,
) -> None:
    """Download day-ahead or FCR prices to a CSV file."""
    from controller.atomic import write_atomically
    from controller.prices.files.read import describe_gaps
    from controller.prices.online.apis import APIS
    from controller.prices.online.source import OnlinePrices, download
    from controller.tables.days import local_s

    config = build_config(config_file, preset, sets, flags={"prices.zone": zone})
    source = source or ("entsoe" if config.prices.source == "entsoe" else "energy-charts")
    if source not in APIS:
        raise InputError(f"--source {source}: choose one of {', '.join(APIS)}")
    timezone = ZoneInfo(config.market.timezone)
    start_s, end_s = local_s(_day("--from", first), 0, timezone), local_s(_day("--to", last), 24, timezone)
    if end_s <= start_s:
        raise InputError(f"--to {last} is before --from {first}; swap them")
    if not output.parent.is_dir() or (output.exists() and not output.is_file()):
        raise InputError(f"-o {output}: name a regular file in a folder that exists")

    online = OnlinePrices(source, config)
    series = download(online, start_s, end_s)
    if not len(series):
        raise RunError(
            f"{source} has no prices for {online.api.zone} from {first} to {last}; nothing was written"
        )
    lines = [f"timestamp_utc,{'price_eur_mw_block' if online.api.fcr else 'price_eur_mwh'},minutes,zone"]
    lines += [f"{start},{price},{minutes},{online.api.zone}" for start, minutes, price in _rows(series)]
    try:
        write_atomically(output, "\n".join(lines) + "\n")
    except OSError as error:
        raise RunError(f"cannot write {output}: {error.strerror}") from None
    if gaps := series.gaps(start_s, end_s):
        print(f"{source}: {describe_gaps(gaps)}", file=sys.stderr)
    print(f"wrote {len(series)} prices from {source} to {output}", file=sys.stderr)


def _rows(series: "PriceSeries") -> list[tuple[str, int, float]]:
    columns = zip(series.starts_s.tolist(), series.ends_s.tolist(), series.prices.tolist(), strict=True)
    return [
        (iso(start_s), (end_s - start_s) // 60, round(price, 8) + 0.0) for start_s, end_s, price in columns
    ]


def _day(option: str, text: str) -> date:
    try:
        day = date.fromisoformat(text)
    except ValueError:
        raise InputError(f"{option} {text}: write the date as 2024-06-01") from None
    if not 2000 <= day.year < 2100:
        raise InputError(f"{option} {text}: the year must be from 2000 to 2099")
    return day
