"""Find the models of a SunSpec device. What their points mean is in the profiles."""

import struct
from collections.abc import Awaitable, Callable, Mapping, Sequence, Set
from dataclasses import dataclass

from drivers.contract import DeviceError
from drivers.link import Refused
from drivers.profiles.schema import ModbusOptions

BASES = (40000, 0, 50000)
MARKER = [0x5375, 0x6E53]
END = 0xFFFF

ReadRegisters = Callable[[int, int], Awaitable[list[int]]]


class NoSuchRegister(Refused):
    """The device has nothing at that address."""


@dataclass(frozen=True, slots=True)
class Model:
    start: int
    """The address of its ID register."""
    end: int


async def discover(read: ReadRegisters, options: ModbusOptions, wanted: Set[int | None]) -> dict[int, Model]:
    """Some devices answer at every base, so the first counts whose models include one that we want."""
    chains: list[dict[int, Model]] = []
    failure = DeviceError("no SunSpec marker at 40000, 0 or 50000; check device.profile and device.unit")
    for base in BASES:
        try:
            if await read(base, len(MARKER)) != MARKER:
                continue
            models = await _walk(read, base + len(MARKER), options.signatures)
        except Refused as error:
            failure = failure if isinstance(error, NoSuchRegister) else error
            continue
        models = {
            options.same_layout[key]: models[key] for key in models.keys() & options.same_layout
        } | models
        if not wanted.isdisjoint(models):
            return models
        chains.append(models)
    if not chains:
        raise failure
    return max(chains, key=len)


async def _walk(read: ReadRegisters, address: int, signatures: Mapping[int, str]) -> dict[int, Model]:
    """The first model of each ID. Vendor IDs are not unique, so some count only with their signature."""
    models: dict[int, Model] = {}
    while address < 0xFFFF:
        # The end marker may have no length after it, so the two are read apart.
        try:
            (model_id,) = await read(address, 1)
        except NoSuchRegister:
            break  # Some devices have no end marker either.
        if model_id in (END, 0):
            break
        (length,) = await read(address + 1, 1)
        if await _is_signed(read, address, length, signatures.get(model_id, "")):
            models.setdefault(model_id, Model(address, address + 2 + length))
        address += 2 + length
    return models


async def nameplate(read: ReadRegisters, models: Mapping[int, Model]) -> str:
    listing = "SunSpec models " + ", ".join(map(str, models))
    if 1 not in models:
        return listing
    maker, model = [_text(await read(models[1].start + offset, 16)) for offset in (2, 18)]
    return f"{maker} {model}, {listing}"


async def _is_signed(read: ReadRegisters, start: int, length: int, signature: str) -> bool:
    count = (len(signature) + 1) // 2
    return not signature or (count <= length and _text(await read(start + 2, count)) == signature)


def _text(words: Sequence[int]) -> str:
    text = struct.pack(f">{len(words)}H", *words).partition(b"\0")[0].decode(errors="replace")
    return "".join(filter(str.isprintable, text)).strip()
