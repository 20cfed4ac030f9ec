"""Where Modbus points lie, and the fewest requests that fetch them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from drivers.profiles.points import Point
from drivers.profiles.schema import ModbusOptions
from drivers.settings import WordOrder


class Area(NamedTuple):
    """No request crosses the border of an area."""

    unit: int
    table: str
    model: int


@dataclass(frozen=True, slots=True)
class Place:
    area: Area
    start: int
    """The address on the wire."""
    point: Point
    word_order: WordOrder

    @property
    def end(self) -> int:
        return self.start + self.point.size

    def __str__(self) -> str:
        return f"unit {self.area.unit} {self.area.table} {self.start}"


@dataclass(slots=True)
class Block:
    area: Area
    start: int
    end: int
    names: set[str]


def unit_of(point: Point, options: ModbusOptions) -> int:
    return options.bms_unit if point.device == "bms" and options.bms_unit is not None else options.unit


def place(point: Point, options: ModbusOptions, model_start: int = 0) -> Place:
    start = model_start + (point.address or 0) - options.address_base
    area = Area(unit_of(point, options), point.table, point.model or 0)
    return Place(area, start, point, point.word_order or options.word_order)


def plan_blocks(
    names: Iterable[str], places: Mapping[str, Place], max_block: int, max_gap: int
) -> list[Block]:
    """A point and its scale factor share a request where the limits allow, so they cannot disagree."""

    def join(block: Block, other: Block) -> bool:
        start, end = min(block.start, other.start), max(block.end, other.end)
        gap = max(block.start, other.start) - min(block.end, other.end)
        if block.area != other.area or gap > max_gap or end - start > max_block:
            return False
        block.start, block.end, block.names = start, end, block.names | other.names
        return True

    spans = {name: Block(places[name].area, places[name].start, places[name].end, {name}) for name in names}
    for name, span in spans.items():
        if (factor := places[name].point.scale_factor) in spans:
            join(span, spans[factor or ""])
    blocks: list[Block] = []
    for span in sorted(spans.values(), key=lambda span: (span.area, span.start, span.end)):
        if not (blocks and join(blocks[-1], span)):
            blocks.append(span)
    return blocks
