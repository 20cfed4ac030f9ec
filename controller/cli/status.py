"""`truesoc status`: a running daemon at a glance."""

import json
import textwrap
from collections.abc import Iterator
from datetime import datetime
from typing import Any

from controller.cli.options import ConfigFile, Json, Sets, build_config
from controller.errors import InputError, RunError

Status = dict[str, Any]

TIMEOUT_S = 5
LABEL_WIDTH = 15
MARKETS = {"fcr": "FCR", "afrr_up": "aFRR", "afrr_down": "aFRR", "day_ahead": "day-ahead"}
SIDES = {"high": "full", "low": "empty"}


def status(file: ConfigFile = None, as_json: Json = False, sets: Sets = None) -> None:
    """Ask a running daemon how it is."""
    import asyncio

    address = _address(*build_config(file, sets=sets).http.address)
    answer = asyncio.run(_ask(address))
    try:
        text = glance(answer)
    except (KeyError, TypeError, ValueError):
        raise _stranger(address) from None
    print(json.dumps(answer) if as_json else f"{text}\n{'Page':{LABEL_WIDTH}}http://{address}/")


def glance(status: Status) -> str:
    return "\n".join(
        textwrap.fill(
            # A device's own words must not steer the terminal.
            f"{label:{LABEL_WIDTH}}" + "".join(char if char.isprintable() else " " for char in text),
            width=80,
            subsequent_indent=" " * LABEL_WIDTH,
        )
        for label, text in (*_health(status), *_battery(status), *_market(status))
    )


def _address(host: str, port: int) -> str:
    if port == 0:
        raise InputError(
            "http.listen has port 0; add --set http.listen=HOST:PORT, with the port from the daemon's log"
        )
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


async def _ask(address: str) -> Any:
    import aiohttp

    try:
        async with (
            aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(total=TIMEOUT_S)) as session,
            session.get(f"http://{address}/api/status", allow_redirects=False) as response,
        ):
            return await response.json()
    except (aiohttp.ClientResponseError, ValueError):
        raise _stranger(address) from None
    except (aiohttp.ClientError, OSError):
        raise RunError(
            f"no daemon answers at {address}; start it with `truesoc run`, or name its config with -c FILE"
        ) from None


def _stranger(address: str) -> RunError:
    return RunError(f"what answers at {address} is not this version of truesoc; check http.listen")


def _health(status: Status) -> Iterator[tuple[str, str]]:
    reason = "" if status["mode"] == "running" else f": {status['mode_reason']}"
    yield "Mode", status["mode"] + reason + " (shadow: nothing is written)" * status["shadow"]
    yield "Time", _time(status["time"]) + ("" if status["ticking"] else "; THE TICK HAS STOPPED")
    if status["standing_by"]:
        yield "", "standing by: nothing is written until the handover"
    if status["resume"]:
        yield "Resumes", _ahead(status["resume"], status)
    for alarm in status["alarms"]:
        yield "ALARM", f"{alarm['name']}: {alarm['text']}"
    if not status["alarms"]:
        yield "Alarms", "none"
    for outage in status["outages"]:
        yield "Outage", f"{_time(outage['start'])} to {_time(outage['end'])}"
    device = status["device"]
    yield "Device", f"{'up' if device['up'] else 'down'}, {device['protocol']}, {device['profile']}"


def _battery(status: Status) -> Iterator[tuple[str, str]]:
    soc, power, fcr = status["soc"], status["power"], status["fcr"]
    if soc["reported"] is None:
        yield "SOC", "unknown"
    else:
        estimate = f"{_percent(soc['estimated'])} ± {_percent(soc['margin'])}"
        yield "SOC", f"{estimate} ({status['policy']}); the BMS reports {_percent(soc['reported'])}"
        below, above = _percent(soc["discharge_margin"]), _percent(soc["charge_margin"])
        yield "Margins", f"{below} toward empty, {above} toward full"
    yield "Power", f"{_mw(power['measured_mw'])}, setpoint {_mw(power['setpoint_mw'])}; positive is discharge"
    for direction, there in status["available"].items():
        limit = f", limited by {there['power_limit_text']}" if there["power_limit_text"] else ""
        sure = _figure(there["sure_mwh"], "MWh", 3 if status["battery"]["energy_mwh"] < 1 else 2)
        yield f"Can {direction}", f"{_mw(there['power_mw'])}{limit}; {sure} for sure"
    if fcr["committed_mw"]:
        sure = _mw(fcr["worst_case"]["deliverable_mw"])
        window = f"{_percent(fcr['window_low'])} to {_percent(fcr['window_high'])}"
        yield "FCR", f"{_mw(fcr['committed_mw'])} sold{_state(fcr)}, worst case {sure}; window {window}"
    else:
        yield "FCR", "none sold now"
    for way in ("up", "down"):
        if (afrr := status["afrr"][way])["committed_mw"]:
            sure = _mw(afrr["worst_case"]["deliverable_mw"])
            yield f"aFRR {way}", f"{_mw(afrr['committed_mw'])} sold{_state(afrr)}, worst case {sure}"
    visit, last = status["recalibration"]["next"], status["recalibration"]["last"]
    planned = visit and f"at {SIDES[visit['side']]}, {_ahead(visit['time'], status)}"
    yield "Recalibration", f"next {planned}" if visit else "none planned"
    if last:
        where = "inside" if last["covered"] else "OUTSIDE"
        yield "", f"last {_time(last['time'])}: error {_percent(last['error'])}, {where} the margin"


def _market(status: Status) -> Iterator[tuple[str, str]]:
    prices, gate, plan = status["prices"], status["next_gate"], status["plan"]
    spot, reserve = (
        _figure(prices["day_ahead_eur_mwh"], "EUR/MWh"),
        _figure(prices["fcr_eur_mw_h"], "EUR/MW/h"),
    )
    yield "Prices", f"day-ahead {spot}, FCR {reserve}" + " (synthetic)" * status["synthetic_prices"]
    if gate:
        yield (
            "Next gate",
            f"{MARKETS[gate['market']]}, {_ahead(gate['gate'], status)}" + "; bids are in" * gate["bid"],
        )
    else:
        yield "Next gate", "none"
    yield (
        "Plan",
        f"made {_time(plan['made'])}" + ", too old" * (not plan["valid"]) if plan["made"] else "none",
    )
    revenues = status["today"]["revenue"], status["month"]["revenue"], status["revenue"]
    today, month, total = (f"{round(revenue['net_eur']):,} EUR" for revenue in revenues)
    yield "Net revenue", f"{total}; this month {month}, today {today}"
    cycles = status["cycles"]
    budget = "" if cycles["budget"] is None else f", of {cycles['budget']:g} allowed"
    yield "Cycles", f"{cycles['in_period']:.2f} in the last {cycles['period_days']} day(s){budget}"


def _state(reserve: Status) -> str:
    """What is not in order is in capitals."""
    state = (reserve["state"] or "").replace("_", " ")
    return state and f" and {state if state in ('held', 'delivered') else state.upper()}"


def _figure(value: float | None, unit: str, places: int = 2) -> str:
    return "unknown" if value is None else f"{value:z.{places}f} {unit}"


def _mw(power_mw: float | None) -> str:
    # A home battery's power would read as zero in MW.
    return _figure(1000 * power_mw, "kW", 1) if power_mw and abs(power_mw) < 0.1 else _figure(power_mw, "MW")


def _percent(share: float) -> str:
    return _figure(100 * share, "%", 1)


def _time(text: str) -> str:
    return f"{datetime.fromisoformat(text):%Y-%m-%d %H:%M} UTC"


def _ahead(text: str, status: Status) -> str:
    seconds = (datetime.fromisoformat(text) - datetime.fromisoformat(status["time"])).total_seconds()
    hours, minutes = divmod(max(round(seconds / 60), 0), 60)
    return f"{_time(text)} (in {hours} h {minutes} min)"
