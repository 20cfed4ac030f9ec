"""Helpers that tests in every folder share."""

import os
import shutil
import socket
import subprocess
import sys
from datetime import datetime
from pathlib import Path

import pytest

from controller.config import load_config

ROOT = Path(__file__).parent.parent
DATA = Path(os.environ.get("TRUESOC_TEST_DATA", ROOT.parent / "shared" / "data"))


def real_data(name):
    """A file of real market data. The project ships none, so the test skips where it is absent."""
    if not (DATA / name).exists():
        pytest.skip(f"{name} is not here; point TRUESOC_TEST_DATA at a folder that has it")
    return DATA / name


def debian_tool(name):
    """The path of a tool. Where it is absent the test skips, except in CI."""
    path = shutil.which(name)
    if path is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
    return path


def at(text):
    """Unix seconds of an ISO time with an offset."""
    return int(datetime.fromisoformat(text).timestamp())


def make_config(preset="de", **keys):
    """A config from keywords, with `__` for the dot: make_config("paper", margin__policy="none")."""
    overrides = {key.replace("__", "."): value for key, value in keys.items()}
    defaults = {"preset": preset, "prices.source": "synthetic", "market.awards": "accept"}
    return load_config(None, overrides, defaults=defaults, environ={})


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def truesoc(*args, cwd=None, timeout=120):
    """Run the real command to its end."""
    command = [sys.executable, "-m", "controller", *map(str, args)]
    return subprocess.run(command, capture_output=True, text=True, cwd=cwd, timeout=timeout, check=False)
