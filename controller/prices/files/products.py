"""regelleistung.net names each block as a product, such as POS_00_04, and may list other products beside them."""

import re
from collections.abc import Set

from controller.prices.files.price_table import PRICE_LIMITS
from controller.tables.content import quoted
from controller.tables.sheets import Sheet, in_blocks
from controller.tables.table import Table


def only_blocks(table: Table, block_hours: Set[int]) -> Table:
    """Skip the other products with a warning. A table that has no such block stays as it is."""
    head, columns = table.head, table.head.matching(r"^product ?(name)?$")
    if not columns or not any(re.match("(?i)pos|neg", cell) for cell in head.sample(columns[0])):
        return table
    rows = [row for block, _ in table.blocks() for row in block.rows()]
    named = {line: cells[columns[0]] for line, cells in rows if cells[columns[0]] and not head.repeats(cells)}
    others = {line: name for line, name in named.items() if _hours(name) not in block_hours}
    others = others if len(others) < len(named) else {}
    # The rows at the top show which columns tell the time, so the table is found anew.
    kept = [*((0, cells) for cells in head.above), *(row for row in rows if row[0] not in others)]
    blocks = Table(
        Sheet(in_blocks(iter(kept)), table.notes.row_word, table.name, table.usual_mark), PRICE_LIMITS
    )
    blocks.notes.warnings[:0] = table.notes.warnings
    if others:
        blocks.notes.warn(
            list(others), f"{quoted(others[min(others)])} is no block that truesoc bids; skipped"
        )
    return blocks


def _hours(product: str) -> int | None:
    match = re.fullmatch(r"(?i)(?:negpos|pos|neg)_(\d\d)_(\d\d)", product)
    return (int(match[2]) - int(match[1])) % 24 or 24 if match else None
