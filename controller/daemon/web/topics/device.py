"""The link to the device, and the power that flows."""

from controller.daemon.tick import Daemon
from controller.daemon.web.topics.metric import WATTS, Json, Metric, field_of
from controller.market.calendar import Product
from controller.times import iso


def status(daemon: Daemon) -> Json:
    return {
        "device": _device(daemon),
        "power": _power(daemon),
    }


def _device(daemon: Daemon) -> Json:
    device = daemon.device
    return {
        "up": device.up,
        "protocol": device.driver.capabilities.protocol,
        "profile": device.driver.capabilities.profile,
        "last_read": None if daemon.read_s is None else iso(daemon.read_s),
        "error": device.reads.error or device.writes.error,
        "droop_by": device.config.control.fcr,
        "telecontrol_error": device.driver.telecontrol and device.driver.telecontrol.value().problem,
    }


def _power(daemon: Daemon) -> Json:
    core, command = daemon.core, daemon.device.in_force
    return {
        "measured_mw": core.snapshot.power_mw,
        "setpoint_mw": command and command.power_mw,
        "day_ahead_mw": core.trading.ledger.position_mw(Product.DAY_AHEAD, core.now_s),
        "intraday_mw": core.trading.ledger.position_mw(Product.INTRADAY, core.now_s),
        "charge_limit_mw": core.snapshot.charge_limit_mw,
        "discharge_limit_mw": core.snapshot.discharge_limit_mw,
        "frequency_hz": core.snapshot.frequency_hz,
    }


# fmt: off
METRICS: dict[str, list[Metric]] = {
    "Power": [
        Metric("power_watts", "Measured AC power. Positive is discharge.",
               lambda d: d.core.snapshot.power_mw, scale=WATTS, live=True),
        Metric("setpoint_watts", "The setpoint that the device last took. In shadow mode, the one it would get.",
               lambda d: field_of(d.device.in_force, "power_mw"), scale=WATTS, live=True),
        Metric("traded_watts", "Power traded for now. Positive is sold.",
               lambda d: {market: d.core.trading.ledger.position_mw(market, d.core.now_s)
                          for market in (Product.DAY_AHEAD, Product.INTRADAY)},
               ("market",), scale=WATTS, live=True),
        Metric("power_limit_watts", "What the BMS allows now.",
               lambda d: {"charge": d.core.snapshot.charge_limit_mw, "discharge": d.core.snapshot.discharge_limit_mw},
               ("direction",), scale=WATTS, live=True),
        Metric("grid_frequency_hertz", "As the device measures it.", lambda d: d.core.snapshot.frequency_hz, live=True),
    ],
    "Link": [
        Metric("device_up", "1 if the device answered the last read.", lambda d: d.device.up and d.ticking),
        Metric("device_last_read_timestamp_seconds", "When it last answered.", lambda d: d.read_s),
        Metric("device_errors_total", "Reads and writes that failed.",
               lambda d: {"read": d.device.reads.failures, "write": d.device.writes.failures}, ("operation",)),
        Metric("device_request_duration_seconds", "Reads and writes, failed ones included.",
               lambda d: {"read": d.device.reads.durations, "write": d.device.writes.durations}, ("operation",)),
        Metric("device_connections_total", "Connections made.",
               lambda d: sum(link.connections for link in d.device.driver.links.all)),
    ],
}
# fmt: on
