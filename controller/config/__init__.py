"""Settings: their schema, the presets, and loading from TOML, the environment and `--set`."""

from controller.config.load import load_config, with_overrides
from controller.config.schema import Config

__all__ = ["Config", "load_config", "with_overrides"]
