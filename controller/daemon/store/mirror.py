"""A copy of the operator's instructions beside the store, which outlives a store that is damaged or restored.

It also counts the orders and the trader's messages. A store whose count is lower has lost some of them.
"""

import json
import logging
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from controller.atomic import sync_folder, write_atomically
from controller.core.memory import Memory, Outage
from controller.daemon.store.format import decode, encode

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Mirror:
    """A stored format."""

    format: int = 1
    serial: int
    paused: bool
    resume_s: float | None
    took_control: bool
    outages: list[Outage] = field(default_factory=list)

    @classmethod
    def of(cls, memory: Memory) -> Self:
        return cls(
            serial=memory.serial,
            paused=memory.paused,
            resume_s=memory.resume_s,
            took_control=memory.took_control,
            outages=list(memory.outages),
        )

    @classmethod
    def read(cls, file: Path) -> Self | None:
        try:
            return decode(cls, file.read_text(encoding="utf-8"))
        except FileNotFoundError:
            return None
        except (OSError, ValueError, RecursionError) as error:
            log.warning("cannot read %s: %s", file, str(error).splitlines()[0])
            return None

    def write(self, file: Path) -> None:
        write_atomically(file, json.dumps(json.loads(encode(self)), indent=1) + "\n")
        sync_folder(file.parent)

    def put_into(self, memory: Memory) -> None:
        memory.serial, memory.outages, memory.took_control = self.serial, self.outages, self.took_control
        memory.paused, memory.resume_s = self.paused, self.resume_s
