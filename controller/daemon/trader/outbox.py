"""Bids as the trader sees them: one JSON and one CSV file for each auction or intraday order."""

import csv
import io
import json
import logging
from collections.abc import Collection, Iterator, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

from controller.atomic import write_atomically
from controller.daemon.store.database import Entry
from controller.daemon.store.folder import sync_folder
from controller.market.calendar import Calendar, Product
from controller.market.ledger import Bid
from controller.times import iso

log = logging.getLogger(__name__)

FORMAT = 1


def batch_of(bid: Bid, calendar: Calendar) -> str:
    if bid.product is Product.INTRADAY:
        return bid.id
    return calendar.auction(bid.product, calendar.day_of(bid.start_s)).id


def offer(bid: Bid) -> dict[str, Any]:
    """The part of a bid that never changes."""
    is_fcr = bid.product is Product.FCR
    return {
        "id": bid.id,
        "market": bid.product.value,
        "start": iso(bid.start_s),
        "end": iso(bid.end_s),
        "side": "sell" if bid.power_mw > 0 else "buy",
        "size_mw": abs(bid.power_mw),
        "limit_price": bid.limit_price,
        "price_unit": "EUR/MW" if is_fcr else "EUR/MWh",
        "gate": iso(bid.gate_s),
        "results": iso(bid.results_s),
    }


class Outbox:
    """Every call blocks."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def write(self, batch: str, bids: Sequence[Bid], synthetic_prices: bool) -> None:
        """A file that is there already is left alone, so that a trader who watches sees it arrive once."""
        offers = [offer(bid) | {"synthetic_prices": synthetic_prices} for bid in bids]
        table = io.StringIO()
        writer = csv.DictWriter(table, list(offers[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(row | {"synthetic_prices": json.dumps(synthetic_prices)} for row in offers)
        texts = json.dumps({"format": FORMAT, "bids": offers}, indent=1) + "\n", table.getvalue()
        self._folder.mkdir(exist_ok=True)
        for file, text in zip(self._files(batch), texts, strict=True):
            if not file.exists():
                write_atomically(file, text)
        sync_folder(self._folder)

    def remove(self, batches: Sequence[str]) -> None:
        for batch in batches:
            for file in self._files(batch):
                file.unlink(missing_ok=True)

    def remove_drafts(self) -> None:
        """A kill may have left some."""
        for draft in self._folder.glob(".*.tmp"):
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
