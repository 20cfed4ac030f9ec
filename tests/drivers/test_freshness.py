"""Which OPC UA timestamps make a value stale. The server started at second 0, and the limit is 10 s."""

from datetime import UTC, datetime

import pytest
from asyncua import ua

from drivers.opcua.freshness import Freshness


def second(number):
    return datetime.fromtimestamp(1_700_000_000 + number, UTC)


def value(number, source_s, server_s):
    return ua.DataValue(
        ua.Variant(number), SourceTimestamp=second(source_s), ServerTimestamp=second(server_s)
    )


@pytest.mark.parametrize(
    ("socs", "heartbeat_s", "stale"),
    [
        pytest.param([(50, -500, 100)], 100, {}, id="only the server's stamp moves"),
        pytest.param([(51, 5, 5), (50, 20, 20), (50, 20, 20)], 100, {}, id="neither stamp moves"),
        pytest.param(
            [(50, at, at) for at in range(17, 21)], 100, {"soc": 80}, id="it was polled, and no longer is"
        ),
        pytest.param([(50, 20, 20)], 20, {"soc": 80, "heartbeat": 80}, id="nothing is alive"),
        pytest.param([(50, -500, -500)], 100, {"soc": 600}, id="from before the server"),
        pytest.param([(50, 500, 500)], 100, {"soc": 400}, id="from the future"),
    ],
)
def test_steady_or_stale(socs, heartbeat_s, stale):
    freshness = Freshness(10)
    freshness.server_started = second(0)
    for soc in socs:
        verdict = freshness.stale(
            {"soc": value(*soc), "heartbeat": value(1, heartbeat_s, heartbeat_s)}, second(100)
        )
    assert verdict == stale
