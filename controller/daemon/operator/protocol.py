"""The operator's instructions, as they travel over the socket in the state folder: one line of JSON each way.

Whoever may open that socket is the operator. The trader's token gives no such right.
"""

import contextlib
import socket
from typing import Literal

from pydantic import BaseModel, ConfigDict

from controller.daemon.store.folder import StateFolder
from controller.errors import RunError
from drivers.errors import reason

ANSWER_S = 60


class Instruction(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    action: Literal["pause", "resume", "outage", "end_outages", "acknowledge", "save"]
    start_s: float | None = None
    """Of an outage, or the time to resume. None is now."""
    end_s: float | None = None
    seconds: float = 0.0
    """Its length, if it has no `end_s`."""


class Answer(BaseModel):
    outcome: Literal["done", "refused", "failed"] = "done"
    text: str


def send(folder: StateFolder, instruction: Instruction) -> Answer:
    try:
        with folder.control_socket() as address, socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(ANSWER_S)
            connection.connect(address)
            connection.sendall(instruction.model_dump_json().encode() + b"\n")
            with connection.makefile("rb") as stream:
                return Answer.model_validate_json(stream.readline())
    except (FileNotFoundError, ConnectionRefusedError):
        raise RunError(
            f"no truesoc is running on {folder.path}; start it, or give its config with -c"
        ) from None
    except PermissionError:
        raise RunError(
            f"no permission for {folder.path}; run this as the daemon's user, or as root"
        ) from None
    except (OSError, ValueError) as error:
        cause = reason(error) if isinstance(error, OSError) else "it hung up"
        raise RunError(
            f"the daemon did not answer ({cause}); `truesoc status` shows what is in force"
        ) from None


def ask_to_save(folder: StateFolder) -> None:
    """Have a running daemon store its last minute. Without one, or without an answer, the store is as it is."""
    with contextlib.suppress(RunError):
        send(folder, Instruction(action="save"))
