"""A few seeds of `tests.bench.bad_replies`, which replays any of them."""

import pytest

from tests.daemon.bad_replies import SITES, fuzz


@pytest.mark.parametrize("site", SITES)
def test_after_any_one_bad_reply_the_daemon_is_in_control_within_a_minute(tmp_path, site):
    outcomes = fuzz(tmp_path, site, range(8))
    assert [f"{outcome.case}: {outcome.broken}" for outcome in outcomes if outcome.broken] == []
    assert len({outcome.stage for outcome in outcomes}) > 1
