"""A fixed set of seeds, and proof that the simulation can fail and replays exactly."""

import argparse

import pytest

from controller.core.dispatch import Dispatcher
from tests.simulation import __main__ as command
from tests.simulation.world import simulate

QUICK_SEED = 6


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 4, 7, 9, 10, 13, 14, 69, 199])
def test_no_promise_is_broken(seed):
    assert simulate(seed).broken == [], f"make simulate SEEDS={seed}:{seed + 1}"


def test_a_broken_promise_is_found_and_replays_exactly(monkeypatch, capsys):
    monkeypatch.setattr(Dispatcher, "_hold", lambda *_: {})
    outcome = simulate(QUICK_SEED)
    assert outcome == simulate(QUICK_SEED)
    command.report(outcome, command.SHOWN_LINES)
    said = capsys.readouterr().out
    assert all(words in said for words in ("seed 6: [", "BROKEN", "make simulate SEEDS=6:7"))


@pytest.mark.parametrize("text", ["", "5:5", "9:1", "a:b", "-1:3", "0:1000001"])
def test_seeds_that_make_no_range_are_refused(text):
    with pytest.raises(argparse.ArgumentTypeError, match="FIRST:END"):
        command.seeds(text)
