"""Inside truesoc an instant is Unix seconds, named `*_s`. At the edges it is ISO 8601 in UTC."""

from datetime import UTC, datetime

HOUR_S = 3600
DAY_S = 24 * HOUR_S


def iso(instant_s: float) -> str:
    return datetime.fromtimestamp(instant_s, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
