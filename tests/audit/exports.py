"""A random site's log, as some logger or portal might export it: any layout, any units, and a few defects."""

import random
from dataclasses import dataclass, field
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np

from controller.times import DAY_S, HOUR_S, iso
from tests.audit import sites
from tests.audit.sites import TICK_S, Site, random_site

BERLIN = ZoneInfo("Europe/Berlin")
CLOCKS = [
    iso,
    str,
    lambda at_s: f"{at_s}000",
    lambda at_s: datetime.fromtimestamp(at_s, BERLIN).isoformat(),
    lambda at_s: datetime.fromtimestamp(at_s, BERLIN).strftime("%Y-%m-%d %H:%M:%S"),
    lambda at_s: datetime.fromtimestamp(at_s, BERLIN).strftime("%d.%m.%Y %H:%M"),
    lambda at_s: datetime.fromtimestamp(at_s, UTC).strftime("%Y/%m/%d %H:%M UTC"),
]
SOCS = [
    "soc",
    "SOC [%]",
    "Ladezustand",
    "bms.stateOfCharge",
    "Level (%)",
    "Niveau",
    "carga_bateria",
    "akku",
    "lvl",
]
STORED = ["Stored energy", "ENERGY_STORAGE", "Speicherinhalt"]
POWERS = ["battery_power", "Active power", "Pbat", "Leistung", "Potencia", "ess", "Accu", "flow"]
PAIRS = [
    ("discharge_power", "charge_power"),
    ("Batterie (Entladen)", "Batterie (Laden)"),
    ("From battery", "To battery"),
    ("uit", "naar"),
]
COUNTERS = [("Discharged energy", "Charged energy"), ("Entladeenergie", "Ladeenergie"), ("e_out", "e_in")]
PRODUCTS = [("Voltage", "Current"), ("battvolt", "battcurr"), ("U_dc [V]", "I_dc [A]"), ("Spannung", "Strom")]
FORMS = ["signed"] * 4 + [
    "pair",
    "pair",
    "counters",
    "daily",
    "per row",
    "product",
    "product",
    "current",
    "wrapped",
]
USELESS = ["no sign", "with PV", "grid"]
"""Forms from which no verdict can be had."""
DEFECTS = ["zeros", "soc zeros", "codes", "frozen", "gap", "meter out", "twice", "spikes"]
SHAPES = ["one"] * 13 + ["hidden units"] * 2 + ["units", "units", "units and total", "racks"]


@dataclass
class Export:
    site: Site
    shape: str
    form: str
    step_s: int
    defects: list
    volts: float
    text: str = ""
    names: list = field(default_factory=list)
    """Of the units."""

    def __str__(self):
        return f"{self.shape}, {self.form}, {self.step_s} s, {'+'.join(self.defects) or 'clean'}"


class _Writer:
    def __init__(self, rng, export):
        self._rng, self._export, site = rng, export, export.site
        self._ticks = export.step_s // TICK_S
        self.instants_s = site.instants_s[self._ticks - 1 :: self._ticks]
        self._timing = rng.choice(["before", "after"] + ["sample"] * (self._ticks <= 2))
        self._per_mw, unit = rng.choice(
            [(1e6, "W"), (1e3, "kW")] if site.is_home else [(1e3, "kW"), (1, "MW")]
        )
        self._unit = rng.choice([f" [{unit}%s]", f" ({unit}%s)", ""])
        self._sign, self._pick = rng.choice([1, -1]), rng.randrange(1000)
        self._soc_factor, self._is_stored = rng.choice([100, 100, 100, 1, 1000]), rng.random() < 0.1
        self._stretches = {
            defect: [(rng.randrange(5, len(self.instants_s) - 5), rng.uniform(*hours)) for _ in range(times)]
            for defect, times, hours in [
                ("zeros", 12, (0.1, 3)),
                ("soc zeros", 8, (0.1, 1)),
                ("codes", 10, (0.1, 1)),
                ("frozen", 2, (3, 20)),
                ("gap", 3, (1, 30)),
                ("meter out", 1, (8, 30)),
                ("spikes", 4, (0, 0)),
            ]
            if defect in export.defects
        }

    def rows_of(self, defect):
        for first, hours in self._stretches.get(defect, ()):
            yield slice(first, first + 1 + int(hours * HOUR_S / self._export.step_s))

    def sampled(self, values):
        return np.array(values[self._ticks - 1 :: self._ticks])

    def _mean(self, values):
        return values.reshape(-1, self._ticks).mean(axis=1)

    def _logged(self, column, part=lambda power_mw: power_mw):
        if self._timing == "sample":
            return self.sampled(part(column(sites.POWER)))
        means = self._mean(part(column(sites.MEAN_POWER)))
        return np.append(means[1:], 0) if self._timing == "after" else means

    def _one_of(self, names):
        return names[self._pick % len(names)]

    def _powers(self, power_mw):
        return (power_mw * self._per_mw).round(0 if self._export.site.power_mw * self._per_mw > 900 else 3)

    def soc(self, column, energy_mwh):
        soc = self.sampled(column(sites.SOC))
        if self._is_stored and self._export.shape == "one":
            name = self._one_of(STORED) + self._unit.replace("%s", "h")
            return {name: (soc * energy_mwh * self._per_mw).round(4)}
        name = self._one_of(SOCS if self._export.shape == "one" else SOCS[:4])
        return {name: (soc * (100 if "%" in name else self._soc_factor)).round(4)}

    def flow(self, column):
        form, unit, energy_unit = (
            self._export.form,
            self._unit.replace("%s", ""),
            self._unit.replace("%s", "h"),
        )
        power_mw, halves = self._logged(column), [lambda p: p.clip(0), lambda p: (-p).clip(0)]
        if form == "pair":
            values = [self._powers(self._logged(column, half)) for half in halves]
            return {name + unit: own for name, own in zip(self._one_of(PAIRS), values, strict=True)}
        if form in ("counters", "daily", "per row"):
            hours, found = self._export.step_s / HOUR_S, {}
            for name, half in zip(self._one_of(COUNTERS), halves, strict=True):
                amounts = self._mean(half(column(sites.MEAN_POWER))) * hours * self._per_mw
                totals = np.cumsum(amounts)
                midnights = np.maximum.accumulate(totals * (self.instants_s % DAY_S == 0))
                values = {
                    "counters": totals + 900 * amounts.max(),
                    "daily": totals - midnights,
                    "per row": amounts,
                }
                found[name + energy_unit] = values[form].round(3 if form == "per row" else 2)
            return found
        if form in ("product", "current", "wrapped"):
            voltage, current = self._one_of(PRODUCTS)
            if form == "current":
                return {"Current [A]": (self._sign * power_mw * 1e6 / self._export.volts).round(2)}
            volts = self._export.volts * (0.97 + 0.06 * self.sampled(column(sites.TRUE_SOC)))
            amperes = (self._sign * power_mw * 1e6 / volts).round(1)
            wrap = 6553.6 if np.abs(amperes).max() < 2500 else 65536
            fits = form == "wrapped" and np.abs(amperes).max() < 25000
            return {voltage: volts.round(2), current: (amperes % wrap).round(1) if fits else amperes}
        pv_mw, load_mw = self._household(power_mw)
        values = {
            "no sign": np.abs(power_mw),
            "with PV": power_mw + pv_mw,
            "grid": load_mw - pv_mw - power_mw,
        }
        return {self._one_of(POWERS) + unit: self._powers(self._sign * values.get(form, power_mw))}

    def _household(self, power_mw):
        """A PV plant and a load that the battery partly follows."""
        rated_mw, noise = self._export.site.power_mw, np.random.default_rng(self._pick)
        sun = np.sin((self.instants_s % DAY_S / HOUR_S - 6) / 12 * np.pi).clip(0)
        pv_mw = (-power_mw).clip(0) + rated_mw * sun * noise.uniform(0.1, 0.5, len(sun))
        return pv_mw, power_mw.clip(0) + rated_mw * noise.uniform(0, 0.2, len(sun))

    def others(self, site):
        found, rng = {}, self._rng
        if rng.random() < 0.5 and self._export.form not in USELESS:
            pv_mw, load_mw = self._household(power_mw := self._logged(site.column))
            names = rng.choice([("PV", "Load", "Grid"), ("Erzeugung", "Bedarf", "Bezug")])
            values = pv_mw, load_mw, load_mw - pv_mw - power_mw
            found |= {name: self._powers(own) for name, own in zip(names, values, strict=True)}
        if rng.random() < 0.5:
            found[rng.choice(["Temperature", "T"])] = (22 + 4 * np.sin(self.instants_s / 13751)).round(1)
            found["SOH"] = np.full(len(self.instants_s), 98.0)
        if len(site.units) == 1 and rng.random() < 0.6:
            for name, index, factor in [
                ("Max charge power (kW)", sites.CHARGE_LIMIT, 1e3),
                ("Max discharge power (kW)", sites.DISCHARGE_LIMIT, 1e3),
                ("Max cell voltage", sites.CELL_MAX, self._one_of([1, 1e3])),
                ("Min cell voltage", sites.CELL_MIN, self._one_of([1, 1e3])),
            ]:
                if not np.isnan(values := self.sampled(site.column(index))).all():
                    found[name] = (values * factor).round(3)
        return found

    def spoil(self, soc, flow):
        """In place. Both are dictionaries of columns."""
        is_counted = self._export.form in ("counters", "daily")
        for values in (*soc.values(), *flow.values()):
            is_soc = any(values is own for own in soc.values())
            for rows in self.rows_of("frozen"):
                values[rows] = values[rows.start]
            for rows in self.rows_of("meter out") if not is_soc else ():
                values[rows] = values[rows.start] if is_counted else 0
            for rows in (*self.rows_of("zeros"), *(self.rows_of("soc zeros") if is_soc else ())):
                values[rows] = 0
            for rows in self.rows_of("codes"):
                values[rows] = 65535
            for rows in self.rows_of("spikes") if not is_soc and not is_counted else ():
                values[rows] = 40 * np.quantile(np.abs(values), 0.9) + 1

    def text(self, devices):
        """`devices` has the columns of each. With several, a column tells them apart."""
        rng, clock = self._rng, self._rng.choice(CLOCKS)
        kept = np.ones(len(self.instants_s), bool)
        for rows in self.rows_of("gap"):
            kept[rows] = False
        times = [clock(at_s) for at_s in self.instants_s[kept].tolist()]
        mark = rng.choice([",", ",", ";", "\t"])

        def cells(values):
            texts = [f"{value:.10g}" for value in values[kept].tolist()]
            return [text.replace(".", ",") for text in texts] if mark == ";" else texts

        columns = next(iter(devices.values()))
        if len(devices) > 1:
            head = ["time", rng.choice(["inverter", "sn", "Container", "rack"]), *columns]
            tables = [
                [(time, name, *row) for time, *row in zip(times, *map(cells, own.values()), strict=True)]
                for name, own in devices.items()
            ]
            rows = [
                row for rows in (zip(*tables, strict=True) if rng.random() < 0.6 else tables) for row in rows
            ]
        elif rng.random() < 0.15:
            head = ["tag", "time", "value"]
            rows = [
                (name, *row) for name, own in columns.items() for row in zip(times, cells(own), strict=True)
            ]
        else:
            names = rng.sample(list(columns), len(columns))
            head, rows = (
                ["time", *names],
                list(zip(times, *(cells(columns[name]) for name in names), strict=True)),
            )
        rows = rows + rows[len(rows) // 2 :] if "twice" in self._export.defects and clock is iso else rows
        return "\n".join(mark.join(row) for row in [head, *rows]) + "\n"


def random_export(seed, days=None):
    rng = random.Random(f"export {seed}")
    shape = "separate" if rng.random() < 0.02 else rng.choice(SHAPES)
    count = 1 if shape == "one" else 2 if shape == "separate" else rng.randint(3, 6)
    site = random_site(
        seed,
        count,
        drops_out=count > 2 and (shape == "hidden units" or rng.random() < 0.5),
        in_parallel=shape == "racks",
        days=days,
    )
    form = rng.choice(USELESS if shape == "one" and rng.random() < 0.05 else FORMS)
    form = rng.choice(["signed", "product", "current"]) if shape == "racks" else form
    form = (
        "signed"
        if (shape == "separate" and form == "current") or (form == "grid" and not site.is_home)
        else form
    )
    step_s = rng.choice([300, 300, 300, 600, 900, 900] + [1800, 3600] * site.is_home)
    defects = [defect for defect in DEFECTS if rng.random() < 0.15]
    export = Export(
        site, shape, form, step_s, defects, rng.choice([51.2, 205, 410] if site.is_home else [768, 1331])
    )
    writer = _Writer(rng, export)

    def columns(column, energy_mwh, *, has_soc=True):
        soc, flow = writer.soc(column, energy_mwh), writer.flow(column)
        writer.spoil(soc, flow)
        return (soc if has_soc else {}) | flow

    each = [
        columns(lambda index, unit=unit: unit.rows[:, index], unit.energy_mwh, has_soc=shape != "racks")
        for unit in (site.units if shape not in ("one", "hidden units") else ())
    ]
    whole = (
        {} if shape in ("units", "separate") else columns(site.column, site.energy_mwh) | writer.others(site)
    )
    if not whole and rng.random() < 0.6:
        export.names = rng.choice([["1", "2", "3", "4", "5", "6"], ["A", "B", "C", "D", "E", "F"]])[:count]
        export.text = writer.text(dict(zip(export.names, each, strict=True)))
        return export
    label = rng.choice(["rack{}", "Unit {}", "BCU{}"])
    export.names = [label.format(index + 1).split()[-1] for index in range(len(each))]
    if shape == "racks":
        each = [{name: values for name, values in own.items() if "olt" not in name} for own in each]
    for index, own in enumerate(each):
        whole |= {f"{label.format(index + 1)} {name}": values for name, values in own.items()}
    export.text = writer.text({"": whole})
    return export
