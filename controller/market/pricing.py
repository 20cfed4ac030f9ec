"""What to ask for aFRR."""

from controller.config import Config
from controller.config.reserves import Product


def energy_bid_eur_mwh(config: Config, product: Product, spot_eur_mwh: float) -> float:
    """The price of the energy bid that an award obliges: what a called MWh costs us, and the markup.

    Upward, the TSO pays us this price. Downward we pay it, so a negative price means that the TSO pays.
    """
    battery, market = config.battery, config.market
    round_trip = battery.charge_efficiency * battery.discharge_efficiency
    spread, markup = market.intraday.spread_eur_mwh, market.afrr.energy_markup_eur_mwh
    if product is Product.AFRR_UP:
        return round((spot_eur_mwh + spread) / round_trip + battery.wear_eur_mwh + markup, 2)
    return round((spot_eur_mwh - spread - battery.wear_eur_mwh) * round_trip - markup, 2)
