"""The paper's own measure, so that its table can be compared with ours.

A whole step is short if the true SOC lies outside the FCR window at either end of it. Every step counts, whether or
not FCR is sold for it, and all FCR is paid.
"""

from sim.judge.judge import Finding, Verdict
from sim.judge.terms import Reserve, Rules, Sold
from sim.plant import Plant

TOLERANCE_MWH = 1e-5


class PaperJudge:
    def __init__(self, plant: Plant, rules: Rules, step_s: int) -> None:
        self._plant, self._rules, self._step_s = plant, rules, step_s
        self._last_s, self._step_soc = plant.now_s, plant.true_soc
        self.verdict = Verdict()

    def add(self, sold: Sold) -> dict[Reserve, Finding]:
        """Finds nothing that would cut the pay."""
        plant, rules, spec = self._plant, self._rules, self._plant.spec
        if plant.now_s == self._last_s or plant.now_s % self._step_s:
            return {}
        lowest, highest = sorted((self._step_soc, plant.true_soc))
        self._last_s, self._step_soc = plant.now_s, plant.true_soc
        lacking_mwh = 0.0
        for afrr_mw, stored_per_mwh, there_soc in (
            (sold.afrr_up_mw, 1 / spec.discharge_efficiency, lowest - rules.soc_min),
            (sold.afrr_down_mw, spec.charge_efficiency, rules.soc_max - highest),
        ):
            if called_mwh := (sold.fcr_mw * rules.fcr_sustain_s + afrr_mw * rules.afrr_sustain_s) / 3600:
                lacking_mwh = max(lacking_mwh, called_mwh * stored_per_mwh - there_soc * spec.energy_mwh)
        self.verdict.sold_s += self._step_s
        if lacking_mwh > TOLERANCE_MWH:
            self.verdict.short_s += self._step_s
            self.verdict.shortfall_mwh += lacking_mwh * self._step_s / 3600
        return {}
