import gc
import logging
import signal
import threading

import pytest
from hypothesis import HealthCheck, settings

# A shell starts background jobs with Ctrl-C ignored, and the commands that tests interrupt would inherit that.
if (
    signal.getsignal(signal.SIGINT) == signal.SIG_IGN
    and threading.current_thread() is threading.main_thread()
):
    signal.signal(signal.SIGINT, signal.default_int_handler)

# Seeded and untimed, so that a slow machine gives the same verdict.
settings.register_profile(
    "truesoc",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("truesoc")


def pytest_make_parametrize_id(val, argname):
    """Bytes make unreadable ids, and a gzip's holds the time, on which parallel workers then disagree."""
    return argname if isinstance(val, bytes) else None


def pytest_sessionfinish():
    """Collect now. A parallel worker that is still collecting 5 s after its last report is sent Ctrl-C."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def _log_levels():
    """A command that runs in the test's process sets them, which would silence a later test's log."""
    yield
    for name, logger in list(logging.root.manager.loggerDict.items()):
        if name.startswith("controller") and isinstance(logger, logging.Logger) and logger.level:
            logger.setLevel(logging.NOTSET)
