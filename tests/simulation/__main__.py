"""Hunt for broken promises: python -m tests.simulation FIRST:END

Each seed is one site, with its own config, battery and troubles. A single seed prints its whole timeline.
"""

import argparse
import os
import re
import sys
from concurrent.futures import ProcessPoolExecutor

from tests.simulation.promises import MARGIN_RISK
from tests.simulation.world import simulate

SHOWN_LINES = 12
MOST_SEEDS = 1_000_000
LEAST_PAID_DAYS = 30
"""With less, the share of time beyond the margin is too much a matter of chance to be held to its promise."""


def seeds(text):
    match = re.fullmatch(r"(\d{1,18})(?::(\d{1,18}))?", text)
    chosen = match and range(int(match[1]), int(match[2] or int(match[1]) + 1))
    if not chosen or len(chosen) > MOST_SEEDS:
        raise argparse.ArgumentTypeError(f"write FIRST:END for 1 to {MOST_SEEDS:,} seeds, such as 0:100")
    return chosen


def report(outcome, lines):
    for text, end in outcome.broken or [("every promise is kept", len(outcome.timeline))]:
        print(f"seed {outcome.seed}: {text}", outcome.summary, *outcome.timeline[:end][-lines:], sep="\n  ")
        print(f"  replay: make simulate SEEDS={outcome.seed}:{outcome.seed + 1}\n", flush=True)


def main():
    parser = argparse.ArgumentParser(prog="make simulate", description=__doc__)
    parser.add_argument("seeds", type=seeds, metavar="SEEDS")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    args, outcomes = parser.parse_args(), []
    with ProcessPoolExecutor(max(1, min(args.jobs, len(args.seeds)))) as pool:
        for outcome in pool.map(simulate, args.seeds):
            outcomes.append(outcome)
            if outcome.broken or len(args.seeds) == 1:
                report(outcome, 0 if len(args.seeds) == 1 else SHOWN_LINES)
    broken = sum(len(outcome.broken) for outcome in outcomes)
    days, paid_s, beyond_s = (
        sum(getattr(one, name) for one in outcomes) for name in ("days", "paid_s", "beyond_s")
    )
    too_often = paid_s > LEAST_PAID_DAYS * 86400 and beyond_s > MARGIN_RISK * paid_s
    print(
        f"{len(outcomes)} seeds, {days:.1f} site-days, {broken + too_often} broken promises; energy was paid beyond "
        f"the margin in {beyond_s / max(paid_s, 1):.2%} of the paid time, where {MARGIN_RISK:.0%} is allowed"
    )
    return int(bool(broken or too_often))


if __name__ == "__main__":
    sys.exit(main())
