"""The PromQL that several panels share."""

from controller.core.reserve.standing import State

NO_VALUE = -1
STATE_SHADES = {
    "none sold": "gray",
    "held": "blue",
    "delivered": "green",
    "at risk": "yellow",
    "unknown": "orange",
    "not held": "red",
    "not delivered": "dark-red",
}
"""From the best to the worst."""
STATE_CODES = {text: code for code, text in enumerate(STATE_SHADES)}


def gain(metric: str) -> str:
    """Totals come back from the store, after a crash a little lower. `increase` would take that for a reset."""
    return f"clamp_min(delta({metric}[$__range]), 0)"


def count(metric: str) -> str:
    return f"increase({metric}[$__rate_interval])"


def slowest(histogram: str) -> str:
    return f"histogram_quantile(0.99, rate({histogram}_bucket[$__rate_interval]))"


def or_no_value(query: str) -> str:
    """NO_VALUE tells a daemon that has no such value from one that is down."""
    return f"{query} or on (site) truesoc_info * {NO_VALUE}"


def if_ever_sold(query: str) -> str:
    """Keeps FCR, and a direction of aFRR only at a site that has sold it."""
    sold = "truesoc_reserve_sold_joules_total"
    return f'({query}) and on (product) ({sold} > 0 or {sold}{{product="fcr"}})'


def time_in(state: State) -> str:
    return if_ever_sold(gain(f'truesoc_reserve_seconds_total{{state="{state}"}}'))


def state_codes(over: str = "{}") -> str:
    """For each product and state, the state's code while it holds, and else 0. `over` wraps each selector."""
    selectors = {
        state.replace("_", " "): over.format(f'truesoc_reserve_state{{state="{state}"}}') for state in State
    }
    return " or ".join(f"{selector} * {STATE_CODES[text]}" for text, selector in selectors.items())
