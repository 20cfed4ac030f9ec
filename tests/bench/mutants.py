"""Do the tests notice small changes to the code? python -m tests.bench.mutants [SEED] [NUMBER ...]

It needs `pip install cosmic-ray`, whose operators make the mutants. Twenty are drawn from each area, and each is
tried in a copy of the source. Numbers choose some of the hundred, to try them again.
"""

import os
import random
import re
import shutil
import subprocess
import sys
import tempfile
from difflib import ndiff
from pathlib import Path

import parso
from cosmic_ray.ast import ast_nodes
from cosmic_ray.mutating import mutate_code
from cosmic_ray.plugins import get_operator, operator_names

ROOT = Path(__file__).parents[2]
EACH, PATIENCE_S = 20, 300
AREAS = {
    "dispatch": (
        "core/dispatch.py availability/needs.py availability/power.py",
        "availability core/test_tick.py core/reserve/test_dispatch.py core/reserve/test_held.py",
    ),
    "compliance": (
        "core/reserve/compliance.py core/reserve/standing.py core/reserve/alert.py availability/availability.py "
        "availability/energy.py",
        "availability core/reserve/test_alert.py core/test_tick.py core/reserve",
    ),
    "margin": (
        "margins/calibrated.py margins/paper.py margins/policy.py margins/estimation/capacity.py",
        "margins/test_prospect.py margins/test_capacity.py margins/test_paper_policies.py",
    ),
    "settlement": (
        "market/settlement.py market/accounts.py",
        "market/test_accounts.py",
    ),
    "intake": (
        "market/review.py daemon/trader/intake.py daemon/trader/messages.py",
        "market/test_review.py daemon/trader",
    ),
}
"""The files under `controller`, and their own tests. The rest of the suite could only kill more, and takes minutes."""
TOO_EASY = re.compile(r"Shift|Bit|_Is|_Pow$|_Mod$|_FloorDiv$|Variable|ExceptionReplacer|NoOp")
"""Most of these fail at once on a float, or change only an annotation. They would flatter the tests."""


def candidates(files):
    for file in files.split():
        nodes = list(ast_nodes(parso.parse((ROOT / "controller" / file).read_text())))
        for name in sorted(name for name in operator_names() if not TOO_EASY.search(name)):
            operator = get_operator(name)()
            count = sum(1 for node in nodes for _ in operator.mutation_positions(node))
            yield from ((file, name, occurrence) for occurrence in range(count))


def killer(copy, tests):
    """The first test file that fails, if one does."""
    command = [sys.executable, "-B", "-m", "pytest", "-xq", "--tb=no", "-p", "no:cacheprovider", *tests]
    env = os.environ | {"PYTHONPATH": str(copy)}
    try:
        run = subprocess.run(
            command, cwd=copy, env=env, capture_output=True, text=True, timeout=PATIENCE_S, check=False
        )
    except subprocess.TimeoutExpired:
        return "a hang"
    failed = re.search(r"^(?:FAILED|ERROR) (\S+?\.py)", run.stdout, re.MULTILINE)
    return failed[1] if failed else run.returncode and "an import"


def main(seed=0, *chosen):
    rng, killed, tried = random.Random(seed), 0, 0
    drawn = [
        (*mutant, [f"tests/{test}" for test in tests.split()])
        for files, tests in AREAS.values()
        for mutant in rng.sample(list(candidates(files)), EACH)
    ]
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(shutil.copytree(ROOT, Path(folder, "copy"), ignore=shutil.ignore_patterns(".*")))
        for number in chosen or range(len(drawn)):
            file, name, occurrence, tests = drawn[number]
            path = copy / "controller" / file
            source = path.read_text()
            mutant = mutate_code(source, get_operator(name)(), occurrence)
            path.write_text(mutant)
            by = killer(copy, tests)
            path.write_text(source)
            killed, tried = killed + bool(by), tried + 1
            print(number, file, f"killed by {by}" if by else "SURVIVED", flush=True)
            if not by:
                lines = ndiff(source.splitlines(), mutant.splitlines())
                print(*(line for line in lines if line[0] in "+-"), sep="\n", flush=True)
    print(f"{killed} of {tried} killed")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
