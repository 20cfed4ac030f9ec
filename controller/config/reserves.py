"""The products that a site can sell, and the one table that describes the reserves among them.

Up means that the battery discharges, and down that it charges. FCR is sold in both directions at once, and
aFRR in each direction apart. Reserves that are sold for the same time add up, in power and in energy held.
"""

import math
from dataclasses import dataclass
from enum import StrEnum

from controller.config.market import AfrrRules, FcrRules
from controller.config.schema import Config


class Product(StrEnum):
    FCR = "fcr"
    DAY_AHEAD = "day_ahead"
    INTRADAY = "intraday"
    AFRR_UP = "afrr_up"
    AFRR_DOWN = "afrr_down"


AFRR = (Product.AFRR_UP, Product.AFRR_DOWN)
RESERVES = (Product.FCR, *AFRR)


@dataclass(frozen=True, kw_only=True)
class Reserve:
    """One reserve product at one site. Each `per_mw` figure is for one MW sold."""

    product: Product
    name: str
    """For people to read."""
    enabled: bool
    """Whether the site offers it. What is already sold is owed either way."""
    up: bool
    down: bool
    pay_as_bid: bool
    """If so, an award earns its own price, in EUR/MW/h. If not, the clearing price, in EUR/MW for the block."""
    follows_frequency: bool
    """If so, the frequency calls it, and an alert state excuses a lack of its energy. If not, the TSO's setpoint."""
    device_answers: bool
    """The device works out the call by itself. If not, we add it to the setpoint."""
    moves_energy: bool
    """Whether its calls are taken to flow at all."""
    min_mw: float
    step_mw: float
    max_mw: float
    """The largest bid that the rating, the prequalification and the grid connection allow."""
    power_ratio: float
    """The available power has to be this many times the reserve."""
    response_s: float
    """A full activation must be delivered within this time."""
    reaction_s: float
    """The power has to begin to follow within this time."""
    sustain_h: float
    """A full activation must be sustainable for this long: the energy held, in MWh per MW."""
    supply_per_mw: float
    """The SOC that such an activation takes. Zero without `up`."""
    absorb_per_mw: float
    """The SOC that it adds. Zero without `down`."""
    swing_per_mw: float
    """SOC kept free in each direction sold, for activation that is not yet restored. It counts twice: for the
    reserve now, and for that of `Site.swing_steps` ago."""
    mean_activation: float
    """The share of the reserve that is expected to flow."""
    wear_eur_mw_h: float
    discharge_share: float
    """The share that is expected to be discharged, by activation or by the restoration after it."""
    activation_loss_per_mw: float
    """The SOC that a step of activation loses for good, as the battery charges and discharges in turn."""
    restoration_share: float
    """Power that is kept free to restore the SOC, against each direction sold."""

    @property
    def range_per_mw(self) -> float:
        """The span of SOC that it takes up while it stays sold, with the room for activation."""
        return self.absorb_per_mw + self.supply_per_mw + 2 * (self.up + self.down) * self.swing_per_mw


def reserve_table(config: Config) -> dict[Product, Reserve]:
    market, rated_mw = config.market, config.battery.power_mw
    fcr, afrr = market.fcr, market.afrr
    swings = market.intraday if fcr.activation else None

    def row(
        product: Product,
        name: str,
        rules: FcrRules | AfrrRules,
        *,
        power_ratio: float,
        room_mwh: float,
        cycled_h: float,
        discharge_share: float,
        power_share: float,
    ) -> Reserve:
        up, down = product is not Product.AFRR_DOWN, product is not Product.AFRR_UP
        is_fcr, sustain_h = product is Product.FCR, rules.sustain_minutes / 60
        grid_mw = [config.grid.export_mw] * up + [config.grid.import_mw] * down
        limits_mw = rated_mw / power_ratio, rules.prequalified_mw, *grid_mw
        return Reserve(
            product=product,
            name=name,
            enabled=rules.enabled,
            up=up,
            down=down,
            pay_as_bid=not is_fcr,
            follows_frequency=is_fcr,
            device_answers=is_fcr and config.control.device_droop,
            moves_energy=fcr.activation or not is_fcr,
            min_mw=rules.min_mw,
            step_mw=rules.step_mw,
            power_ratio=power_ratio,
            max_mw=min(mw for mw in limits_mw if mw is not None),
            response_s=rules.response_seconds,
            reaction_s=min(math.inf if is_fcr else afrr.reaction_seconds, rules.response_seconds),
            sustain_h=sustain_h,
            supply_per_mw=-config.battery.soc_change(0, sustain_h) * up,
            absorb_per_mw=config.battery.soc_change(sustain_h, 0) * down,
            swing_per_mw=room_mwh / config.battery.energy_mwh / 2,
            mean_activation=rules.mean_activation,
            wear_eur_mw_h=config.battery.wear_eur_mwh * rules.mean_activation,
            discharge_share=discharge_share,
            activation_loss_per_mw=-config.battery.soc_change(cycled_h, cycled_h),
            restoration_share=power_share if market.intraday.enabled else 0.0,
        )

    rows = [
        row(
            Product.FCR,
            "FCR",
            fcr,
            power_ratio=fcr.power_ratio,
            room_mwh=swings.room_mwh_per_mw if swings else 0.0,
            cycled_h=fcr.mean_activation / 2 * market.step_h if swings else 0.0,
            discharge_share=fcr.mean_activation / 2 * fcr.activation,
            power_share=market.intraday.power_share,
        ),
        *(
            # Restoration trades back all that aFRR moves, losses included, so the plan sees none.
            row(
                product,
                name,
                afrr,
                power_ratio=1.0,
                room_mwh=afrr.room_mwh_per_mw,
                cycled_h=0.0,
                discharge_share=afrr.mean_activation,
                power_share=afrr.power_share,
            )
            for product, name in zip(AFRR, ("aFRR up", "aFRR down"), strict=True)
        ),
    ]
    return {reserve.product: reserve for reserve in rows}
