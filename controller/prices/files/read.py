"""Read prices in any known format. The content decides the format, never the file's name."""

import logging
import re
from dataclasses import dataclass
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from controller.config import Config
from controller.market.series import PriceSeries
from controller.prices.files import entsoe_xml, intervals
from controller.prices.files.afrr import ONE_PRICE, find_afrr, is_afrr
from controller.prices.files.columns import listed, named_column, price_column
from controller.prices.files.price_table import PRICE_LIMITS, PriceRows, PriceTable
from controller.prices.files.products import only_blocks
from controller.prices.files.units import Unit
from controller.prices.markets import Market, Published
from controller.prices.zones import zone_in
from controller.tables.content import FormatError, NoDataError, as_utf8, naming, quoted, read_bytes, unpack
from controller.tables.table import Table, find_table
from controller.tables.times.instants import Notes
from controller.times import HOUR_S, iso

log = logging.getLogger(__name__)

OMIE_HEADINGS = b"year;month;day;period;OMIE price PT;OMIE price ES;"
"""OMIE's file of marginal prices has only its own name where these belong."""


@dataclass(frozen=True)
class PriceFile:
    market: Market
    published: Published
    zone: str | None
    taken: str
    """Which column, zone, unit and time zone were taken, in words."""
    warnings: list[str]

    @property
    def series(self) -> PriceSeries:
        """Of a market that has only one."""
        (series,) = self.published
        return series


def read_prices(
    file: Path, config: Config, market: Market | None = None, column: str | None = None
) -> PriceFile:
    """`market` is the one that the file must be for, and `column` the heading to take. Warnings are logged."""
    with naming(file):
        found = parse_prices(read_bytes(file, PRICE_LIMITS), config, market, column)
    for warning in found.warnings:
        log.warning("%s: %s", file, warning)
    return found


def parse_prices(
    raw: bytes, config: Config, market: Market | None = None, column: str | None = None
) -> PriceFile:
    content = unpack(raw, PRICE_LIMITS)
    if isinstance(content, bytes):
        content = re.sub(rb"^MARGINALPDBC;.*", OMIE_HEADINGS, as_utf8(content), count=1)
    zone: str | None
    if isinstance(content, bytes) and re.match(rb"\s*+<[?!\w]", content):
        notes = Notes()
        series, zone = entsoe_xml.read_document(content, config.prices.zone, notes)
        market, published = _market(Unit.EUR_MWH, None, market), (series,)
        taken = f"ENTSO-E's coupled auction; zone {zone}; unit EUR/MWh; time zone UTC"
        return _checked(PriceFile(market, published, zone, taken, notes.warnings))
    block_hours = {config.market.fcr.block_hours, config.market.afrr.block_hours}
    table = only_blocks(find_table(content, PRICE_LIMITS), block_hours)
    prices = PriceTable(table, config.prices.zone, ZoneInfo(config.market.timezone))
    if market is Market.AFRR or (market is None and column is None and is_afrr(prices)):
        return _checked(_read_afrr(prices, config))
    return _checked(_read_one(prices, config, market, column))


def _checked(found: PriceFile) -> PriceFile:
    for series in filter(len, found.published):
        if gaps := series.gaps(series.starts_s[0], series.ends_s[-1]):
            found.warnings.append(describe_gaps(gaps))
    found.warnings[:] = dict.fromkeys(found.warnings)
    return found


def describe_gaps(gaps: list[tuple[int, int]]) -> str:
    spans = ", ".join(f"from {iso(start_s)} to {iso(end_s)}" for start_s, end_s in gaps[:5])
    return f"gap with no prices {spans}" + (f", and {len(gaps) - 5} more" if len(gaps) > 5 else "")


def _taken(table: Table, columns: list[int], zone: str | None, unit: Unit | None, market: Market) -> str:
    return (
        f"column{'s' * (len(columns) > 1)} {listed(table, columns)}; zone {zone or 'not stated'}; "
        f"unit {unit.value if unit else f'not stated, so {market.unit}'}; "
        f"time zone {' and '.join(table.timeline.zones_taken)}"
    )


def _read_one(prices: PriceTable, config: Config, market: Market | None, heading: str | None) -> PriceFile:
    table, notes = prices.table, prices.table.notes
    try:
        if heading is None:
            column, zone = price_column(table, prices.candidates, market, config.prices.zone)
        else:
            column = named_column(table, heading)
            zone = zone_in(table.head.headings[column])
        found = prices.read(column)
        rows = intervals.in_order(found.rows, notes)
    except FormatError:
        if is_afrr(prices) and heading is None:
            raise FormatError(f"its prices are for aFRR; give it as {Market.AFRR.flag}") from None
        raise
    notes.warn(rows.lines[: np.isnan(rows.values).argmin()], "no price; the series starts later")
    market = _market(found.unit, rows.usual_step_s, market)
    if market is Market.DAY_AHEAD:
        series = _day_ahead(rows, found.unit, notes)
    else:
        per_hour = found.unit is Unit.EUR_MW_HOUR
        series = _blocks(rows, per_hour, market, config, notes)
        hours = (series.ends_s - series.starts_s) / HOUR_S if per_hour else 1
        series = PriceSeries.of(series.starts_s, series.ends_s, series.prices * hours)
    zone = zone or prices.zone
    return PriceFile(
        market, (series,), zone, _taken(table, [column], zone, found.unit, market), notes.warnings
    )


def _read_afrr(prices: PriceTable, config: Config) -> PriceFile:
    table, notes, market = prices.table, prices.table.notes, Market.AFRR
    places, zone = find_afrr(prices, config.prices.zone)
    series: dict[str, PriceSeries] = {}
    unit, empty = None, NoDataError("it has no aFRR prices")
    for name, place in places.items():
        try:
            found = prices.read(place.column, place.body)
        except NoDataError as error:
            notes.warnings.append(str(empty := error))
            continue
        unit, per_hour = found.unit, _afrr_is_per_hour(found, table.head.headings[place.column])
        blocks = _blocks(intervals.in_order(found.rows, notes), per_hour, market, config, notes)
        series[name] = blocks if per_hour else blocks.per_hour()
    if not series:
        raise empty
    for direction in ("up", "down"):
        names = f"{direction}_average", f"{direction}_marginal"
        if found_series := [series[name] for name in names if name in series]:
            series |= {name: series.get(name, found_series[0]) for name in names}
            if len(found_series) == 1:
                notes.warnings.append(ONE_PRICE.format(direction))
    published = tuple(series.get(name, PriceSeries.of()) for name in market.columns)
    for average, marginal in (published[:2], published[2:]):
        _, ours, theirs = np.intersect1d(average.starts_s, marginal.starts_s, return_indices=True)
        if len(above := ours[average.prices[ours] > marginal.prices[theirs] + 0.01]):
            notes.warnings.append(
                f"the average price is above the marginal one in {len(above)} blocks, the first from "
                f"{iso(average.starts_s[above[0]])}; check that the columns are not swapped"
            )
    columns, zone = list(dict.fromkeys(place.column for place in places.values())), zone or prices.zone
    return PriceFile(market, published, zone, _taken(table, columns, zone, unit, market), notes.warnings)


def _afrr_is_per_hour(found: PriceRows, heading: str) -> bool:
    if found.unit in (None, Unit.EUR_MW_HOUR):
        return True
    if found.unit is not Unit.EUR_MW_BLOCK:
        raise FormatError(f"{quoted(heading)} is a price of energy, but aFRR capacity prices are in EUR/MW/h")
    # regelleistung.net wrote EUR/MW, and meant a block, before it changed to prices per hour.
    if not re.search(r"(?i)block|capacity_price_\[eur/mw\]", heading):
        raise FormatError(
            f"{quoted(heading)} could be per hour or per block; write EUR/MW/h or EUR/MW per block"
        )
    return False


def _market(unit: Unit | None, step_s: int | None, wanted: Market | None) -> Market:
    if unit is None:
        return wanted or (Market.FCR if (step_s or 0) > 2 * HOUR_S else Market.DAY_AHEAD)
    if wanted not in (None, Market.DAY_AHEAD) and not unit.per_mw:
        raise FormatError(
            f"its prices are in {unit.value}, but {wanted.value} prices are in EUR/MW per block or EUR/MW/h"
        )
    if wanted is Market.DAY_AHEAD and unit.per_mw:
        raise FormatError(
            f"its prices are in {unit.value}, so they are for FCR; give it as {Market.FCR.flag}"
        )
    return Market.FCR if unit.per_mw else Market.DAY_AHEAD


def _day_ahead(rows: intervals.Rows, unit: Unit | None, notes: Notes) -> PriceSeries:
    step_s = rows.usual_step_s
    if rows.ends_s is None and np.diff(rows.starts_s).min(initial=2 * HOUR_S) > HOUR_S and step_s:
        raise FormatError(
            f"its rows are {step_s // 60} minutes apart, but day-ahead prices hold for an hour or less; "
            "add an `end` column"
        )
    series = intervals.to_series(intervals.with_market_units(rows, notes))
    if unit is None and len(series) >= 12 and 0 < np.abs(series.prices).max() < 2:
        notes.warnings.append(
            "read as EUR/MWh, but the prices look like EUR/kWh; put the unit in the heading"
        )
    return series


def _blocks(
    rows: intervals.Rows, per_hour: bool, market: Market, config: Config, notes: Notes
) -> PriceSeries:
    block_hours = (config.market.fcr if market is Market.FCR else config.market.afrr).block_hours
    block_s, step_s = block_hours * HOUR_S, rows.usual_step_s
    if per_hour and step_s is not None and step_s <= HOUR_S:
        return intervals.to_series(intervals.with_market_units(rows, notes))
    # A file of two or three rows may show nothing but the block with the clock change.
    fits = step_s is None or step_s == block_s or (len(rows.lines) <= 3 and abs(step_s - block_s) == HOUR_S)
    if not fits and not (per_hour and rows.ends_s is not None):
        raise FormatError(
            f"its rows are {(step_s or 0) // 60} minutes apart, but an {market.value} block has {block_hours} hours; "
            f"set market.{market.value.lower()}.block_hours, or put EUR/MW/h in the heading if the prices are per hour"
        )
    return intervals.to_series(
        intervals.with_blocks(rows, block_hours, ZoneInfo(config.market.timezone), notes)
    )
