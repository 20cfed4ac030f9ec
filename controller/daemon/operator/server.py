"""Carry out the operator's instructions."""

import asyncio
import errno
import logging
import os
import socket
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager, closing, suppress

from controller.core.core import Core
from controller.core.memory import Outage
from controller.daemon.background import Job
from controller.daemon.operator.protocol import Answer, Instruction
from controller.daemon.store.folder import StateFolder
from controller.daemon.tick import Daemon
from controller.errors import RunError
from controller.times import DAY_S, iso
from drivers.errors import reason

log = logging.getLogger(__name__)

INSTRUCTION_S = 10
RETRY_S = 10
DISK_FAULTS = errno.EROFS, errno.ENOSPC, errno.EDQUOT, errno.EIO, errno.EACCES
"""With these, what is sold still has to be delivered."""
FURTHEST_DAYS = 366
PAUSED = (
    "Paused: no scheduled power, no new bids and no restoration. Reserve that is sold goes on, but nothing keeps "
    "its energy, so it may run short within hours."
)
STANDING_BY = (
    "Paused before taking control: nothing is written to the device, and nothing is bid, until you resume."
)


@asynccontextmanager
async def serve_control(daemon: Daemon, folder: StateFolder) -> AsyncIterator[None]:
    async def talk(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with closing(writer):
            try:
                instruction = Instruction.model_validate_json(
                    await asyncio.wait_for(reader.readline(), INSTRUCTION_S)
                )
            except (OSError, ValueError):
                answer = Answer(
                    outcome="refused",
                    text="not an instruction that this daemon knows; restart it after an upgrade",
                )
            else:
                answer = await obey(daemon, instruction)
            writer.write(answer.model_dump_json().encode() + b"\n")

    async def listen() -> None:
        with folder.control_socket() as address, ExitStack() as unless_bound:
            listener = unless_bound.enter_context(socket.socket(socket.AF_UNIX))
            folder.control.unlink(missing_ok=True)
            listener.bind(address)
            os.chmod(address, 0o600)  # noqa: PTH101 - Before it listens.
            unless_bound.pop_all()
        stack.enter_context(closing(await asyncio.start_unix_server(talk, sock=listener)))

    async def keep_trying() -> None:
        while daemon.control_error:
            await asyncio.sleep(RETRY_S)
            # A disk that takes the store again will take the socket too.
            with suppress(OSError):
                if not daemon.writer.store_error:
                    await listen()
                    daemon.control_error = None

    async with AsyncExitStack() as stack:
        try:
            await listen()
        except OSError as error:
            cause = f"cannot make {folder.control}: {reason(error)}"
            if error.errno not in DISK_FAULTS:
                raise RunError(f"{cause}; put state_dir on a local disk") from None
            daemon.control_error = f"{cause}, so the operator's commands do not arrive"
            retrying = Job(keep_trying)
            retrying.start()
            stack.push_async_callback(retrying.cancel)
        yield


async def obey(daemon: Daemon, instruction: Instruction) -> Answer:
    """An instruction is in force at once. It is answered when it is stored too."""
    core = daemon.core
    match instruction.action:
        case "save":
            stored = await daemon.writer.save()
            return Answer(outcome="done" if stored else "failed", text=daemon.writer.store_error or "Saved.")
        case "pause":
            core.pause()
            answer = Answer(text=STANDING_BY if core.instructions.standing_by else PAUSED)
        case "resume":
            answer = _resume(core, instruction.start_s)
        case "outage":
            answer = _declare_outage(core, instruction)
        case "end_outages":
            core.declare_outage(None)
            answer = Answer(text="No outage is declared any more.")
        case "acknowledge":
            answer = await _acknowledge(daemon)
    if answer.outcome != "done":
        return answer
    core.memory.serial += 1
    log.warning("operator: %s", answer.text, extra={"always": True})
    if await daemon.writer.save():
        return answer
    return Answer(
        outcome="failed", text=f"{answer.text} But a restart would forget it: {daemon.writer.store_error}"
    )


def _resume(core: Core, at_s: float | None) -> Answer:
    if at_s is None:
        core.pause(False)
        return Answer(text="Resumed.")
    if not core.instructions.paused:
        return Answer(outcome="refused", text="truesoc is not paused, so there is nothing to resume")
    if not core.now_s < at_s <= core.now_s + FURTHEST_DAYS * DAY_S:
        text = f"the time to resume must be after now, {iso(core.now_s)}, and within {FURTHEST_DAYS} days"
        return Answer(outcome="refused", text=text)
    core.pause(until_s=at_s)
    return Answer(text=f"Paused until {iso(at_s)}.")


def _declare_outage(core: Core, instruction: Instruction) -> Answer:
    start_s = core.now_s if instruction.start_s is None else instruction.start_s
    end_s = start_s + instruction.seconds if instruction.end_s is None else instruction.end_s
    if not max(start_s, core.now_s) < end_s <= core.now_s + FURTHEST_DAYS * DAY_S:
        text = f"an outage must end after its start, and within {FURTHEST_DAYS} days from now"
        return Answer(outcome="refused", text=f"{text}, {iso(core.now_s)}")
    core.declare_outage(Outage(start_s, end_s))
    text = f"Outage from {iso(start_s)} to {iso(end_s)}: no power and no reserve."
    deals = core.trading.ledger.deals
    if owed := [
        deal
        for deal in deals
        if deal.position_mw and deal.start_s < end_s and deal.end_s > max(start_s, core.now_s)
    ]:
        first = min(owed, key=lambda deal: deal.start_s)
        text += f" It breaks {len(owed)} bid(s) or position(s), the first {first.id}: tell the trader."
    for trouble in [trouble for trouble in core.troubles if trouble.start_s >= end_s][:1]:
        text += f" After it, {trouble}."
    return Answer(text=text)


async def _acknowledge(daemon: Daemon) -> Answer:
    if daemon.checked_clock.doubt:
        daemon.checked_clock.follow()
        return Answer(
            text=f"Acknowledged: truesoc now goes by the system's clock, which shows {iso(daemon.clock())}."
        )
    if not daemon.writer.damaged:
        if daemon.core.sensing.validator.balance.probe_now():
            return Answer(
                text="Acknowledged: a little power may flow now, to see if the SOC follows it again."
            )
        return Answer(text="The store is not marked as damaged; nothing has changed.")
    try:
        await daemon.writer.acknowledge_damage()
    except OSError as error:
        return Answer(outcome="failed", text=f"cannot remove the mark of damage: {reason(error)}")
    return Answer(text="Acknowledged: bidding goes on. Any damaged file stays in the state folder.")
