"""How much of the reserves in one direction the battery could sustain, if all were called in full now."""

from collections.abc import Callable

from sim.judge.terms import UP, Rules, Sold
from sim.plant import Plant

HALVINGS = 6
"""Of the reserve, to find the share of it that a battery could sustain."""
GENTLE_LOAD = 0.3
"""Of rated power. At this pace neither the idle loss nor the taper hides much energy."""


def power_share(plant: Plant, rules: Rules, sold: Sold, way: int) -> float:
    there_mw = min(plant.most_mw(way), rules.export_mw if way == UP else rules.import_mw)
    return min(round(there_mw / (sold.fcr_mw + sold.afrr_mw(way)), 6), 1.0)


def energy_share(plant: Plant, rules: Rules, sold: Sold, way: int) -> float:
    """Reserves last for different times. Up to the end of each, the mean power of them all has to hold."""
    calls = [(sold.fcr_mw, rules.fcr_sustain_s), (sold.afrr_mw(way), rules.afrr_sustain_s)]
    means = [
        (way * sum(size_mw * min(1.0, lasting_s / until_s) for size_mw, lasting_s in calls), until_s)
        for until_s in sorted({lasting_s for size_mw, lasting_s in calls if size_mw})
    ]
    share = _largest(lambda share: all(plant.sustains(share * mw, seconds) for mw, seconds in means))
    if not (sold.afrr_mw(way) and (rules.soc_min > 0 if way == UP else rules.soc_max < 1)):
        return share
    # Only a part of the way to the end counts, so the whole way has to hold that much more.
    part = _share_inside_the_limit(plant, rules, way)
    return part and min(
        share, _largest(lambda share: has_mwh(plant, way, share * needed_mwh(rules, sold, way) / part))
    )


def has_mwh(plant: Plant, way: int, energy_mwh: float) -> bool:
    """Whether the battery could give or take this much at the meter."""
    power_mw = GENTLE_LOAD * plant.spec.power_mw * plant.racks_share
    return energy_mwh <= 0 or plant.sustains(way * power_mw, 3600 * energy_mwh / power_mw)


def needed_mwh(rules: Rules, sold: Sold, way: int) -> float:
    return (sold.fcr_mw * rules.fcr_sustain_s + sold.afrr_mw(way) * rules.afrr_sustain_s) / 3600


def _share_inside_the_limit(plant: Plant, rules: Rules, way: int) -> float:
    """Of the way to the physical end. It is zero too if the BMS shows no SOC."""
    shown, true = plant.reported_soc, plant.true_soc
    to_limit, to_end = (shown - rules.soc_min, true) if way == UP else (rules.soc_max - shown, 1 - true)
    return min(to_limit / to_end, 1.0) if to_limit > 0 and to_end > 0 else 0.0


def _largest(holds: Callable[[float], bool]) -> float:
    if holds(1.0):
        return 1.0
    share, step = 0.0, 1.0
    for _ in range(HALVINGS):
        step /= 2
        share += step * holds(share + step)
    return share
