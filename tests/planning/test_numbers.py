"""A reader can tell which numbers of the decision code may be changed."""

import re
from pathlib import Path

import controller

FOLDERS = [Path(controller.__file__).parent / name for name in ("planning", "margins")]
NUMBER = re.compile(r"(?m)^([A-Z][A-Z_, ]*) = \(?-?\d.*\n.*")


def test_each_named_number_says_what_kind_it_is():
    found = [
        one
        for folder in FOLDERS
        for file in folder.rglob("*.py")
        for one in NUMBER.finditer(file.read_text())
    ]
    assert len(found) > 40
    assert [
        one[1] for one in found if not re.search(r'(# |\n""")(Tuned|Physics|Market rule|Numerical)', one[0])
    ] == []
