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
from controller.prices.files.price_table import PriceRows, read_table
from controller.prices.files.units import Unit
from controller.tables.content import PRICE_LIMITS, FormatError, as_utf8, naming, read_bytes, unpack
from controller.tables.instants import Notes
from controller.tables.table import find_table
from controller.times import HOUR_S, iso

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class PriceFile:
    series: PriceSeries
    """EUR/MWh; or for FCR, EUR/MW per block."""
    fcr: bool
    zone: str | None
    warnings: list[str]


def read_prices(file: Path, config: Config, fcr: bool | None = None) -> PriceFile:
    """`fcr` says which market the file must be for; None takes either. Warnings are logged."""
    with naming(file):
        found = parse_prices(read_bytes(file, PRICE_LIMITS), config, fcr)
    for warning in found.warnings:
        log.warning("%s: %s", file, warning)
    return found


def parse_prices(raw: bytes, config: Config, fcr: bool | None = None) -> PriceFile:
    content = unpack(raw, PRICE_LIMITS)
    if isinstance(content, bytes):
        content = as_utf8(content)
    zone: str | None
    if isinstance(content, bytes) and re.match(rb"\s*+<[?!\w]", content):
        notes = Notes()
        series, zone = entsoe_xml.read_document(content, config.prices.zone, notes)
        fcr = _market(Unit.EUR_MWH, None, fcr)
    else:
        table = find_table(content, PRICE_LIMITS)
        found = read_table(table, config.prices.zone, ZoneInfo(config.market.timezone))
        notes, zone = table.notes, found.zone
        series, fcr = _to_series(found, fcr, config, notes)
    if gaps := series.gaps(series.starts_s[0], series.ends_s[-1]):
        notes.warnings.append(describe_gaps(gaps))
    return PriceFile(series, fcr, zone, notes.warnings)


def describe_gaps(gaps: list[tuple[int, int]]) -> str:
    spans = ", ".join(f"from {iso(start_s)} to {iso(end_s)}" for start_s, end_s in gaps[:5])
    return f"gap with no prices {spans}" + (f", and {len(gaps) - 5} more" if len(gaps) > 5 else "")


def _market(unit: Unit | None, step_s: int | None, fcr: bool | None) -> bool:
    """Whether the prices are FCR's."""
    if unit is None:
        return (step_s or 0) > 2 * HOUR_S if fcr is None else fcr
    if fcr and not unit.is_fcr:
        raise FormatError(
            f"its prices are in {unit.value}, but FCR prices are in EUR/MW per block or EUR/MW/h"
        )
    if fcr is False and unit.is_fcr:
        raise FormatError(f"its prices are in {unit.value}, so they are for FCR; give it as --fcr-prices")
    return unit.is_fcr


def _to_series(found: PriceRows, fcr: bool | None, config: Config, notes: Notes) -> tuple[PriceSeries, bool]:
    rows, block_hours = intervals.in_order(found.rows, notes), config.market.fcr.block_hours
    block_s = block_hours * HOUR_S
    step_s = rows.usual_step_s
    notes.warn(rows.lines[: np.isnan(rows.values).argmin()], "no price; the series starts later")
    fcr = _market(found.unit, step_s, fcr)
    apart = f"its rows are {(step_s or 0) // 60} minutes apart"

    if not fcr:
        if rows.ends_s is None and np.diff(rows.starts_s).min(initial=2 * HOUR_S) > HOUR_S and step_s:
            raise FormatError(f"{apart}, but day-ahead prices hold for an hour or less; add an `end` column")
        series = intervals.to_series(intervals.with_market_units(rows, notes))
        if found.unit is None and len(series) >= 12 and 0 < np.abs(series.prices).max() < 2:
            notes.warnings.append(
                "read as EUR/MWh, but the prices look like EUR/kWh; put the unit in the heading"
            )
        return series, False

    per_hour = found.unit is Unit.EUR_MW_HOUR
    if per_hour and step_s is not None and step_s <= HOUR_S:
        rows = intervals.with_market_units(rows, notes)
    elif step_s is None or (per_hour and rows.ends_s is not None) or _fits_blocks(rows, step_s, block_s):
        rows = intervals.with_blocks(rows, block_hours, ZoneInfo(config.market.timezone), notes)
    else:
        raise FormatError(
            f"{apart}, but an FCR block has {block_hours} hours; "
            "set market.fcr.block_hours, or put EUR/MW/h in the heading if the prices are per hour"
        )
    series = intervals.to_series(rows)
    hours = (series.ends_s - series.starts_s) / HOUR_S if per_hour else 1
    return PriceSeries.of(series.starts_s, series.ends_s, series.prices * hours), True


def _fits_blocks(rows: intervals.Rows, step_s: int, block_s: int) -> bool:
    """A file of two or three rows may show nothing but the block with the clock change."""
    return step_s == block_s or (len(rows.lines) <= 3 and abs(step_s - block_s) == HOUR_S)
