"""The sd_notify protocol. Without NOTIFY_SOCKET it does nothing."""

import logging
import os
import socket

from drivers.errors import reason

log = logging.getLogger(__name__)


class Notifier:
    def __init__(self) -> None:
        # Taken out of the environment, so that the solver's process does not inherit them.
        address, watchdog_us = os.environ.pop("NOTIFY_SOCKET", ""), os.environ.pop("WATCHDOG_USEC", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self.watchdog_s = int(watchdog_us) / 1e6 if watchdog_us.isdecimal() else None
        self._failing = False

    def send(self, *assignments: str) -> None:
        """Never blocks."""
        if not self._address:
            return
        try:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
                channel.sendto("\n".join(assignments).encode(), socket.MSG_DONTWAIT, self._address)
            self._failing = False
        except OSError as error:
            if not self._failing:
                log.warning("cannot notify systemd: %s", reason(error))
            self._failing = True
