"""Tell from their names which channels belong to which rack, container or battery.

Channels of one role whose names differ in one place are a family, such as `rack1_soc` and `rack2_soc`.
What differs is the label of a unit.
"""

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from controller.audit.log.roles import Fit, Role
from controller.audit.log.spool import Channel

_WORD = r"[^\W_]+"
_WHOLE = r"total|sum|site|system|all|gesamt"
DEVICE, NUMBER, WORD = range(3)
"""What may differ, in the order of how surely that names a unit."""


@dataclass(frozen=True)
class Family:
    kind: int
    members: dict[str, Channel]
    """By label."""

    @property
    def first(self) -> Channel:
        return next(iter(self.members.values()))

    def name_of(self, label: str) -> str:
        """With the letters that stick to a number, as in `rack2`."""
        if self.kind != NUMBER:
            return label
        own, *others = (re.findall(_WORD, c.name) for c in (self.members[label], *self.members.values()))
        return (
            " ".join(word for n, word in enumerate(own) if any(o[n : n + 1] != [word] for o in others))
            or label
        )


def families(channels: Sequence[Channel]) -> list[Family]:
    """A channel is in at most one."""
    groups: dict[tuple[object, ...], dict[tuple[str, ...], Channel]] = {}
    for channel in channels:
        for kind, pattern, parts in _patterns(channel):
            groups.setdefault((kind, pattern, channel.role, channel.base, channel.fit > Fit.DOUBTFUL), {})[
                parts
            ] = channel
    found = [_family(int(str(key[0])), members) for key, members in groups.items() if len(members) > 1]
    found = [family for family in found if _side_by_side(family)]
    word_sets = [(set(f.members), f.first.role is Role.SOC) for f in found if f.kind == WORD]

    def names_units(family: Family) -> bool:
        """`user_soc` and `real_soc` are not two units. With `user_power` and `real_power`, they would be."""
        labels = set(family.members)
        alike = [is_soc for others, is_soc in word_sets if others == labels]
        return family.kind != WORD or max(map(len, labels)) == 1 or (len(alike) > 1 and any(alike))

    kept: list[Family] = []
    taken: set[Channel] = set()
    for family in sorted(filter(names_units, found), key=lambda family: (family.kind, -len(family.members))):
        if taken.isdisjoint(family.members.values()):
            kept.append(family)
            taken.update(family.members.values())
    return kept


def _patterns(channel: Channel) -> Iterator[tuple[int, str, tuple[str, ...]]]:
    """Each way to blank out a part of the name, with what was there."""
    name = channel.name
    if channel.device:
        yield DEVICE, name.removeprefix(channel.device), (channel.device,)
    yield (
        NUMBER,
        re.sub(r"\d+", "#", name),
        tuple(digits.lstrip("0") or "0" for digits in re.findall(r"\d+", name)),
    )
    for word in re.finditer(_WORD, name):
        yield WORD, f"{name[: word.start()]}#{name[word.end() :]}", (word[0],)


def _family(kind: int, members: dict[tuple[str, ...], Channel]) -> Family:
    differ = [len(set(column)) > 1 for column in zip(*members, strict=False)]
    labelled = {".".join(itertools.compress(parts, differ)): channel for parts, channel in members.items()}
    in_order = sorted(labelled, key=lambda label: re.sub(r"\d+", lambda digits: digits[0].zfill(12), label))
    return Family(
        kind, {label: labelled[label] for label in in_order if not re.fullmatch(_WHOLE, label.lower())}
    )


def _side_by_side(family: Family) -> bool:
    """Names that follow each other in time are one measurement that was renamed."""
    ordered = sorted(family.members.values(), key=lambda channel: channel.first_s)
    return any(a.last_s >= b.first_s for a, b in itertools.pairwise(ordered))
