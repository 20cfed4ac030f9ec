"""`truesoc certificate`: the files that OPC UA security needs."""

import json
import os
import re
from pathlib import Path
from typing import Annotated

import typer

from controller.errors import InputError, RunError


def certificate(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="Where the files go.")] = Path(),
    name: Annotated[str, typer.Option(help="Names the files and the certificate.")] = "client",
    days: Annotated[int, typer.Option(min=1, max=36500, help="How long it is valid.")] = 3650,
    server: Annotated[
        str | None, typer.Option(metavar="URL", help="Also save this server's certificate, to pin it.")
    ] = None,
) -> None:
    """Make an OPC UA client certificate and its key. No file is ever overwritten."""
    import asyncio

    from drivers import DeviceError
    from drivers.errors import SetupError
    from drivers.opcua.certificates import as_der, load_identity, make_identity, thumbprint

    if not re.fullmatch(r"\w[\w.-]{0,63}", name, re.ASCII):
        raise InputError("--name takes up to 64 letters, digits, dots and dashes")
    files = {"certificate": folder / f"{name}.der", "private_key": folder / f"{name}.key"}
    notes = []
    try:
        if server:
            from drivers.opcua.discovery import fetch_server_certificate

            pin = files["server_certificate"] = folder / "pinned-server.der"
            theirs = asyncio.run(fetch_server_certificate(server))
            if not pin.exists():
                _create(pin, as_der(theirs), 0o644)
            elif pin.read_bytes() != as_der(theirs):
                raise RunError(
                    f"the server's certificate is not the one in {pin}; if it was renewed, delete that"
                )
            notes.append(f"Compare this thumbprint with the one that the server shows: {thumbprint(theirs)}")
        if files["certificate"].exists() or files["private_key"].exists():
            identity, verb = load_identity(files["certificate"], files["private_key"]), "Kept"
        else:
            identity, verb = make_identity(name, days), "Made"
            _create(files["private_key"], identity.key_pem, 0o600)
            _create(files["certificate"], as_der(identity.certificate), 0o644)
    except SetupError as error:
        raise InputError(str(error)) from None
    except DeviceError as error:
        raise RunError(str(error)) from None
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from None

    until = f"{identity.certificate.not_valid_after_utc:%Y-%m-%d}"
    print(f"# {verb} a certificate for {identity.uri}, valid until {until}.")
    print(f"# Have the server trust it. Its thumbprint: {thumbprint(identity.certificate)}")
    print(*(f"# {note}\n" for note in notes), "[device]", sep="")
    for key, path in files.items():
        print(f"{key} = {json.dumps(str(path.resolve()), ensure_ascii=False)}")


def _create(path: Path, content: bytes, mode: int) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as stream:
        stream.write(content)
