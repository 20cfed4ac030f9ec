"""Device URLs."""

from dataclasses import dataclass
from urllib.parse import parse_qsl, urlsplit

from drivers.errors import SetupError

_DEFAULT_PORTS = {"modbus": 502, "opc.tcp": 4840}
_FORMS = "modbus://HOST:PORT, modbus-rtu:///dev/PORT or opc.tcp://HOST:PORT"


@dataclass(frozen=True, slots=True)
class Network:
    url: str
    protocol: str
    host: str
    port: int


@dataclass(frozen=True, slots=True)
class Serial:
    url: str
    path: str
    baud: int
    parity: str
    stop_bits: int
    protocol: str = "modbus"


Address = Network | Serial


def parse_address(url: str, key: str = "device.url") -> Address:
    """No message repeats the URL, since it may hold a password."""
    try:
        parts = urlsplit(url)
        port = parts.port
        (parts.hostname or "").encode("idna")
    except ValueError:
        raise SetupError(f"{key} has an unusable host or port; write it as {_FORMS}") from None
    if "@" in parts.netloc:
        raise SetupError(f"{key} must not hold a login; put it in device.credentials_file")
    if parts.scheme == "modbus-rtu" and parts.path and not parts.netloc:
        return _serial(url, parts.path, dict(parse_qsl(parts.query, keep_blank_values=True)), key)
    if parts.scheme not in _DEFAULT_PORTS or not parts.hostname or port == 0:
        raise SetupError(f"{key} is not a device's address; write it as {_FORMS}")
    if parts.scheme == "modbus" and (parts.path.strip("/") or parts.query):
        raise SetupError(f"{key} must end after the port; the unit ID goes in device.unit")
    protocol = "modbus" if parts.scheme == "modbus" else "opcua"
    return Network(url, protocol, parts.hostname, port or _DEFAULT_PORTS[parts.scheme])


def _serial(url: str, path: str, options: dict[str, str], key: str) -> Serial:
    baud, parity = options.pop("baud", "19200"), options.pop("parity", "E").upper()
    stop_bits = options.pop("stop_bits", "1")
    baud_ok = baud.isdecimal() and 0 < int(baud) <= 4_000_000
    if options or not baud_ok or parity not in ("N", "E", "O") or stop_bits not in ("1", "2"):
        raise SetupError(f"{key}: a serial port takes baud=NUMBER, parity=N|E|O and stop_bits=1|2")
    return Serial(url, path, int(baud), parity, int(stop_bits))
