"""Turn a config, and the battery that `--plant` names, into the emulator's plant."""

import math
from pathlib import Path

import numpy as np

from controller.backtest.afrr_file import read_afrr
from controller.backtest.frequency_file import read_frequency
from controller.backtest.plugin import CheckedBattery, Plugin
from controller.config import Config
from controller.config.reserves import RESERVES, Product
from controller.errors import InputError
from controller.market.ledger import Ledger
from sim import Battery
from sim.activation import AHEAD_MW, Signal, SyntheticSignal, Telecontrol
from sim.battery.bms import CoulombBms, PaperBms
from sim.battery.kinds import KINDS, RANDOM, pack_spec
from sim.battery.pack import Pack
from sim.battery.paper import PaperBattery
from sim.battery.sensors import FIELD, IDEAL
from sim.frequency import SyntheticFrequency
from sim.judge.terms import Rules, Sold
from sim.plant import Frequency, Plant, PlantSpec

PAPER = "paper"
NAMES = (*KINDS, RANDOM, PAPER)

Model = str | Plugin
"""One of NAMES, or a plug-in."""


def choose_model(text: str | None) -> Model | None:
    """From the value of `--plant`. Nothing else loads a file."""
    if text is None or text in NAMES:
        return text
    file, _, factory = text.rpartition(":")
    if file and factory.isidentifier():
        return Plugin.read(Path(file).expanduser(), factory)
    if ".py" in text:
        raise InputError(
            f"--plant {text}: name the function that makes the battery too, as in FILE.py:FACTORY"
        )
    raise InputError(f"--plant {text}: write FILE.py:FACTORY, or choose from {', '.join(NAMES)}")


def build_plant(
    config: Config, start_s: float, end_s: float | None = None, model: Model | None = None
) -> Plant:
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
    frequency = _frequency(config, start_s, end_s)
    unit = Telecontrol(_afrr_signal(config), spec.power_mw, max(1, int(config.control.tick_seconds)))
    return Plant(spec, start_s, config.seed, frequency, _battery(model, spec, start_s, config.seed), unit)


def call_what_is_sold(plant: Plant, ledger: Ledger) -> None:
    """The TSO knows the awards, and calls no more."""
    if plant.telecontrol:
        plant.telecontrol.sold_mw = lambda now_s: (
            ledger.position_mw(Product.AFRR_UP, now_s),
            ledger.position_mw(Product.AFRR_DOWN, now_s),
        )


def rules_of(config: Config) -> Rules:
    """What the judge has to know of the market and the site."""
    fcr, afrr, grid = config.market.fcr, config.market.afrr, config.grid
    return Rules(
        fcr_sustain_s=60 * fcr.sustain_minutes,
        afrr_sustain_s=60 * afrr.sustain_minutes,
        fcr_response_s=fcr.response_seconds,
        afrr_response_s=afrr.response_seconds,
        alert_levels=fcr.alert_levels,
        recovery_s=60 * fcr.recovery_minutes,
        soc_min=config.battery.soc_min,
        soc_max=config.battery.soc_max,
        import_mw=grid.import_mw or math.inf,
        export_mw=grid.export_mw or math.inf,
        device_droop=config.control.device_droop,
    )


def sold_at(ledger: Ledger, instant_s: float) -> Sold:
    return Sold(
        ledger.energy_mw(instant_s), *(ledger.position_mw(product, instant_s) for product in RESERVES)
    )


def _afrr_signal(config: Config) -> Signal:
    emulator = config.emulator
    if emulator.afrr_file:
        return read_afrr(emulator.afrr_file, config)
    ahead_mw = AHEAD_MW if emulator.afrr_ahead_mw is None else emulator.afrr_ahead_mw
    return SyntheticSignal(config.seed, emulator.afrr_days, ahead_mw)


def _battery(model: Model | None, spec: PlantSpec, start_s: float, seed: int) -> Battery | None:
    if model is None:
        return None
    if isinstance(model, Plugin):
        return CheckedBattery(model, spec.power_mw, spec.energy_mwh, seed)
    if model == PAPER:
        return PaperBattery(spec, start_s, np.random.default_rng([seed, 1]))
    return Pack(pack_spec(model, seed), spec.power_mw, spec.energy_mwh, seed, spec.soc, spec.error)


def _frequency(config: Config, start_s: float, end_s: float | None) -> Frequency | None:
    if not config.market.fcr.activation:
        return None
    if config.emulator.frequency_file:
        return read_frequency(config.emulator.frequency_file, config.market, start_s, end_s)
    return SyntheticFrequency(config.seed, config.market.fcr.nominal_hz)
