"""Any span of the record as CSV. It is read a day at a time, so a long span needs no more memory."""

from dataclasses import dataclass
from typing import TextIO

import numpy as np

from controller.arrays import Floats
from controller.record.folder import RecordFolder
from controller.record.format import COLUMNS, STATES, decode

CHUNK_ROWS = 10_000


@dataclass
class Exported:
    rows: int = 0
    damaged: int = 0
    """Stretches of a file that could not be read."""


def write_csv(folder: RecordFolder, start_s: float, end_s: float, stream: TextIO) -> Exported:
    """The ticks from `start_s` up to `end_s`, in order of time. Nothing is filled in."""
    exported = Exported()
    stream.write(",".join(COLUMNS) + "\n")
    for file in folder.files_between(start_s, end_s):
        found = list(decode(file.read_bytes(), str(file)))
        batches = [batch for batch in found if batch]
        exported.damaged += len(found) - len(batches)
        if not batches:
            continue
        values = np.concatenate([batch.values for batch in batches])
        values = _in_order(values[(values[:, 0] >= start_s) & (values[:, 0] < end_s)])
        decimals = np.max([kept.by_column for kept in {batch.decimals for batch in batches}], axis=0).tolist()
        for first in range(0, len(values), CHUNK_ROWS):
            columns = map(_cells, COLUMNS, values[first : first + CHUNK_ROWS].T, decimals)
            stream.writelines(",".join(cells) + "\n" for cells in zip(*columns, strict=True))
        exported.rows += len(values)
    return exported


def _in_order(values: Floats) -> Floats:
    """An instant is there twice after a write that was repeated, or a clock that stepped back. The first stays."""
    return values[np.unique(values[:, 0], return_index=True)[1]]


def _cells(name: str, values: Floats, decimals: int) -> list[str]:
    if name == "time":
        instants = np.rint(1000 * values).astype(np.int64).astype("datetime64[ms]")
        return [f"{text}Z" for text in np.datetime_as_string(instants).tolist()]
    distinct, indices = np.unique(values, return_inverse=True)
    texts = [
        "" if np.isnan(value) else STATES[int(value)] if name.endswith("_state") else f"{value:.{decimals}f}"
        for value in distinct.tolist()
    ]
    return [texts[index] for index in indices.tolist()]
