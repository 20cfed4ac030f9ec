"""Log lines, and the manual's tables."""

import json
import logging
import re

from controller.core.modes import MODES
from controller.daemon.alarms import ALARMS
from controller.daemon.logs import BURST, PERIOD_S, Formatter, Throttle
from tests.support import ROOT


def record(*args):
    return logging.LogRecord("controller.daemon", logging.WARNING, "", 0, "alarm %s: %s", args, None)


def test_a_line_suits_the_journal_and_foreign_text_stays_text():
    line = record("device_down", "it said\n<2>\x1b[31m")
    assert (
        Formatter(as_json=False, journal=True).format(line) == r"<4>alarm device_down: it said\n<2>\x1b[31m"
    )
    assert re.match(r"\d{4}-\S+Z warning alarm", Formatter(as_json=False, journal=False).format(line))
    fields = json.loads(Formatter(as_json=True, journal=False).format(line))
    assert (fields["level"], fields["message"]) == ("warning", line.getMessage())


def test_a_flapping_fault_is_held_back_and_counted_but_hides_no_other():
    now = 0
    throttle = Throttle(lambda: now)
    assert sum(throttle.filter(record("device_down", second)) for second in range(100)) == BURST
    assert throttle.filter(record("store_failing", ""))
    now = PERIOD_S
    assert throttle.filter(line := record("device_down", "again"))
    assert Formatter(as_json=False, journal=True).format(line).endswith("(95 more like this were left out)")


def test_the_manual_has_the_table_of_modes_and_every_alarm():
    manual = (ROOT / "docs/safety.md").read_text()
    rows = (
        [
            f"`{mode.name}`",
            mode.when,
            *("yes" if does else "no" for does in (mode.writes, mode.schedule, mode.reserve, mode.bids)),
        ]
        for mode in MODES
    )
    assert "\n".join(f"| {' | '.join(row)} |" for row in rows) in manual
    assert [name for name in ALARMS if f"| `{name}` |" not in manual] == []
