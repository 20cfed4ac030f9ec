"""Money and compliance over some time, as the status and the statement both show them."""

from dataclasses import asdict
from typing import Any

from controller.config.reserves import RESERVES
from controller.core.reserve.standing import State
from controller.market.accounts import Summary
from controller.market.settlement import Revenue


def revenue_row(revenue: Revenue) -> dict[str, float]:
    return asdict(revenue) | {"net_eur": revenue.net_eur}


def summary_row(summary: Summary, energy_mwh: float) -> dict[str, Any]:
    return {
        "revenue": revenue_row(summary.revenue),
        "reserves": {
            product.value: _service_row(summary.reserve_s[product])
            for product in RESERVES
            if product in summary.reserve_s
        },
        "cycles": summary.revenue.discharged_mwh / energy_mwh,
        "booked_seconds": summary.seconds,
        "down_seconds": summary.down_s,
    }


def _service_row(seconds: dict[str, float]) -> dict[str, float | None]:
    """Unknown time counts against the availability. Delivery is judged only while enough is called to tell."""
    of = {state: seconds.get(state, 0.0) for state in State}
    committed_s, tested_s = sum(of.values()), of[State.DELIVERED] + of[State.NOT_DELIVERED]
    return {
        "committed_seconds": committed_s,
        **{f"{state}_seconds": of[state] for state in State},
        "availability": (of[State.HELD] + of[State.DELIVERED]) / committed_s if committed_s else None,
        "delivery": of[State.DELIVERED] / tested_s if tested_s else None,
    }
