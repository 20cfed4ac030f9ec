"""How truesoc talks to a battery. The names below are the project's whole public Python surface."""

from drivers.contract import Command, DeviceError, Driver, Reading

__all__ = ["Command", "DeviceError", "Driver", "Reading"]
