"""An emulated LFP battery whose true SOC is known. `Battery` is what a plug-in has to offer."""

from sim.battery.contract import Battery

__all__ = ["Battery"]
