"""Build a config from its layers: preset, then file, then environment, then command line."""

import difflib
import os
from collections.abc import Iterator, Mapping
from enum import StrEnum
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic.fields import FieldInfo
from pydantic_core import ErrorDetails

from controller.config.schema import PRESETS, Config
from controller.errors import InputError
from drivers.files import NotToml, parse_toml

ENV_PREFIX = "TRUESOC_"
MAX_BYTES = 1 << 20


def keys(model: type[BaseModel] = Config, prefix: str = "") -> Iterator[tuple[str, FieldInfo]]:
    """Every dotted key, with its field."""
    for name, field in model.model_fields.items():
        if isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel):
            yield from keys(field.annotation, f"{prefix}{name}.")
        else:
            yield prefix + name, field


def load_config(
    file: Path | None = None,
    overrides: Mapping[str, Any] | None = None,
    *,
    defaults: Mapping[str, Any] | None = None,
    environ: Mapping[str, str] = os.environ,
) -> Config:
    """`overrides` and `defaults` map dotted keys to values; `defaults` yield to all but the preset."""
    layers = [
        ("the defaults", dict(defaults or {})),
        (str(file), _from_file(file) if file else {}),
        ("the environment", _from_environment(environ)),
        ("the command line", dict(overrides or {})),
    ]
    values = {key: value for _, layer in layers for key, value in layer.items()}
    origins = {key: origin for origin, layer in layers for key in layer}
    preset = PRESETS.get(str(values.get("preset", "de")).strip().lower(), {})
    return _validate(_flatten(preset) | values, origins)


def with_overrides(config: Config, overrides: Mapping[str, Any]) -> Config:
    """A validated copy with some dotted keys changed."""
    return _validate(_flatten(config.model_dump(exclude_unset=True)) | dict(overrides), {})


def parse_assignment(text: str) -> tuple[str, Any]:
    """Split the argument of `--set`."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {text}: write it as KEY=VALUE, such as --set battery.power_mw=5")
    return key.strip(), _parse_value(value.strip())


def _parse_value(text: str) -> Any:
    """A TOML value if it is one, or else the bare text, so that strings need no quotes."""
    try:
        return parse_toml(f"value = {text}")["value"]
    except NotToml:
        return text


def _from_environment(environ: Mapping[str, str]) -> dict[str, Any]:
    top_level = {key.upper() for key, _ in keys() if "." not in key}
    names = {
        name.removeprefix(ENV_PREFIX): text for name, text in environ.items() if name.startswith(ENV_PREFIX)
    }
    return {
        name.lower().replace("__", "."): _parse_value(text)
        for name, text in names.items()
        if "__" in name or name in top_level
    }


def _from_file(file: Path) -> dict[str, Any]:
    try:
        with file.open("rb") as stream:
            raw = stream.read(MAX_BYTES + 1)
        if len(raw) > MAX_BYTES:
            raise InputError(f"{file} is over 1 MiB, too large to be a config")
        # Windows editors and PowerShell add a byte-order mark.
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        values = _flatten(parse_toml(text))
    except FileNotFoundError:
        raise InputError(f"{file} does not exist; `truesoc init {file}` writes a config") from None
    except OSError as error:
        raise InputError(f"cannot read {file}: {error.strerror}") from None
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise InputError(f"{file}, line {line}: not UTF-8; save the file as UTF-8") from None
    except NotToml as error:
        raise InputError(f"{file} is not valid TOML: {error}") from None
    # A path in a file means the same wherever the command is run.
    for key, field in keys():
        value = values.get(key)
        if isinstance(value, str) and _names_a_path(key, field, value):
            values[key] = str(file.parent / Path(value).expanduser())
    return values


def _names_a_path(key: str, field: FieldInfo, value: str) -> bool:
    if key.endswith(".profile"):
        return value.endswith(".toml") or "/" in value
    return Path in (field.annotation, *get_args(field.annotation))


def _flatten(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in tree.items():
        flat |= _flatten(value, f"{prefix}{name}.") if isinstance(value, dict) else {prefix + name: value}
    return flat


def _validate(values: Mapping[str, Any], origins: Mapping[str, str]) -> Config:
    known = dict(keys())
    tree: dict[str, Any] = {}
    for key, value in values.items():
        if key not in known:
            raise InputError(f"unknown key {key}{_origin(key, origins)}; {_suggest(key, list(known))}")
        if isinstance(value, bool) and known[key].annotation in (int, float):
            raise InputError(f"{key}{_origin(key, origins)}: should be a number, not {str(value).lower()}")
        *sections, name = key.split(".")
        branch = tree
        for section in sections:
            branch = branch.setdefault(section, {})
        branch[name] = _as_choice(value, known[key].annotation)
    try:
        return Config.model_validate(tree)
    except ValidationError as error:
        raise InputError("; ".join(_explain(detail, origins) for detail in error.errors())) from None


def _as_choice(value: Any, annotation: Any) -> Any:
    """A value that is one of its key's choices but for its case, as that choice."""
    if not isinstance(value, str):
        return value
    return next((choice for choice in _choices(annotation) if choice.lower() == value.strip().lower()), value)


def _choices(annotation: Any) -> list[str]:
    if isinstance(annotation, type) and issubclass(annotation, StrEnum):
        return [member.value for member in annotation]
    if isinstance(annotation, str):
        return [annotation]
    return [choice for inner in get_args(annotation) for choice in _choices(inner)]


def _suggest(key: str, known: list[str]) -> str:
    same_name = [other for other in known if other.split(".")[-1] == key.split(".")[-1]]
    close = same_name or difflib.get_close_matches(key, known, n=1)
    return f"did you mean {close[0]}?" if close else "docs/configuration.md lists all keys"


def _origin(key: str, origins: Mapping[str, str]) -> str:
    return f" (from {origins[key]})" if key in origins else ""


def _explain(detail: ErrorDetails, origins: Mapping[str, str]) -> str:
    key = ".".join(str(part) for part in detail["loc"])
    reason = detail["msg"].removeprefix("Value error, ").removeprefix("Input ")
    if isinstance(detail["input"], dict):
        return f"[{key}] {reason}" if key else reason
    # A URL may carry a password, so it is not echoed.
    shown = "" if key.endswith("url") else f" = {detail['input']!r}"
    return f"{key}{shown}{_origin(key, origins)}: {reason}"
