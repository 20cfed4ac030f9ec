"""`truesoc prices`: see how a price file is read, and download prices."""

import json
import re
import sys
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any
from zoneinfo import ZoneInfo

import typer

from controller.cli.options import ConfigFile, Json, Preset, Sets, build_config
from controller.errors import InputError, RunError
from controller.times import iso

if TYPE_CHECKING:
    from controller.prices.markets import Published

app = typer.Typer(help="Read price files and download prices.", no_args_is_help=True)

Zone = Annotated[str | None, typer.Option(metavar="Z", help="Bidding zone, such as DE-LU or FR.")]


@app.command()
def show(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Day-ahead, FCR or aFRR prices.")],
    zone: Zone = None,
    column: Annotated[
        str | None,
        typer.Option(metavar="HEADING", help="The column to take, where several could be the price."),
    ] = None,
    as_json: Json = False,
    config_file: ConfigFile = None,
    preset: Preset = None,
    sets: Sets = None,
) -> None:
    """Print a file's prices as truesoc reads them, and say which column, zone, unit and time zone it took."""
    from controller.prices.files.read import read_prices

    config = build_config(config_file, preset, sets, flags={"prices.zone": zone, "prices.column": column})
    found = read_prices(file, config, column=config.prices.column)
    print(f"{file}: took {found.taken}", file=sys.stderr)
    market, rows = found.market, _rows(found.published)
    if as_json:
        print(
            json.dumps([dict(zip(("start", "minutes", *market.columns), row, strict=True)) for row in rows])
        )
        return
    names = [name.replace("_", " ") for name in market.columns] if len(market.columns) > 1 else [market.unit]
    widths = [max(len(name), 9) for name in names]
    print(f"{'start (UTC)':20}  minutes", *map(str.rjust, names, widths), sep="  ")
    for start, minutes, *prices in rows:
        cells = ("-" if price is None else f"{price:.2f}" for price in prices)
        print(f"{start}  {minutes:7}", *map(str.rjust, cells, widths), sep="  ")
    where = f" for {found.zone}" if found.zone else ""
    for name, series in zip(names, found.published, strict=True):
        if len(series):
            print(
                f"{len(series)} {market.value}{f' {name}' * (len(names) > 1)} prices{where}: "
                f"lowest {series.prices.min():.2f}, mean {series.prices.mean():.2f}, "
                f"highest {series.prices.max():.2f} {market.unit}"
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
            help="energy-charts or entsoe; regelleistung for FCR and aFRR. "
            "Default: prices.source if it is online, or else energy-charts.",
        ),
    ] = None,
    market: Annotated[
        str | None, typer.Option(metavar="day-ahead|fcr|afrr", help="Default: the source's first.")
    ] = None,
    zone: Zone = None,
    config_file: ConfigFile = None,
    preset: Preset = None,
    sets: Sets = None,
) -> None:
    """Download day-ahead, FCR or aFRR prices to a CSV file."""
    from controller.atomic import write_atomically
    from controller.prices.days import local_s
    from controller.prices.files.read import describe_gaps
    from controller.prices.online.apis import APIS
    from controller.prices.online.source import OnlinePrices, download

    config = build_config(config_file, preset, sets, flags={"prices.zone": zone})
    offers = [(name, sold) for name, sold in APIS if (market or sold.value).lower() == sold.value.lower()]
    if not offers:
        raise InputError(f"--market {market}: choose day-ahead, fcr or afrr")
    offers.sort(key=lambda offer: offer[0] != (source or config.prices.source))
    if source not in (None, offers[0][0]):
        raise InputError(f"--source {source}: choose one of {', '.join(dict(offers))}")
    source, chosen = offers[0]
    timezone = ZoneInfo(config.market.timezone)
    start_s, end_s = local_s(_day("--from", first), 0, timezone), local_s(_day("--to", last), 24, timezone)
    if end_s <= start_s:
        raise InputError(f"--to {last} is before --from {first}; swap them")
    if not output.parent.is_dir() or (output.exists() and not output.is_file()):
        raise InputError(f"-o {output}: name a regular file in a folder that exists")

    online = OnlinePrices(source, config, chosen)
    published = download(online, start_s, end_s)
    if not (rows := _rows(published)):
        raise RunError(
            f"{source} has no prices for {online.api.zone} from {first} to {last}; nothing was written"
        )
    unit = "_".join(re.findall(r"\w+", chosen.unit.replace(" per ", " "))).lower()
    lines = [",".join(["timestamp_utc", *(f"{name}_{unit}" for name in chosen.columns), "minutes", "zone"])]
    for start, minutes, *prices in rows:
        cells = ("" if price is None else str(price) for price in prices)
        lines.append(",".join([start, *cells, str(minutes), online.api.zone]))
    try:
        write_atomically(output, "\n".join(lines) + "\n")
    except OSError as error:
        raise RunError(f"cannot write {output}: {error.strerror}") from None
    if gaps := min(published, key=len).gaps(start_s, end_s):
        print(f"{source}: {describe_gaps(gaps)}", file=sys.stderr)
    print(f"wrote {len(rows)} prices from {source} to {output}", file=sys.stderr)


def _rows(published: "Published") -> list[tuple[Any, ...]]:
    """Start, minutes and each series' price, which is None where it has none."""
    rows: dict[tuple[int, int], list[float | None]] = {}
    for index, series in enumerate(published):
        spans = zip(series.starts_s.tolist(), series.ends_s.tolist(), strict=True)
        for span, price in zip(spans, series.prices.tolist(), strict=True):
            rows.setdefault(span, [None] * len(published))[index] = round(price, 8) + 0.0
    return [(iso(start_s), (end_s - start_s) // 60, *rows[start_s, end_s]) for start_s, end_s in sorted(rows)]


def _day(option: str, text: str) -> date:
    try:
        day = date.fromisoformat(text)
    except ValueError:
        raise InputError(f"{option} {text}: write the date as 2024-06-01") from None
    if not 2000 <= day.year < 2100:
        raise InputError(f"{option} {text}: the year must be from 2000 to 2099")
    return day
