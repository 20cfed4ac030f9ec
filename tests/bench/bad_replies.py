"""Damage single Modbus and OPC UA replies into the whole daemon, and say how long it takes to regain control.

python -m tests.bench.bad_replies [FIRST:END] [SITE ...]
"""

import logging
import os
import sys
import tempfile
from pathlib import Path

from tests.daemon.bad_replies import SITES, fuzz


def main(seeds="0:1000", *names):
    logging.disable(logging.WARNING)
    broken = 0
    for name in names or SITES:
        with tempfile.TemporaryDirectory(
            dir="/dev/shm" if os.access("/dev/shm", os.W_OK) else None
        ) as folder:
            outcomes = fuzz(Path(folder), name, range(*map(int, seeds.split(":"))))
        for outcome in outcomes:
            if outcome.broken:
                broken += 1
                print(f"{outcome.case}: {outcome.broken}")
        lost_s = [outcome.lost_s for outcome in outcomes]
        print(
            f"{name}: {lost_s.count(0)} of {len(lost_s)} bad replies cost nothing, and the worst {max(lost_s):.0f} s",
            flush=True,
        )
    print(f"{broken} left the daemon out of control")
    return int(broken > 0)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
