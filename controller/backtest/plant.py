"""Turn a config into the emulator's plant."""

from controller.backtest.frequency_file import read_frequency
from controller.config import Config
from sim.battery.bms import CoulombBms, PaperBms
from sim.battery.sensors import FIELD, IDEAL
from sim.frequency import SyntheticFrequency
from sim.plant import Frequency, Plant, PlantSpec


def build_plant(config: Config, start_s: float, end_s: float | None = None) -> Plant:
    """A frequency recording that does not cover the run is refused here, if `end_s` is given."""
    battery, emulator = config.battery, config.emulator
    spec = PlantSpec(
        power_mw=battery.power_mw,
        energy_mwh=battery.energy_mwh,
        charge_efficiency=battery.charge_efficiency,
        discharge_efficiency=battery.discharge_efficiency,
        soc=emulator.soc,
        error=emulator.error,
        bms=CoulombBms(emulator.current_offset)
        if emulator.bms == "coulomb"
        else PaperBms(
            emulator.bias, emulator.noise, emulator.error_bound, battery.knee_low, battery.knee_high
        ),
        sensors=FIELD if emulator.sensors == "field" else IDEAL,
        droop=config.market.fcr.droop,
        reserve_load=config.market.fcr.mean_activation,
    )
    return Plant(spec, start_s, config.seed, _frequency(config, start_s, end_s))


def _frequency(config: Config, start_s: float, end_s: float | None) -> Frequency | None:
    if not config.market.fcr.activation:
        return None
    if config.emulator.frequency_file:
        return read_frequency(config.emulator.frequency_file, config.market, start_s, end_s)
    return SyntheticFrequency(config.seed, config.market.fcr.nominal_hz)
