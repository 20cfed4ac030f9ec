"""The recent past, for the status page. Prometheus keeps the long one."""

from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

from controller.availability.needs import window
from controller.config.reserves import AFRR
from controller.core.core import Core
from controller.margins.estimation.excursion import Recalibration
from controller.market.calendar import Product
from controller.times import HOUR_S

SAMPLE_S = 300
KEPT_HOURS = 72
KEPT_SAMPLES = KEPT_HOURS * 3600 // SAMPLE_S


@dataclass(frozen=True, slots=True, kw_only=True)
class Sample:
    """A stored format, and the columns of /api/history."""

    at_s: int
    reported_soc: float | None
    centre: float
    margin: float
    window_low: float
    window_high: float
    power_mw: float | None
    fcr_mw: float
    day_ahead_mw: float
    intraday_mw: float
    price_eur_mwh: float | None
    fcr_price_eur_mw_h: float | None
    discharge_margin: float | None = None
    charge_margin: float | None = None
    afrr_up_mw: float = 0.0
    afrr_down_mw: float = 0.0
    afrr_called_mw: float | None = None

    @classmethod
    def of(cls, core: Core, at_s: int) -> Self:
        window_low, window_high = window(core.site, core.sold_mw)
        soc_range = core.learning.soc_range
        called_mw = sum(core.dispatcher.last.called_mw.get(product, 0.0) for product in AFRR)
        return cls(
            at_s=at_s,
            reported_soc=core.snapshot.soc,
            centre=core.learning.policy.centre,
            margin=core.learning.policy.margin,
            window_low=window_low,
            window_high=window_high,
            power_mw=core.snapshot.power_mw,
            fcr_mw=core.sold_mw.get(Product.FCR, 0.0),
            day_ahead_mw=core.trading.ledger.position_mw(Product.DAY_AHEAD, core.now_s),
            intraday_mw=core.trading.ledger.position_mw(Product.INTRADAY, core.now_s),
            price_eur_mwh=core.trading.prices.cleared(Product.DAY_AHEAD, core.now_s),
            fcr_price_eur_mw_h=core.trading.prices.cleared(Product.FCR, core.now_s),
            discharge_margin=soc_range.discharge_margin if soc_range else None,
            charge_margin=soc_range.charge_margin if soc_range else None,
            afrr_up_mw=core.sold_mw.get(Product.AFRR_UP, 0.0),
            afrr_down_mw=core.sold_mw.get(Product.AFRR_DOWN, 0.0),
            afrr_called_mw=None if core.snapshot.afrr_setpoint_mw is None else called_mw,
        )


@dataclass(frozen=True, slots=True, kw_only=True)
class CapacityRow:
    """What was last known of the battery on the day that starts at `at_s`. A stored format."""

    at_s: int
    usable_mwh: float | None
    usable_margin_mwh: float | None
    round_trip_efficiency: float | None
    soh: float | None

    @classmethod
    def of(cls, core: Core, at_s: int) -> Self:
        found = core.learning.findings
        return cls(
            at_s=at_s,
            usable_mwh=found.usable_mwh,
            usable_margin_mwh=found.usable_margin_mwh,
            round_trip_efficiency=found.round_trip_efficiency,
            soh=core.snapshot.soh,
        )


Row = Sample | Recalibration | CapacityRow


class History:
    def __init__(self, samples: Iterable[Sample], recalibrations: Iterable[Recalibration]) -> None:
        self.samples = deque(samples, KEPT_SAMPLES)
        self.recalibrations = deque(recalibrations, 100)
        # Bounded too, as the disk may stay full for weeks.
        self.unsaved: deque[Row] = deque(maxlen=KEPT_SAMPLES)

    def record(self, core: Core) -> None:
        """Call once a tick. The first tick of each five minutes is kept."""
        at_s = int(core.now_s) // SAMPLE_S * SAMPLE_S
        if not self.samples or self.samples[-1].at_s != at_s:
            self.samples.append(Sample.of(core, at_s))
            self.unsaved.append(self.samples[-1])
            if at_s % HOUR_S == 0 or len(self.samples) == 1:
                calendar = core.trading.auctions.calendar
                self.unsaved.append(CapacityRow.of(core, calendar.instant_s(calendar.day_of(at_s))))

    def recalibrated(self, found: Recalibration) -> None:
        self.recalibrations.append(found)
        self.unsaved.append(found)

    def saved(self, rows: Sequence[Row]) -> None:
        while self.unsaved and self.unsaved[0] in rows:
            self.unsaved.popleft()

    def between(self, start_s: float, end_s: float) -> list[Sample]:
        """In order of time. After a clock step back, the later sample of an instant wins."""
        by_time = {sample.at_s: sample for sample in self.samples if start_s <= sample.at_s <= end_s}
        return [by_time[at_s] for at_s in sorted(by_time)]
