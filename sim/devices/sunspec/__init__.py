"""The emulated SunSpec devices: one with the DER models from 701 on, and one with the older models."""
