"""Thresholds that more than one part relies on. One that a single file needs stands in that file."""

NEAR_END_SOC = 0.05
"""This close to full or empty, a device may take less power than it is told to, and its SOC may rest."""
TURNED_SOC = 0.05
"""A charge or a discharge is over once the SOC has come back this far."""
FAST_TICK_S = 10
"""With a longer tick, one frequency sample says nothing about the time since the last."""
IMPOSSIBLE_LOAD = 1.5
"""No device moves more than this multiple of its rated power."""
DENSE_S = 15
"""Readings up to this far apart follow the power closely enough to be summed."""
TAPER_HIGH_SOC, TAPER_LOW_SOC = 0.75, 0.35
"""From these reported SOCs on, the true end may be near, and a healthy device may refuse power toward it."""
METER_OFFSET = 0.06
"""The most that a sound meter shows with no power flowing, auxiliaries included, as a share of rated power."""
METER_GAIN = 0.05
"""The most that it errs in proportion to the power."""
OVER_DELIVERY = 0.2
"""A device may deliver this much more than a call, to steer its SOC."""
