"""Cells, BMS, converter and sensors: the part of the emulator that a plug-in replaces."""
