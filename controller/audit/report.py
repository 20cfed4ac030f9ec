"""An audit as one page that needs no network."""

import math
from collections.abc import Iterable

from controller.audit import verdict
from controller.audit.replay import Sample
from controller.audit.result import Audit
from controller.pages.document import standalone
from controller.pages.table import Row, Table


def audit_page(audit: Audit) -> str:
    battery = audit.replay.site.battery
    scale, prefix = (1000, "k") if battery.energy_mwh < 1 else (1, "M")
    trace = dict(zip(Sample._fields, zip(*audit.replay.trace, strict=True), strict=True))
    suggested_mw, safe_mw = audit.fcr_mw
    data = {
        "prefix": prefix,
        "findings": verdict.findings(audit),
        "limits": verdict.limits(audit),
        "t": trace["at_s"],
        **{name: _plain(trace[name]) for name in ("soc", "centre", "margin")},
        "nameplate": scale * battery.energy_mwh,
        "capacity": _plain(trace["capacity"], scale * battery.energy_mwh),
        "end_to_end": [(at_s, scale * mwh) for at_s, mwh in audit.capacities(end_to_end=True)],
        "by_scale": [(at_s, scale * mwh) for at_s, mwh in audit.capacities(end_to_end=False)],
        "suggested_fcr": _plain(suggested_mw.tolist(), scale),
        "safe_fcr": _plain(safe_mw.tolist(), scale),
        "drift": audit.drift,
        "corrections": [{"at_s": c.found.at_s, **c.as_json()} for c in audit.corrections],
    }
    taken = [Row([role.replace("_", " "), words]) for role, words in audit.log.taken.items()]
    text = {"summary": verdict.heading(audit), "settings": verdict.settings(audit) or "None."}
    return standalone(
        "audit", "truesoc audit", text, Table(["Role", "Taken"], taken, audit.log.warnings, 2), data
    )


def _plain(values: Iterable[float], scale: float = 1) -> list[float | None]:
    return [None if math.isnan(value) else round(scale * value, 4) for value in values]
