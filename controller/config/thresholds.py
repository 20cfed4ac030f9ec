"""Thresholds that more than one part relies on. One that a single file needs stands in that file."""

NEAR_END_SOC = 0.05
"""This close to full or empty, a device may take less power than it is told to, and its SOC may rest."""
FAST_TICK_S = 10
"""With a longer tick, one frequency sample says nothing about the time since the last."""
IMPOSSIBLE_LOAD = 1.5
"""No device moves more than this multiple of its rated power."""
