"""What the BMS's scale holds and what is lost, from one regression over all legs.

In each leg, the energy taken in went into the cells or was lost. Legs in mid-range say what went in by the BMS's
count, which may be biased. Legs from an end to an end know it for sure, and so tell that bias from the losses.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from controller.arrays import Floats
from controller.audit.changes import LEAST_CHANGE, Change, find_changes
from controller.audit.fitting import MAD_SD, Figure, Z, covariance_of, mean_of, robust_fit
from controller.audit.legs import LEG_SOC, Legs
from controller.config.battery import BatteryConfig
from controller.times import DAY_S

SHARE, SQUARED, IDLE, AT_FULL, BMS_SHARE, BMS_DRIFT, ERAS = range(7)
"""What is lost per energy moved, per squared load, per hour and per arrival at full; what the BMS's count adds to the
first and the third; and then for each era its scale, and for each what lies between its ends."""
LOSS_PRIOR = {False: (0.012, 0.025), True: (0.005, 0.015)}
"""The share that is lost each way, and its deviation: with a converter, and at the cells."""
SQUARED_PRIOR, IDLE_SD = (0.02, 0.02), 0.01
"""Of rated power: the loss at full load that goes with its square, and that at rest."""
AT_FULL_SD = 0.015
"""Of the capacity. Balancers burn some at full, and a tail of the charge may go unseen."""
BMS_SHARE_SD, BMS_DRIFT_SD = 0.006, 0.005 / 24
LEG_SD = 0.006
"""In capacities: the scatter of a leg in mid-range, until the log shows its own."""
END_SD, FLOW_SD = 0.005, 0.005
"""How well an end repeats, and how well the losses of a capacity's worth of flow are known."""
BEND_SD, UNSEEN_SD = 0.006, 0.02
"""A point holds more at some SOCs than at others. The second is for the part of the range that no leg covers."""
STRANDED = 0.035
"""A battery that cuts off under load may leave this much in its cells."""
LEAST_WAY_SOC = 0.2
LAST_LEGS = (5, 0.04), (2, 0.15)
"""So many legs at the end of a log, each off by this share, put the scale in doubt."""
LEAST_LOSS, USUAL_LOSS = 0.002, 0.08
"""No battery loses less than the first each way, and few lose more than the second."""
WIDEST_SCALE, WIDEST_ROUND_TRIP, WIDEST_IDLE = 0.2, 0.07, 0.005
"""A figure whose range reaches further is unknown. The first is a share of itself, the last of rated power."""
RECENT_DAYS, RECENT_CROSSINGS = 180, 9
"""A capacity fades, so only the last so many count."""
CREDIBLE_CROSSING = 0.5, 1.3
"""Of the scale. Beyond that, one of its ends was none."""


@dataclass(frozen=True)
class Step:
    when: Change
    before_mwh: Figure
    after_mwh: Figure

    @property
    def change(self) -> float:
        return self.after_mwh.value / self.before_mwh.value - 1


class Energy:
    def __init__(
        self,
        legs: Legs,
        between_ends: Legs,
        battery: BatteryConfig,
        *,
        is_dc: bool,
        suspected: Change | None = None,
    ) -> None:
        """`between_ends` have 1 and 0 for the SOC at full and at empty. `suspected` is when a unit left for good."""
        # A leg in which nothing at all changed may be a logger that had stopped.
        legs = legs.part((legs.moved_mwh > 0) | (legs.rise != 0))
        self.legs, self._ends, self._battery, self._is_dc = legs, between_ends, battery, is_dc
        self._solve([])
        changes = find_changes(legs, self.capacities_mwh(legs, by_bms=True))
        if suspected and all(change.latest_s < suspected.earliest_s for change in changes):
            changes.append(suspected)
        edges_s = [change.at_s for change in changes]
        if (
            len(legs.ends_s)
            and (recent_s := legs.ends_s[-1] - RECENT_DAYS * DAY_S)
            > max(edges_s, default=legs.starts_s[0]) + RECENT_DAYS * DAY_S / 2
        ):
            edges_s.append(recent_s)
        self._solve(edges_s)
        self.scales_mwh = [self._scale(era) for era in range(len(edges_s) + 1)]
        """What 100 points of the BMS's SOC hold in each era. `edges_s` lie between the eras."""
        pairs = zip(changes, self.scales_mwh, self.scales_mwh[1:], strict=False)
        steps = [Step(change, before, after) for change, before, after in pairs if before and after]
        self.steps = [step for step in steps if abs(step.change) >= 0.8 * LEAST_CHANGE]
        self.since_s = changes[-1].latest_s if changes else -math.inf
        """The capacity has had no step since."""

    def _losses(self, legs: Legs) -> Floats:
        """For each leg, what the first three parameters are multiplied by, in nameplates."""
        battery = self._battery
        terms = legs.moved_mwh, legs.squared_mw2h / battery.power_mw, legs.hours * battery.power_mw
        return np.column_stack(terms) / battery.energy_mwh

    def _solve(self, edges_s: list[float]) -> None:
        # In a short leg, the SOC's rounding would be mistaken for losses.
        legs, ends = self.legs.merged(edges_s), self._ends
        # A rack that drops out takes its charge with it.
        ends = ends.part(np.searchsorted(edges_s, ends.starts_s) == np.searchsorted(edges_s, ends.ends_s))
        energy_mwh, eras = self._battery.energy_mwh, len(edges_s) + 1
        self.edges_s = edges_s

        def rises(some: Legs) -> Floats:
            return np.asarray(
                np.eye(eras)[np.searchsorted(edges_s, some.starts_s, "right")] * some.rise[:, None]
            )

        moved, count = legs.moved_mwh / energy_mwh, len(legs.rise)
        by_bms = np.column_stack([np.zeros(count), moved, legs.hours])
        rows = np.block(
            [
                [self._losses(legs), by_bms, rises(legs), 0 * rises(legs)],
                [self._losses(ends), np.outer(ends.to_soc, [1, 0, 0]), 0 * rises(ends), rises(ends)],
            ]
        )
        values = np.append(legs.net_mwh, ends.net_mwh) / energy_mwh
        priors = [LOSS_PRIOR[self._is_dc], SQUARED_PRIOR, (0, IDLE_SD), (0, AT_FULL_SD)]
        prior, prior_sd = np.array([*priors, (0, BMS_SHARE_SD), (0, BMS_DRIFT_SD), *[(1, 1)] * 2 * eras]).T
        shape, end_sd = np.sqrt(0.5 + moved / 0.3), np.hypot(END_SD, FLOW_SD * ends.moved_mwh / energy_mwh)
        fit, leg_sd = prior, 5 * LEG_SD
        for _ in range(4):
            # A BMS that seems biased may well be much more so.
            prior_sd[BMS_SHARE] = math.hypot(BMS_SHARE_SD, 1.5 * fit[BMS_SHARE])
            sd = np.append(leg_sd * shape, end_sd)
            fit, weights = robust_fit(rows, values, sd, prior, prior_sd, fit)
            misses = np.abs(values - rows @ fit)[:count] / shape
            seen = (MAD_SD * np.quantile(misses, 0.6)) ** 2 if count else 0.0
            leg_sd = math.sqrt((count * seen + 4 * LEG_SD**2) / (max(count - 3, 0) + 4))
        self._covariance = covariance_of(rows * weights[:, None], prior_sd)
        # No battery gains at rest. Unless it is a clear offset of the meter, that is a loss put in the wrong place.
        if -2.5 * math.sqrt(self._covariance[IDLE, IDLE]) < fit[IDLE] < 0:
            prior_sd[IDLE] /= 10
            fit, _ = robust_fit(rows, values, sd, prior, prior_sd, fit)
        self._fit = fit

    def _figure(self, mix: dict[int, float], more_sd: float) -> Figure:
        """A sum of parameters, each with its factor."""
        factors = np.zeros(len(self._fit))
        factors[list(mix)] = list(mix.values())
        sd = math.sqrt(factors @ self._covariance @ factors + more_sd**2)
        return Figure.around(factors @ self._fit, Z * sd)

    def capacities_mwh(self, legs: Legs, *, by_bms: bool) -> Floats:
        """What the whole range would hold, by each leg alone. NaN where it hardly moved."""
        lost_mwh = self._losses(legs) @ self._fit[:AT_FULL] * self._battery.energy_mwh
        if by_bms:
            lost_mwh += self._fit[BMS_SHARE] * legs.moved_mwh
            lost_mwh += self._fit[BMS_DRIFT] * legs.hours * self._battery.energy_mwh
        return np.asarray((legs.net_mwh - lost_mwh) / np.where(np.abs(legs.rise) >= 0.08, legs.rise, np.nan))

    def _scale(self, era: int) -> Figure | None:
        legs = self.legs.part(np.searchsorted(self.edges_s, self.legs.starts_s, "right") == era)
        if np.abs(legs.rise).sum() < LEAST_WAY_SOC:
            return None
        seen = float(np.ptp(np.quantile([legs.from_soc, legs.to_soc], [0.02, 0.98])))
        index = ERAS + era
        sizes_mwh = self.capacities_mwh(legs, by_bms=True)
        sizes = np.log(sizes_mwh[sizes_mwh > 0])
        doubts = (
            BEND_SD + UNSEEN_SD * (1 - seen),
            # Noise in the SOC makes every leg seem longer than it was.
            (MAD_SD * np.median(np.abs(sizes - np.median(sizes)))) ** 2 if len(sizes) else 0.0,
            # Where charge and discharge disagree in a way that losses cannot explain, either may be right.
            max(self.gain, self.imbalance.value - USUAL_LOSS, 0) / Z,
        )
        found = self._figure({index: 1}, self._fit[index] * math.hypot(*doubts))
        if not found.half_width < WIDEST_SCALE * found.value:
            return None
        found = found.times(self._battery.energy_mwh)
        # Last legs that disagree with the rest may be a step that is too young to be sure of.
        credible_mwh = sizes_mwh[np.abs(sizes_mwh / found.value - 1) < 0.6]
        for count, least in LAST_LEGS if era == len(self.edges_s) else ():
            changes = credible_mwh[-count:] / found.value - 1
            if len(changes) == count and (changes.min() > least or changes.max() < -least):
                lately_mwh = float(np.median(credible_mwh[-count:]))
                return Figure(
                    found.value, min(found.low, 0.97 * lately_mwh), max(found.high, 1.03 * lately_mwh)
                )
        return found

    @cached_property
    def gain(self) -> float:
        """The share by which a point gives more than it took, at the meter. Only a bias makes it positive."""
        legs = self.legs.merged(self.edges_s)
        legs = legs.part(np.abs(legs.rise) >= LEAST_WAY_SOC)
        sizes_mwh, eras = legs.net_mwh / legs.rise, np.searchsorted(self.edges_s, legs.starts_s, "right")
        longest = eras == np.bincount(eras, minlength=1).argmax()
        taken, given = (sizes_mwh[longest & (way * legs.rise > 0)] for way in (1, -1))
        return float(np.median(given) / np.median(taken)) - 1 if min(len(taken), len(given)) > 1 else 0.0

    @cached_property
    def doubt_soc(self) -> float:
        """How large an error the rows alone can feign, because they are noisy or far apart."""
        legs = self.legs.part(self.legs.rise > 0)
        scales = np.array([scale.value if scale else np.nan for scale in self.scales_mwh])
        shares = self.capacities_mwh(legs, by_bms=True) / scales[np.searchsorted(self.edges_s, legs.ends_s)]
        if not len(misses := np.abs((shares - 1) * legs.rise)[~np.isnan(shares)]):
            return 0.0
        # In mid-range a BMS only counts. And a leg overshoots its length by about one row's way.
        return max(float(np.quantile(misses, 0.9)), (float(np.quantile(legs.rise, 0.9)) - LEG_SOC) / 5)

    @property
    def scale_mwh(self) -> Figure | None:
        """At the end of the log."""
        return self.scales_mwh[-1]

    @property
    def as_of_s(self) -> float | None:
        """When the SOC last moved far enough to show the scale."""
        ends_s = self.legs.ends_s[np.abs(self.legs.rise) >= LEG_SOC / 2]
        return float(ends_s[-1]) if len(ends_s) and self.scale_mwh else None

    @property
    def crossings(self) -> Legs:
        """The legs from one end to the other that can be true."""
        legs = self._ends.part(self._ends.rise != 0)
        scales_mwh = np.array(
            [scale.value if scale else self._battery.energy_mwh for scale in self.scales_mwh]
        )
        shares = (
            self.capacities_mwh(legs, by_bms=False) / scales_mwh[np.searchsorted(self.edges_s, legs.ends_s)]
        )
        return legs.part((shares >= CREDIBLE_CROSSING[0]) & (shares <= CREDIBLE_CROSSING[1]))

    @property
    def recent_crossings(self) -> Legs:
        legs = self.crossings
        return legs.part(legs.starts_s >= self.since_s).part(slice(-RECENT_CROSSINGS, None))

    @cached_property
    def end_to_end_mwh(self) -> Figure | None:
        legs = self.recent_crossings
        if not len(found := self.capacities_mwh(legs, by_bms=False)):
            return None
        usual_mwh, battery = float(np.median(found)), self._battery
        # Errors in the losses cancel as far as there are crossings both ways.
        terms = np.mean(self._losses(legs) * legs.rise[:, None], axis=0)
        by_losses = self._figure(dict(enumerate(terms.tolist())), 0.01).half_width * battery.energy_mwh
        half_width = math.hypot(mean_of(found, END_SD * usual_mwh).half_width, by_losses)
        half_width = min(half_width, usual_mwh / 2)
        # What puts the scale in doubt puts this in doubt too.
        least = self.scale_mwh.low / self.scale_mwh.value if self.scale_mwh else 1.0
        return Figure(
            usual_mwh, min(usual_mwh - half_width, least * usual_mwh), usual_mwh * (1 + STRANDED) + half_width
        )

    @property
    def loss_share(self) -> Figure:
        """Of the energy moved, each way, as the battery was run. One meter cannot tell which way loses more."""
        return self._figure({SHARE: 1, SQUARED: self._usual_load}, 0.004)

    @property
    def imbalance(self) -> Figure:
        """The same as the BMS counts it, with its bias."""
        return self._figure({SHARE: 1, SQUARED: self._usual_load, BMS_SHARE: 1}, 0.0)

    @cached_property
    def _usual_load(self) -> float:
        terms = np.vstack([self._losses(self.legs), self._losses(self._ends)]).sum(axis=0)
        return float(terms[SQUARED] / (terms[SHARE] or 1.0))

    @property
    def round_trip(self) -> Figure | None:
        """Without the idle loss. None where the log cannot tell, or says that the battery gains energy."""
        share = self.loss_share
        value, low, high = ((1 - one) / (1 + one) for one in (share.value, share.high, share.low))
        # With a range that wide, the figure would be little more than what was assumed.
        is_known = share.half_width < min(WIDEST_ROUND_TRIP / 2, 0.9 * Z * LOSS_PRIOR[self._is_dc][1])
        return (
            Figure(value, low, min(high, 1.0))
            if is_known and share.value > LEAST_LOSS and low > 0.5
            else None
        )

    @property
    def idle_mw(self) -> Figure | None:
        found = self._figure({IDLE: 1}, 0.0005 + 0.08 * abs(self._fit[IDLE]))
        if found.half_width > WIDEST_IDLE or found.high <= 0:
            return None
        return Figure(max(found.value, 0.0), max(found.low, 0.0), found.high).times(self._battery.power_mw)
