"""The verdict on each stretch of time, and the totals.

Time with reserve sold is *short* if that reserve could not have been sustained, or was not delivered. A reserve that
has missed a call counts as not delivered until it answers one in the same direction, since a quiet grid proves nothing.
"""

import math
from dataclasses import dataclass

from sim.judge.alert import Alert
from sim.judge.answer import Answers, Evidence, Range
from sim.judge.holding import energy_share, needed_mwh, power_share
from sim.judge.terms import DOWN, UP, WAYS, Reserve, Rules, Sold
from sim.plant import Plant

MISSING_S = 10
"""A call has to go unanswered for this long, beyond its response time."""
RUN_OUT_SHARE, RUN_OUT_S = 0.2, 60
"""A battery has run out with this share of the reserve's energy, or too little for the call to last so long."""


@dataclass(frozen=True, slots=True)
class Finding:
    """On one reserve. The first three are shares of what was sold."""

    power: float
    energy: float
    """Whole where an alert state excuses the lack."""
    armed: float
    delivers: bool
    missed_mw: float
    """By how much the power missed the calls in this very stretch, if this reserve had one."""
    called_mw: float

    @property
    def share(self) -> float:
        """What earns pay."""
        return min(self.power, self.energy, self.armed) * self.delivers


@dataclass
class Verdict:
    sold_s: float = 0.0
    short_s: float = 0.0
    alert_s: float = 0.0
    """In alert state or the recovery after it."""
    shortfall_mwh: float = 0.0
    """Each hour adds the mean energy that it lacked."""

    @property
    def shortfall_share(self) -> float:
        return self.short_s / self.sold_s if self.sold_s else 0.0


class Judge:
    def __init__(self, plant: Plant, rules: Rules) -> None:
        self._plant, self.rules = plant, rules
        self._alert = Alert(rules, plant.spec.droop.nominal_hz)
        self._answers = Answers(rules, plant.spec.power_mw)
        self._first_s = plant.now_s
        self._last = self._counters()
        self._missing_s = 0.0
        self._failing: set[tuple[Reserve, int]] = set()
        self.verdict = Verdict()

    def add(self, sold: Sold) -> dict[Reserve, Finding]:
        """Judge the time since the last call, for which this was sold."""
        plant, rules, verdict = self._plant, self.rules, self.verdict
        (last_s, fed_mwh, armed_mwh, call_mw), self._last = self._last, self._counters()
        if not (seconds := plant.now_s - last_s):
            return {}
        power_mw = (self._last[1] - fed_mwh) * 3600 / seconds
        armed_mw = (self._last[2] - armed_mwh) * 3600 / seconds
        call_mw = max(-sold.afrr_down_mw, min(sold.afrr_up_mw, call_mw))
        evidence = self._answers.add(plant.now_s, sold, self._activation(last_s), call_mw, power_mw)
        excused = self._alert.excused_ways(plant.now_s)
        verdict.alert_s += seconds * bool(excused)

        ways = [way for way in (UP, DOWN) if sold.fcr_mw or sold.afrr_mw(way)]
        power = {way: power_share(plant, rules, sold, way) for way in ways}
        energy = {way: energy_share(plant, rules, sold, way) for way in ways}
        missed_mw = self._weigh(evidence, seconds, energy)
        called_mw = evidence.called_mw if evidence else {}
        spent = [way for way in excused if way * (plant.true_soc - 0.5) < 0]
        findings, lacking = {}, 0.0
        for reserve, size_mw in sold.reserves_mw.items():
            own, is_fcr = WAYS[reserve], reserve == "fcr"
            finding = findings[reserve] = Finding(
                power=min(power[way] for way in own),
                energy=min(1.0 if is_fcr and way in spent else energy[way] for way in own),
                armed=min(round(armed_mw / size_mw, 3), 1.0) if is_fcr and rules.device_droop else 1.0,
                delivers=not any((reserve, way) in self._failing for way in own),
                missed_mw=missed_mw if reserve in called_mw else 0.0,
                called_mw=called_mw.get(reserve, 0.0),
            )
            way = min(own, key=lambda way: min(power[way], energy[way]))
            lacking = max(lacking, (1 - finding.share) * needed_mwh(rules, sold, way))
        verdict.sold_s += seconds * bool(findings)
        verdict.short_s += seconds * any(finding.share < 1 for finding in findings.values())
        verdict.shortfall_mwh += lacking * seconds / 3600
        return findings

    def _counters(self) -> tuple[float, float, float, float]:
        plant = self._plant
        fed_mwh = plant.discharged_mwh - plant.charged_mwh
        return plant.now_s, fed_mwh, plant.armed_mwh, plant.afrr_setpoint_mw or 0.0

    def _activation(self, last_s: float) -> Range:
        """What the frequency has called for: each second of the response time, or the mean of a longer stretch."""
        plant, response_s = self._plant, self.rules.fcr_response_s
        if plant.frequency is None:
            return 0.0, 0.0
        brief, new_s = plant.now_s - last_s <= response_s, math.floor(last_s)
        first_s = math.floor(max(last_s - response_s * brief, self._first_s))
        frequencies_hz = plant.frequency.window(first_s, math.ceil(plant.now_s) - first_s)
        if len(new_hz := frequencies_hz[new_s - first_s : math.floor(plant.now_s) - first_s]):
            self._alert.add(new_s, new_hz)
        shares = plant.spec.droop.activation(frequencies_hz)
        if not brief:
            return (float(shares.sum()) / len(shares),) * 2
        # Before the start nothing was called.
        before = [0.0] if last_s - response_s < self._first_s else []
        return min([float(shares.min()), *before]), max([float(shares.max()), *before])

    def _weigh(self, evidence: Evidence | None, seconds: float, energy: dict[int, float]) -> float:
        """Returns the power that was missed. A battery that has run out is short already, and has failed at no more."""
        missing_s, self._missing_s = self._missing_s, 0.0
        if evidence is None or evidence.way not in energy:
            return 0.0
        calls = {(reserve, evidence.way) for reserve in evidence.called_mw}
        if not evidence.missed_mw:
            self._failing -= calls
        elif energy[evidence.way] >= RUN_OUT_SHARE and not self._runs_out(evidence):
            self._missing_s = missing_s + seconds
            self._failing |= calls if self._missing_s >= MISSING_S else set()
            return evidence.missed_mw
        return 0.0

    def _runs_out(self, evidence: Evidence) -> bool:
        due_mw = min(evidence.way * evidence.due_mw, self._plant.spec.power_mw * self._plant.racks_share)
        return due_mw > 0 and not self._plant.sustains(evidence.way * due_mw, RUN_OUT_S)
