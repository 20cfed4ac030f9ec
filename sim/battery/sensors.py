"""What separates a real site from the controller's picture of it."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Sensors:
    """Powers are shares of rated power."""

    meter_gain: float = 1.0
    meter_noise: float = 0.0
    efficiency_error: float = 0.0
    auxiliary_load: float = 0.0
    """Drawn from the cells, behind the meter."""
    soc_resolution: float = 0.0
    taper_width: float = 0.0
    """Within this much SOC of an end, the power limit falls in a line to `taper_floor`."""
    taper_floor: float = 0.05

    def power_share(self, soc_to_end: float) -> float:
        """The share of rated power that the BMS allows toward an end."""
        if soc_to_end <= 1e-9:
            return 0.0
        if soc_to_end >= self.taper_width:
            return 1.0
        return max(self.taper_floor, soc_to_end / self.taper_width)


IDEAL = Sensors()
FIELD = Sensors(
    meter_gain=1.005,
    meter_noise=0.001,
    efficiency_error=-0.01,
    auxiliary_load=0.002,
    soc_resolution=0.005,
    taper_width=0.05,
)
