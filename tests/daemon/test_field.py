"""Each fault from the field, played to the real daemon over Modbus. The cases hold their own assertions."""

import pytest

from tests.bench.field_faults import CASES


@pytest.mark.parametrize("name", CASES)
async def test_the_daemon_does_the_right_thing(tmp_path, name):
    assert await CASES[name](tmp_path)
