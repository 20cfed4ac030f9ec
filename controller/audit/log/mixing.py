"""Signs that the rows of a log are of several batteries, and whether a way to part them has helped."""

from collections.abc import Sequence

import numpy as np

from controller.audit.log.candidates import FEWEST_LEVELS
from controller.audit.log.files import BY_FILE, LogFiles
from controller.audit.log.roles import FLOWING, Role
from controller.audit.log.spool import Channel
from controller.times import HOUR_S

CLASHING, ZIGZAGGING = 0.2, 0.5
"""The share of the samples that have another value in the same second, or that turn back, beyond which that is odd."""
FEWEST_ROWS = 24
APART = 0.02
"""Of its height. An SOC that differs by less may be one battery's."""


def _clashes(channel: Channel, apart: float = 0.0) -> bool:
    least = apart * float(np.quantile(np.abs(channel.some), 0.7))
    clashing = [(np.diff(at_s) == 0) & (np.abs(np.diff(values)) > least) for at_s, values in channel.probes]
    return sum(int(rows.sum()) for rows in clashing) > CLASHING * sum(map(len, clashing))


def _repeats(channel: Channel) -> bool:
    """Whether many samples share their second. Units that run alike may well agree."""
    shared = [np.diff(probe.instants_s) == 0 for probe in channel.probes]
    return sum(int(rows.sum()) for rows in shared) > CLASHING * sum(map(len, shared))


def _zigzags(channel: Channel, apart: float = 0.0) -> bool:
    least = apart * float(np.quantile(np.abs(channel.some), 0.7))
    steps = np.concatenate([np.diff(values)[np.diff(at_s) <= HOUR_S] for at_s, values in channel.probes])
    ways = np.sign(steps) * (np.abs(steps) > least)
    return bool(np.sum(ways[1:] * ways[:-1] < 0) > ZIGZAGGING * len(ways))


def named_socs(files: LogFiles) -> list[Channel]:
    return [channel for channel in files.channels if (channel.chosen or channel.role) is Role.SOC]


def mixture(socs: Sequence[Channel], *, is_explained: bool) -> str | None:
    """Why these cannot be one battery's SOC, if so."""
    for channel in socs:
        clashes = _clashes(channel, APART)
        if clashes or (not is_explained and _zigzags(channel, APART)):
            sign = "has different values for the same times" if clashes else "goes to and fro from row to row"
            return (
                f"{channel.name!r} {sign}, so the rows are probably of several batteries, and nothing tells "
                "them apart; give a log of one"
            )
    return None


def suspects(files: LogFiles) -> list[str]:
    """The splits that are worth a try. Files that only overlap agree on the SOC."""
    if not files.splits:
        return []
    odd = [c for c in files.channels if c.role in (Role.SOC, *FLOWING, None) and _clashes(c)]
    odd += filter(_zigzags, named_socs(files))
    of_soc = any(channel.role in (Role.SOC, None) for channel in odd)
    of_any = bool(odd) or any(map(_repeats, files.channels))
    return [split for split in files.splits if (of_soc if split == BY_FILE else of_any)]


def untangles(whole: LogFiles, apart: LogFiles) -> bool:
    """Whether a split has ended a clash of samples, or has made an SOC that went to and fro smooth."""

    def usual_step(channels: list[Channel]) -> float:
        steps = np.concatenate([np.abs(np.diff(probe.values)) for one in channels for probe in one.probes])
        return float(steps.mean()) if len(steps) else np.inf

    unclear = [c for c in whole.channels if c.role is None and len(set(c.some)) >= FEWEST_LEVELS]
    socs, is_odd = named_socs(whole) or unclear, _clashes if apart.split == BY_FILE else _repeats
    for channel in whole.channels:
        parts = [part for part in apart.channels if part.name.endswith(f" {channel.name}")]
        # A column of measurements would part the rows into many small heaps.
        is_whole = len(parts) > 1 and np.median([len(part.some) for part in parts]) >= FEWEST_ROWS
        if is_whole and (
            (is_odd(channel) and not any(map(is_odd, parts)))
            or (channel in socs and usual_step(parts) < usual_step([channel]) / 2)
        ):
            return True
    return False
