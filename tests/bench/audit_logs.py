"""The audit on random logs of the cell-level battery, with random layouts, units and defects.

python -m tests.bench.audit_logs [FIRST:END]
"""

import sys
import tempfile
from collections import Counter, defaultdict
from pathlib import Path

from tests.audit.grading import grade
from tests.bench.study import percent, table


def main(seeds):
    grades = []
    with tempfile.TemporaryDirectory() as scratch:
        for seed in seeds:
            grades.append(found := grade(seed, Path(scratch)))
            said = [f"WRONG {fault}" for fault in found.faults]
            said += [f"missed {name} {words}" for name, held, words in found.covered if not held]
            said += [f"refused: {found.refusal}"] if found.refusal and found.is_readable else []
            for words in said:
                print(f"{found.label}: {words}", file=sys.stderr, flush=True)

    held = defaultdict(list)
    for name, is_held, _ in (entry for found in grades for entry in found.covered):
        held[name].append(is_held)
    table(
        ["Range", "Stated", "Held the truth"],
        [[n, str(len(h)), percent(sum(h) / len(h))] for n, h in held.items()],
    )
    trust = Counter(found.trusted for found in grades if found.read)
    wrong = sum(bool(found.faults) for found in grades)
    print(
        f"{len(grades)} logs: {sum(found.read for found in grades)} read with no flags, "
        f"{sum(not found.is_readable and not found.read for found in grades)} rightly refused, {wrong} wrong; "
        f"{trust[True]} trusted, {trust[False]} not, {trust[None]} cannot tell"
    )
    return bool(wrong)


if __name__ == "__main__":
    sys.exit(main(range(*map(int, (sys.argv[1:] or ["4000:4200"])[0].split(":")))))
