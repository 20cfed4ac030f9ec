"""Read a plain timestamp,price file."""

from datetime import datetime
from pathlib import Path

import numpy as np

from controller.config.market import MarketConfig
from controller.errors import InputError
from controller.market.series import PriceSeries


def read_prices(file: Path, market: MarketConfig, fcr: bool) -> PriceSeries:
    try:
        rows = [line.split(",") for line in file.read_text().splitlines()[1:]]
        starts_s = np.array([int(datetime.fromisoformat(row[0]).timestamp()) for row in rows])
        prices = [float(row[1]) for row in rows]
    except (OSError, ValueError, IndexError) as error:
        raise InputError(f"cannot read {file}: {error}") from None
    step_s = market.fcr.block_hours * 3600 if fcr else np.diff(starts_s).min()
    ends_s = np.append(starts_s[1:], starts_s[-1] + step_s) if fcr else starts_s + step_s
    return PriceSeries.of(starts_s, ends_s, prices)
