"""A period to simulate, checked before anything runs."""

import logging
from dataclasses import dataclass
from typing import Self

from controller.backtest.plant import PAPER, Model, build_plant, choose_model
from controller.config import Config, with_overrides
from controller.config.reserves import AFRR
from controller.errors import InputError
from controller.market.calendar import Calendar
from controller.market.series import Prices, PriceSeries
from controller.prices.load import load_prices
from controller.times import HOUR_S, iso
from sim.plant import Plant

log = logging.getLogger(__name__)

DEFAULT_START = "2024-06-01"
MAX_HOURS = 20 * 8784


@dataclass(frozen=True)
class Scenario:
    config: Config
    prices: Prices
    start_s: int
    hours: int
    model: Model | None = None
    """The battery that `--plant` chose. With none it is the paper's."""

    @property
    def plant_name(self) -> str:
        return str(self.model or PAPER)

    def build_plant(self) -> Plant:
        return build_plant(self.config, self.start_s, self.end_s, self.model)

    @property
    def end_s(self) -> int:
        return self.start_s + self.hours * HOUR_S

    @classmethod
    def of(cls, config: Config, start: str | None, hours: int, plant: str | None = None) -> Self:
        """With no `start`, a price file's first whole day, or else DEFAULT_START."""
        if not 1 <= hours <= MAX_HOURS:
            raise InputError(f"--hours must be from 1 to {MAX_HOURS}, not {hours}")
        model = choose_model(plant)
        calendar = Calendar(config.market)
        start_s = calendar.parse(start or DEFAULT_START)
        if start_s % config.market.step_s:
            raise InputError(
                f"--start {start} is not the start of a {config.market.step_minutes} min market step"
            )
        prices = load_prices(config, start_s, start_s + hours * HOUR_S)
        if start is None and config.prices.source == "file":
            start_s = calendar.next_midnight_s(int(prices.day_ahead_eur_mwh.starts_s[0]))
            if config.prices.fcr_source in ("synthetic", "regelleistung"):  # These depend on the period.
                prices = load_prices(config, start_s, start_s + hours * HOUR_S)
        tick_s = config.emulator.tick_seconds
        if config.control.fcr == "controller" and config.market.fcr.activation:
            # Here the tick itself has to follow the frequency.
            tick_s = min(tick_s, 10)
        if 0 < 60 * config.market.lead_minutes < tick_s:
            tick_s = 60  # A longer one could step over the time for bids.
        if config.prices.afrr_file and not config.market.afrr.enabled:
            log.warning("the aFRR prices are not used; --set market.afrr.enabled=true bids in that market")
        for warning in config.warnings:
            log.warning("%s", warning)
        timing = {
            "control.tick_seconds": tick_s,
            "device.revert_seconds": max(3 * tick_s, config.device.revert_seconds),
        }
        # The emulated device can always add the droop itself, which long ticks need.
        fixed = {"market.awards": "accept", "control.fcr": config.control.fcr or "device"}
        config = with_overrides(config, timing | fixed)
        scenario = cls(config, prices, start_s, hours, model)
        scenario._check_coverage()
        return scenario

    def _check_coverage(self) -> None:
        needed = {"day-ahead": self.prices.day_ahead_eur_mwh, "FCR": self.prices.fcr_eur_mw_h}
        if self.config.market.afrr.enabled:
            marginals = [self.prices.afrr(product)[1] for product in AFRR]
            if not any(map(len, marginals)):
                raise InputError("market.afrr.enabled needs aFRR prices; give them with --afrr-prices FILE")
            # A block with no price is a block in which no bid wins, so only the span has to fit.
            needed["aFRR"] = _span(max(marginals, key=len))
        for name, series in needed.items():
            if series is not None and (gaps := series.gaps(self.start_s, self.end_s)):
                more = f" and in {len(gaps) - 1} more span(s)" if len(gaps) > 1 else ""
                known = (
                    f"; they run from {iso(series.starts_s[0])} to {iso(series.ends_s[-1])}"
                    if len(series)
                    else ""
                )
                raise InputError(
                    f"the {name} prices are missing from {iso(gaps[0][0])} to {iso(gaps[0][1])}{more}{known}. "
                    "Change --start or --hours, or give prices that cover the period"
                )


def _span(series: PriceSeries) -> PriceSeries:
    return PriceSeries(series.starts_s[:1], series.ends_s[-1:], series.prices[:1])
