"""The rules that size an intraday order. They need no solver, so they go on working when there is no plan.

The near rule orders the least that keeps the SOC inside its corridor for the next hour and a half. That mends
what activation does. The far rule deals with what is known to go wrong later, such as a purchase that was
rejected or that falls into an outage, and spreads that energy over the cheapest steps before it is needed.
"""

import math

import numpy as np

from controller.arrays import Floats
from controller.core.trading.course import Course

LOOK_AHEAD_HOURS = 1.5
"""Long enough to mend a deviation before it matters, short enough to let most of it cancel by itself."""
FAR_TOLERANCE_SOC = 0.02
"""The far rule leaves this much to the near rule, and as much again as activation may yet move."""
EVEN_SHARE = 0.5
"""Of rated power. The far rule orders no more in one step."""


def near_mw(course: Course, step: int, path: Floats, floor: Floats, ceiling: Floats) -> float:
    """What to add to the power in this step. Positive sells."""
    points = slice(step + 1, _look_ahead(course, step) + 1)
    shift = _least_shift((floor - path)[points], (ceiling - path)[points])
    return _added_mw(course, step, shift) if shift else 0.0


def undoable_mw(course: Course, step: int, wanted_mw: float, floor: Floats, ceiling: Floats) -> float:
    """Cut an order that counts on a call to go on, to what later orders could undo if the call ended now."""
    path, sign = course.path(course.power_mw), -math.copysign(1, wanted_mw)
    needed_mw = near_mw(course, step, path, floor, ceiling)
    if wanted_mw == needed_mw:
        return wanted_mw
    edge, back_mw = (ceiling, course.range_mw[1]) if sign > 0 else (floor, course.range_mw[0])
    undone = sign * (course.site.soc_changes(course.power_mw) - course.site.soc_changes(back_mw))
    room = (sign * (edge - path))[step + 1 :] + np.append(0, np.cumsum(undone[step + 1 :].clip(0)))
    most_mw = _added_mw(course, step, sign * min(max(float(room.min()), 0.0), 1.0))
    return -sign * min(abs(wanted_mw), max(abs(most_mw), -sign * needed_mw))


def far_mw(course: Course, step: int, path: Floats, floor: Floats, ceiling: Floats, price: Floats) -> float:
    """What to add to the power in this step. `path` is as it would be after the near rule's order."""
    site, near_end = course.site, _look_ahead(course, step)
    if ((path >= floor - FAR_TOLERANCE_SOC) & (path <= ceiling + FAR_TOLERANCE_SOC))[near_end + 1 :].all():
        return 0.0
    swing = sum(
        (site.reserves[p].swing_per_mw * mw for p, mw in course.sold_mw.items()), np.zeros(course.steps)
    )
    tolerance = FAR_TOLERANCE_SOC + np.sqrt(np.append(0, np.cumsum(swing**2)) * site.step_h)
    too_low, too_high = floor - tolerance, np.maximum(ceiling, floor) + tolerance
    if ((path >= too_low) & (path <= too_high))[near_end + 1 :].all():
        return 0.0

    even_mw, (lowest_mw, highest_mw) = EVEN_SHARE * site.battery.power_mw, course.range_mw
    now_changes = site.soc_changes(course.power_mw)
    spare = {
        1: site.soc_changes(np.maximum(lowest_mw, course.power_mw - even_mw)) - now_changes,
        -1: now_changes - site.soc_changes(np.minimum(highest_mw, course.power_mw + even_mw)),
    }
    path, shift, last_steps = path.copy(), 0.0, math.ceil(LOOK_AHEAD_HOURS / site.step_h)
    for point in range(step + 1, course.steps + 1):
        if too_low[point] <= path[point] <= too_high[point]:
            continue
        sign, edge = (1, ceiling) if path[point] < too_low[point] else (-1, floor)
        need = too_low[point] - path[point] if sign > 0 else path[point] - too_high[point]
        # Of steps at one price the later goes first, since the need may yet pass.
        earlier = np.arange(step, point - last_steps)[::-1] if point > near_end else np.arange(0)
        for choice in earlier[np.argsort(sign * price[earlier], kind="stable")].tolist():
            if (taken := min(need, spare[sign][choice])) > 1e-9:
                taken = min(taken, (sign * (edge - path))[choice + 1 : point].min())
            if taken > 1e-9:
                path[choice + 1 :] += sign * taken
                spare[sign][choice] -= taken
                shift += sign * taken * (choice == step)
                if (need := need - taken) < 1e-9:
                    break
        path[point:] += sign * need  # The near rule will have to do the rest.
    return _added_mw(course, step, shift) if shift else 0.0


def _look_ahead(course: Course, step: int) -> int:
    """The last point that an order for this step answers for. An outage does not count toward the time."""
    more_steps = (
        course.running[step + 1 :].cumsum().searchsorted(math.ceil(LOOK_AHEAD_HOURS / course.site.step_h)) + 1
    )
    return min(step + 1 + int(more_steps), course.steps)


def _added_mw(course: Course, step: int, shift: float) -> float:
    """The power that moves the SOC by so much more in what is left of this step."""
    battery, hours = course.site.battery, course.site.step_h * float(course.shares[step])
    power_mw = float(course.power_mw[step])
    return battery.power_for(battery.soc_change_at(power_mw, hours) + shift, hours) - power_mw


def _least_shift(at_least: Floats, at_most: Floats) -> float:
    """The smallest shift that suits all points. In a conflict the nearer ones win; later orders mend the rest."""
    lowest, highest = -math.inf, math.inf
    for low, high in zip(at_least.tolist(), at_most.tolist(), strict=True):
        if low > high:
            low = high = (low + high) / 2
        if low > highest or high < lowest:
            return highest if low > highest else lowest
        lowest, highest = max(lowest, low), min(highest, high)
    return min(max(0.0, lowest), highest)
