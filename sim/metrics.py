"""The emulator's own /metrics: the only place where the truth can be seen."""

from collections.abc import Callable, Iterator
from typing import get_args

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from sim.devices.inverter import Inverter
from sim.devices.listener import cannot_listen
from sim.faults import Kind

PREFIX = "truesoc_emulator_"
JOULES_PER_MWH = 3.6e9


class _Truth(Collector):
    def __init__(self, inverter: Inverter, connections: Callable[[], int]) -> None:
        self._inverter = inverter
        self._connections = connections

    def collect(self) -> Iterator[Metric]:
        inverter, plant = self._inverter, self._inverter.plant
        inverter.sync()
        gauges = (
            ("true_soc_ratio", "The true SOC.", plant.true_soc),
            ("reported_soc_ratio", "The BMS's estimate of the SOC.", plant.reported_soc),
            ("soc_error_ratio", "True minus reported SOC.", plant.true_soc - plant.reported_soc),
            ("power_watts", "True AC power; positive is discharge.", plant.power_mw * 1e6),
            ("setpoint_watts", "The scheduled power in force.", plant.setpoint_mw * 1e6),
            ("fcr_headroom_watts", "The FCR headroom in force.", plant.reserve_mw * 1e6),
            ("droop_on", "1 while the device adds the droop itself.", plant.droop_on),
            ("frequency_hertz", "Grid frequency.", plant.frequency_hz),
            ("connections", "Open Modbus TCP and OPC UA connections.", self._connections()),
        )
        counters = (
            ("charged_joules", "True energy taken from the grid.", plant.charged_mwh * JOULES_PER_MWH),
            ("discharged_joules", "True energy fed into the grid.", plant.discharged_mwh * JOULES_PER_MWH),
            ("writes", "Write requests received, refused ones included.", inverter.writes),
            ("reversions", "Times that the setpoint's timer ran out.", inverter.reversions),
        )
        yield from (GaugeMetricFamily(PREFIX + name, text, float(value)) for name, text, value in gauges)
        yield from (CounterMetricFamily(PREFIX + name, text, value) for name, text, value in counters)
        faults = GaugeMetricFamily(PREFIX + "fault_active", "1 while a fault is injected.", labels=["kind"])
        for kind in get_args(Kind):
            faults.add_metric([kind], float(inverter.fault(kind) is not None))
        yield faults


async def serve_metrics(
    inverter: Inverter, connections: Callable[[], int], host: str, port: int
) -> web.AppRunner:
    registry = CollectorRegistry()
    registry.register(_Truth(inverter, connections))

    async def metrics(_: web.Request) -> web.Response:
        return web.Response(body=generate_latest(registry), headers={"Content-Type": CONTENT_TYPE_LATEST})

    app = web.Application()
    app.router.add_get("/metrics", metrics)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        await web.TCPSite(runner, host, port).start()
    except (OSError, OverflowError, UnicodeError) as error:
        await runner.cleanup()
        raise cannot_listen("metrics", host, port, error) from None
    return runner
