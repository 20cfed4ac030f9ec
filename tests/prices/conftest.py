import pytest

from controller.prices.online import source as online
from tests.prices.helpers import Sites
from tests.support import make_config


@pytest.fixture
def sites(monkeypatch):
    monkeypatch.setattr(online, "RETRY_PAUSES_S", (0.01, 0.02, 0.04))
    server = Sites()
    yield server
    server.stop()


@pytest.fixture
def local_config(sites, tmp_path):
    """Makes configs in which every URL is the local server's."""
    defaults = sites.keys(tmp_path) | {"prices__fcr_source": "constant"}
    return lambda source, **keys: make_config(**defaults | {"prices__source": source} | keys)
