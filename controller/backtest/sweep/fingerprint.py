"""A digest of everything that a run's result depends on: code, config, battery, period, prices and recordings."""

import hashlib
from functools import cache, lru_cache
from pathlib import Path

from controller.backtest.plugin import Plugin
from controller.backtest.scenario import Scenario
from controller.market.series import PriceSeries

ROOT = Path(__file__).parents[3]
DECIDING_CODE = (
    "controller/availability/**/*.py",
    "controller/backtest/**/*.py",
    "controller/config/**/*.py",
    "controller/core/**/*.py",
    "controller/margins/**/*.py",
    "controller/market/**/*.py",
    "controller/planning/**/*.py",
    "drivers/droop.py",
    "sim/**/*.py",
)


def fingerprint(scenario: Scenario) -> str:
    config = scenario.config
    parts = [code_digest(), str(scenario.start_s), str(scenario.hours)]
    parts.append(config.model_dump_json(exclude={"http", "state_dir"}))
    parts.append(scenario.model.digest if isinstance(scenario.model, Plugin) else repr(scenario.model))
    for value in vars(scenario.prices).values():
        parts.append(_series_digest(value) if isinstance(value, PriceSeries) else repr(value))
    parts += map(file_digest, recordings(scenario).values())
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()


def recordings(scenario: Scenario) -> dict[str, Path]:
    """The files that the run itself reads, by their config key."""
    emulator, activation = scenario.config.emulator, scenario.config.market.fcr.activation
    files = {
        "emulator.frequency_file": emulator.frequency_file if activation else None,
        "emulator.afrr_file": emulator.afrr_file,
    }
    return {key: file.resolve() for key, file in files.items() if file}


@cache
def code_digest() -> str:
    """Of the source, because two checkouts can share a version number."""
    files = [file for pattern in DECIDING_CODE for file in sorted(ROOT.glob(pattern))]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def file_digest(file: Path) -> str:
    status = file.stat()
    return _file_digest(file, (status.st_size, status.st_mtime_ns))


@lru_cache(maxsize=4)
def _file_digest(file: Path, version: tuple[int, int]) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _series_digest(series: PriceSeries) -> str:
    content = series.starts_s.tobytes() + series.ends_s.tobytes() + series.prices.tobytes()
    return hashlib.sha256(content).hexdigest()
