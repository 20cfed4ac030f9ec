"""Read the small files that describe a device: profiles, scenarios, certificates and logins."""

import tomllib
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError
from pydantic_core import ErrorDetails

from drivers.errors import SetupError, reason

MAX_BYTES = 1 << 20
TOO_LONG = "has more than 64 bits"

Model = TypeVar("Model", bound=BaseModel)


class NotToml(ValueError):
    """The message says why."""


class Table(BaseModel):
    """A TOML table: immutable, finite, and strict about unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def read_bytes(path: Path, what: str) -> bytes:
    try:
        with path.open("rb") as stream:
            content = stream.read(MAX_BYTES + 1)
    except OSError as error:
        raise SetupError(f"cannot read {what} {path}: {reason(error)}") from None
    if len(content) > MAX_BYTES:
        raise SetupError(f"{path} is over 1 MiB, too large to be {what}")
    return content


def parse_toml(text: str) -> dict[str, Any]:
    """Raises NotToml. Python's parser takes integers that it cannot print."""
    try:
        values = tomllib.loads(text)
    except RecursionError:
        raise NotToml("it is nested too deeply") from None
    except tomllib.TOMLDecodeError as error:
        raise NotToml(str(error)) from None
    except ValueError:
        raise NotToml(f"an integer {TOO_LONG}") from None
    pending: list[tuple[str, object]] = list(values.items())
    while pending:
        key, value = pending.pop()
        if isinstance(value, dict):
            pending += [(f"{key}.{name}"[-100:], part) for name, part in value.items()]
        elif isinstance(value, list):
            pending += [(key, part) for part in value]
        elif isinstance(value, int) and value.bit_length() > 64:
            raise NotToml(f"the integer in {key} {TOO_LONG}")
    return values


def read_toml(path: Path, model: type[Model], what: str) -> Model:
    """No message repeats a value from the file, since it may be a password."""
    content = read_bytes(path, what)
    try:
        # Windows editors and PowerShell add a byte-order mark.
        text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        return model.model_validate(parse_toml(text))
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise SetupError(f"{path}, line {line}: not UTF-8; save the file as UTF-8") from None
    except NotToml as error:
        raise SetupError(f"{path} is not valid TOML: {error}") from None
    except ValidationError as error:
        # A list whose only entry is wrong also counts as too short, which would mislead.
        details = [detail for detail in error.errors() if detail["type"] != "too_short"] or error.errors()
        raise SetupError(f"{path}: " + "; ".join(map(_explain, details[:5]))) from None


def _explain(detail: ErrorDetails) -> str:
    key = "".join(f" #{part + 1}" if isinstance(part, int) else f".{part}" for part in detail["loc"])[1:]
    if detail["type"] == "extra_forbidden":
        return f"unknown key {key}"
    if detail["type"] == "missing":
        return f"{key} is missing"
    why = detail["msg"].removeprefix("Value error, ").removeprefix("Input ")
    return f"{key}: {why}" if key else why
