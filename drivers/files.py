"""Read the small files that describe a device: profiles, scenarios, certificates and logins."""

import tomllib
from pathlib import Path
from typing import TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError
from pydantic_core import ErrorDetails

from drivers.errors import SetupError, reason

MAX_BYTES = 1 << 20

Model = TypeVar("Model", bound=BaseModel)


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


def read_toml(path: Path, model: type[Model], what: str) -> Model:
    """No message repeats a value from the file, since it may be a password."""
    content = read_bytes(path, what)
    try:
        # Windows editors and PowerShell add a byte-order mark.
        text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        return model.model_validate(tomllib.loads(text))
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise SetupError(f"{path}, line {line}: not UTF-8; save the file as UTF-8") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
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
