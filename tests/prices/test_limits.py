import gzip
import io
import zipfile

import openpyxl
import pytest

from controller.errors import InputError
from controller.prices.files.price_table import PRICE_LIMITS
from controller.prices.files.read import read_prices
from controller.tables.content import MIB, FormatError
from tests.prices.helpers import a44, parse, period, time_series
from tests.support import make_config


def zipped(name, content):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(name, content)
    return stream.getvalue()


def shared_text():
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        archive.writestr("xl/workbook.xml", '<c t="s"/>' * 20_000)
        archive.writestr("xl/sharedStrings.xml", "<si>" + "x" * 30_000)
    return stream.getvalue()


def far_cell():
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["ZZ9000"] = 1
    book.save(stream := io.BytesIO())
    return stream.getvalue()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gzip.compress(bytes(MIB)) * 1000, "limit of 64 MiB"),
        (lambda: zipped("xl/workbook.xml", bytes(65 * MIB)), "limit of 64 MiB"),
        (lambda: zipped("xl/workbook.xml", b"<a"), "workbook is damaged"),
        (
            lambda: zipped("xl/workbook.xml", b"<sheetData><row>" + b"<c/>" * 9000 + b"<row><c/>" * 9000),
            "5,000,000 cells",
        ),
        (lambda: shared_text(), "limit of 512 MiB"),
        (lambda: "<a/>" * 1_000_001, "limit of 1,000,000 XML tags"),
        (far_cell, "limit of 5,000,000 cells"),
        (lambda: "1\n" * 500_000, "limit of 400,000 rows"),
        (lambda: "," * 30_000, "limit of 20,000 characters"),
        (lambda: "[" * 100_000, "limit of 32 levels"),
        (lambda: "<a>" * 100_000, "limit of 32 levels"),
        (lambda: '<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "DOCTYPE"),
        (
            lambda: a44(time_series(period("1980-01-01T00:00Z", "2090-01-01T00:00Z", 15, {1: 1}))),
            "400,000 rows",
        ),
    ],
)
def test_input_past_a_limit_is_refused(make, message):
    with pytest.raises(FormatError, match=message):
        parse(make())


def test_unreadable_files_are_named(tmp_path):
    with (tmp_path / "large").open("wb") as stream:
        stream.truncate(PRICE_LIMITS.size_bytes + 1)
    for name, message in (
        ("large", "large: over the limit"),
        ("absent", "absent does not exist"),
        (".", "cannot read"),
    ):
        with pytest.raises(InputError, match=message):
            read_prices(tmp_path / name, make_config())
