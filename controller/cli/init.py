"""`truesoc init`."""

from pathlib import Path
from typing import Annotated

import typer

from controller.cli.options import Preset
from controller.config.template import render_template
from controller.errors import InputError


def init(
    file: Annotated[Path, typer.Argument(help="Where to write it.")] = Path("truesoc.toml"),
    preset: Preset = None,
) -> None:
    """Write a commented config that runs against the emulator."""
    text = render_template(preset or "de")
    try:
        with file.open("x", encoding="utf-8") as stream:
            stream.write(text)
    except FileExistsError:
        raise InputError(f"{file} exists and is left as it is; name another file") from None
    except OSError as error:
        raise InputError(f"cannot write {file}: {error.strerror}") from None
    print(f"Wrote {file}. To try it, start `truesoc emulate`, and beside it `truesoc run -c {file}`.")
