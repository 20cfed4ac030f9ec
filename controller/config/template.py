"""The commented config that `truesoc init` writes, made from the schema so that it cannot fall behind."""

import json
import textwrap
from datetime import time
from functools import reduce
from itertools import groupby
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from pydantic.fields import FieldInfo

from controller.config.load import keys, load_config
from controller.config.schema import Config

HEADER = """\
# truesoc. As it stands, this file runs against `truesoc emulate`.
# For a real site, change [battery], [device], [prices] and [market], and start with shadow = true.
# A line that starts with `# key =` shows the preset's value. An unknown key is an error.
"""
CHOSEN: dict[str, Any] = {
    "prices.source": "synthetic",
    "market.awards": "accept",
    "device.profile": "sunspec",
}
"""Where the template differs from the defaults, so that it runs with nothing else at hand."""
SPELLED_OUT = {
    *("preset", "state_dir", "battery.power_mw", "battery.energy_mwh"),
    *("device.url", "control.shadow", "http.listen", *CHOSEN),
}


def render_template(preset: str) -> str:
    config = load_config(None, {"preset": preset, **CHOSEN}, environ={})
    lines = [HEADER]
    for section, fields in sections():
        lines += [f"\n[{section}]"] if section else []
        for key, field in fields:
            value = toml_value(config, key)
            lines += textwrap.wrap(describe(field), 100, initial_indent="## ", subsequent_indent="## ")
            lines.append(f"{'' if key in SPELLED_OUT else '# '}{key.rpartition('.')[2]} = {value or '...'}")
    return "\n".join(lines) + "\n"


def sections() -> list[tuple[str, list[tuple[str, FieldInfo]]]]:
    """Each TOML table with its keys, in the order in which a file must have them."""
    order = list(dict.fromkeys(key.rpartition(".")[0] for key, _ in keys()))
    ordered = sorted(keys(), key=lambda item: order.index(item[0].rpartition(".")[0]))
    return [(name, list(group)) for name, group in groupby(ordered, lambda item: item[0].rpartition(".")[0])]


def describe(field: FieldInfo) -> str:
    literals = [
        kind for kind in (field.annotation, *get_args(field.annotation)) if get_origin(kind) is Literal
    ]
    choices = ", ".join(f"`{choice}`" for kind in literals for choice in get_args(kind))
    return f"{field.description} One of {choices}." if choices else str(field.description)


def toml_value(config: Config, key: str) -> str | None:
    """None for a key that is unset."""
    value: Any = reduce(getattr, key.split("."), config)
    if isinstance(value, time):
        value = value.strftime("%H:%M")
    return None if value is None else json.dumps(str(value) if isinstance(value, Path) else value)
