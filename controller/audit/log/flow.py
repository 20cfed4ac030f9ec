"""The power of a battery, from one signal or from several."""

import re

import numpy as np

from controller.audit.log.roles import CHARGING, DISCHARGING, FLOWING, Fit, Role
from controller.audit.log.signals import Column, Signal
from controller.audit.log.spool import Series
from controller.tables.head import words


class Flow:
    """Where the log has the battery's power: in one signal, or split by direction; and times a voltage, if any."""

    def __init__(self, *signals: Signal, voltage: Signal | None = None) -> None:
        """Of two signals, the second is taken from the first."""
        self.signals, self.voltage = signals, voltage
        self.name = " less ".join(signal.name for signal in signals)
        self.name = f"{voltage.name} times {self.name}" if voltage else self.name
        self.days = frozenset().union(*(signal.days for signal in signals))
        first = signals[0]
        self.is_split, self.is_counted = len(signals) == 2, first.lead is not None
        self.is_current = voltage is not None or first.role is Role.CURRENT or first.base == "A"
        self.is_dc = self.is_current or re.search(r"\bdc\b", words(self.name)) is not None
        """Whether it is measured at the cells, and so knows nothing of the converter's losses."""
        self.fit = min(signal.fit for signal in signals)
        roles = (*CHARGING, *DISCHARGING, Role.CURRENT) if self.is_split else FLOWING
        self.is_named = self.fit is Fit.BATTERY or (
            self.fit is Fit.PLAIN and all(signal.role in roles for signal in signals)
        )

    @property
    def columns(self) -> list[Column]:
        return [column for signal in (*self.signals, self.voltage) if signal for column in signal.columns]

    def read(self, day: int) -> Series:
        if self.is_split:
            out, back = (signal.carried(day) for signal in self.signals)
            instants_s = np.union1d(out.instants_s, back.instants_s)
            found = Series(instants_s, np.abs(out.at(instants_s)) - np.abs(back.at(instants_s))).on(day)
        else:
            found = self.signals[0].read(day)
        if self.voltage:
            found = Series(
                found.instants_s, found.values * self.voltage.carried(day).fresh_at(found.instants_s)
            )
        return found.part(~np.isnan(found.values))
