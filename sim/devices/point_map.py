"""The device as one map of points shows it. A server carries a point map, and knows nothing of its meaning."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping

from drivers.contract import Reading
from drivers.profiles.points import Point, Unusable
from drivers.profiles.schema import QUANTITIES
from sim.devices.inverter import Inverter
from sim.faults import NO_VALUE


class IllegalValue(Exception):
    """The device refuses a write for its value."""


class PointMap(ABC):
    points: Mapping[str, Point]
    writable: Collection[str]
    settings: Collection[str]
    """The writable points that a real device keeps in flash."""
    fields: Mapping[str, str]
    """For each point that carries one, the field of the Reading."""

    def __init__(self, inverter: Inverter) -> None:
        self.inverter = inverter
        self.memory = self._factory_settings()
        """Settings and commands, in SI units."""
        inverter.on_reboot.append(self._reboot)

    def read(self, names: Collection[str]) -> dict[str, float | None]:
        """Raw values for a client, and None where the battery shows none.

        An SOC spike is over once a client has seen it.
        """
        self.inverter.sync()
        self._on_read()
        raws = self.peek(names)
        if self.inverter.fault("soc_spike") and any(self.fields.get(name) == "soc" for name in names):
            self.inverter.clear("soc_spike")
        return raws

    def peek(self, names: Collection[str]) -> dict[str, float | None]:
        values = self.memory | self._live()
        return {
            name: None
            if math.isnan(values[name])
            else self.points[name].encode(values[name], self._exponent(name, values))
            for name in names
        }

    def distrusted(self) -> dict[str, str]:
        """The points that a fault marks as unusable, with the fault's kind."""
        kinds: dict[str, str] = {f.field: f.kind for f in self.inverter.faults if f.kind in NO_VALUE}
        return {name: kinds[field] for name, field in self.fields.items() if field in kinds}

    def write(self, raws: Mapping[str, float]) -> None:
        """All or nothing. Raises IllegalValue."""
        self.inverter.sync()
        values = self.memory | self._live()
        try:
            new = {
                name: self.points[name].decode(raw, self._exponent(name, values))
                for name, raw in raws.items()
            }
        except Unusable as error:
            raise IllegalValue(str(error)) from None
        self._validate(new)
        if self.inverter.fault("refused_writes"):
            raise IllegalValue("it takes no writes")
        if any(name in self.settings and self.memory[name] == value for name, value in new.items()):
            self.inverter.rewrites += 1
            if self.inverter.rewrites > self.inverter.size("worn_flash", math.inf):
                raise IllegalValue("the flash is worn out")
        if not self.inverter.fault("ignored_writes"):
            self.memory |= new
            self._obey(new.keys())
            self.inverter.drive()

    def _measured(self, reading: Reading) -> dict[str, float]:
        """The Reading under a profile's names and in its units, with NaN for unknown."""
        values = {}
        for field, (name, per) in QUANTITIES.items():
            value = getattr(reading, field)
            values[name] = math.nan if value is None else value * per
        rated_wh = self.inverter.plant.spec.energy_mwh * 1e6
        return values | {"rated_energy_wh": rated_wh, "afrr_heartbeat": values["heartbeat"]}

    def _exponent(self, name: str, values: Mapping[str, float]) -> float:
        factor = self.points[name].scale_factor
        return values[factor] if factor else 0

    def _reboot(self) -> None:
        self.memory = self._factory_settings()

    def _on_read(self) -> None:  # noqa: B027
        """Most devices do not care."""

    def _validate(self, values: Mapping[str, float]) -> None:  # noqa: B027
        """Most devices take any value."""

    @abstractmethod
    def _factory_settings(self) -> dict[str, float]: ...

    @abstractmethod
    def _live(self) -> dict[str, float]:
        """The values that follow the plant."""

    @abstractmethod
    def _obey(self, written: Collection[str]) -> None:
        """Tell the inverter what the memory now asks for."""


def finest_exponent(largest: float, largest_raw: int) -> int:
    """The smallest scale factor at which a value still fits its register."""
    return max(-10, math.ceil(math.log10(largest / largest_raw)))
