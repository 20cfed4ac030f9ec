"""Bids as the trader sees them: one JSON and one CSV file for each auction or intraday order."""

import csv
import io
import json
import logging
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

from controller.atomic import sync_folder, write_atomically
from controller.daemon.store.database import Entry
from controller.daemon.trader.rows import offer
from controller.market.calendar import Calendar, Product
from controller.market.deals import Bid

log = logging.getLogger(__name__)

FORMAT = 1


def batch_of(bid: Bid, calendar: Calendar) -> str:
    if bid.product is Product.INTRADAY:
        return bid.id
    return calendar.auction(bid.product, calendar.day_of(bid.start_s)).id


def as_csv(columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> str:
    table = io.StringIO()
    writer = csv.DictWriter(table, columns, lineterminator="\n")
    writer.writeheader()
    for row in rows:
        writer.writerow(
            {key: json.dumps(cell) if isinstance(cell, bool) else cell for key, cell in row.items()}
        )
    return table.getvalue()


class Outbox:
    """Every call blocks."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def write(self, batch: str, bids: Sequence[Bid], synthetic_prices: bool) -> None:
        """A file that is there already is left alone, so that a trader who watches sees it arrive once."""
        offers = [offer(bid) | {"synthetic_prices": synthetic_prices} for bid in bids]
        table = as_csv(list(offers[0]), offers)
        texts = json.dumps({"format": FORMAT, "bids": offers}, indent=1) + "\n", table
        self._folder.mkdir(exist_ok=True)
        for file, text in zip(self._files(batch), texts, strict=True):
            if not file.exists():
                write_atomically(file, text)
        sync_folder(self._folder)

    def replace(self, folder: str, name: str, texts: Mapping[str, str], *, create: bool) -> None:
        """Bring files that do change up to date. `texts` has one for each ending."""
        for ending, text in texts.items():
            file = self._folder / folder / f"{name}.{ending}"
            if file.read_bytes() != text.encode() if file.exists() else create:
                file.parent.mkdir(exist_ok=True)
                write_atomically(file, text)

    def remove_before(self, folder: str, name: str) -> None:
        for file in (self._folder / folder).glob("[0-9]*"):
            if file.name < name:
                file.unlink()

    def remove(self, batches: Sequence[str]) -> None:
        for batch in batches:
            for file in self._files(batch):
                file.unlink(missing_ok=True)

    def remove_drafts(self) -> None:
        """A kill may have left some."""
        for draft in self._folder.rglob(".*.tmp"):
            draft.unlink()

    def read_back(self, without: Collection[str]) -> Iterator[Entry]:
        """The bids in the files that are still there, except those of the given batches."""
        for file in sorted(self._folder.glob("*.json")):
            if file.stem in without:
                continue
            try:
                bids = [_bid(row) for row in json.loads(file.read_bytes())["bids"]]
            except (OSError, KeyError, TypeError, ValueError) as error:
                log.warning("cannot read the bids in %s back: %r", file, error)
            else:
                yield from (Entry(bid, file.stem, filed=True) for bid in bids)

    def _files(self, batch: str) -> tuple[Path, Path]:
        return self._folder / f"{batch}.json", self._folder / f"{batch}.csv"


def _bid(row: dict[str, Any]) -> Bid:
    def instant_s(name: str) -> int:
        return int(datetime.fromisoformat(row[name]).timestamp())

    return Bid(
        product=Product(row["market"]),
        start_s=instant_s("start"),
        end_s=instant_s("end"),
        power_mw=float(row["size_mw"]) * {"sell": 1, "buy": -1}[row["side"]],
        limit_price=float(row["limit_price"]),
        gate_s=instant_s("gate"),
        results_s=instant_s("results"),
    )
