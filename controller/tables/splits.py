"""Which columns could tell several devices apart, in a table that has the rows of all of them."""

from controller.tables.sheets import Block

MOST_DEVICES = 200


class Splits:
    def __init__(self, columns: list[int], tags: list[int]) -> None:
        self._values: dict[int, set[str]] = {column: set() for column in columns}
        self._tags = tags
        self._is_first = True

    @property
    def columns(self) -> list[int]:
        """Those with a few values, the fewest first."""
        several = [column for column, values in self._values.items() if len(values) > 1]
        return sorted(several, key=lambda column: len(self._values[column]))

    def note(self, block: Block, times: list[str]) -> None:
        for column, values in list(self._values.items()):
            values.update(cells := block.column(column))
            if len(values) > MOST_DEVICES or (self._is_first and not self._parts(block, times, cells)):
                del self._values[column]
        self._is_first = False

    def _parts(self, block: Block, times: list[str], cells: list[str]) -> bool:
        """Where many rows share their time, such a column tells most of them apart."""
        keys = list(zip(times, *map(block.column, self._tags), strict=True))
        shared = len(keys) - len(set(keys))
        still_shared = len(keys) - len(set(zip(keys, cells, strict=True)))
        return shared < len(keys) / 4 or still_shared < 0.7 * shared
