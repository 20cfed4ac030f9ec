"""All topics together: the answer of /api/status, and the table of metrics.

In the status, times are ISO 8601 in UTC, and unknown is null.
"""

from controller.daemon.tick import Daemon
from controller.daemon.web.topics import battery, device, market, reserve, system
from controller.daemon.web.topics.metric import Json

METRICS = reserve.METRICS | battery.METRICS | device.METRICS | market.METRICS | system.METRICS


def status(daemon: Daemon) -> Json:
    topics = system, device, battery, reserve, market
    return {name: value for topic in topics for name, value in topic.status(daemon).items()}
