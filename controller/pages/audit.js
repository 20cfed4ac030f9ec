// The audit's report.
"use strict";

const audit = JSON.parse(document.getElementById("data").textContent);
const { t, corrections } = audit;
const timeline = new Timeline([t[0], t.at(-1)]);
const part = (id) => document.getElementById(id);

const KINDS_OF_CORRECTION = [
  ["At full", COLOURS.ink, ({ side, covered }) => covered && side === "high"],
  ["At empty", COLOURS.dayAhead, ({ side, covered }) => covered && side === "low"],
  ["Outside the margin", COLOURS.bad, ({ covered }) => !covered],
];

function addWords() {
  for (const [topic, text] of Object.entries(audit.findings)) {
    part("findings").append(element("dt", "", topic), element("dd", "", text));
  }
  part("limits").append(...audit.limits.map((text) => element("li", "", text)));
  part("unknown").hidden = !audit.limits.length;
}

function addSoc() {
  const shape = { title: "State of charge", unit: "% SOC", height: 260, range: [-3, 103] };
  const chart = timeline.add(part("course"), shape);
  const colour = faint(COLOURS.reported, 0.24);
  const middle = sum(audit.soc, audit.centre);
  const edge = (sign) => percent(sum(middle, audit.margin, sign)).map((y) => y && Math.max(0, Math.min(100, y)));
  chart.series = [
    { kind: "band", name: "Where the true SOC may lie", colour, t, low: edge(-1), high: edge(1) },
    { ...SERIES.reported(t, audit.soc), width: 1 },
  ];
}

/** Each correction with the margin that was held for it, over the time since the last. */
function addCorrections() {
  const timed = corrections.filter((one) => one.days_since_last !== null);
  part("corrections").hidden = !corrections.length;
  if (!corrections.length) return null;
  const chart = timeline.add(part("corrections"), { title: "Corrections", unit: "% SOC", height: 190 });
  const marks = (name, colour, some, y) => ({ kind: "marks", name, colour, t: some.map(({ at_s }) => at_s), y });
  chart.series = KINDS_OF_CORRECTION.map(([name, colour, fits]) => {
    const some = corrections.filter(fits);
    return marks(name, colour, some, percent(some.map(({ error }) => error)));
  });
  if (!timed.length) return null;

  const figure = new Figure(part("corrections"), "Each correction against the time since the last", 320);
  const held = faint(COLOURS.reported, 0.24);
  const keys = [["Margin held", held, "area"]];
  const traces = [{
    name: "Margin held", mode: "lines", line: { color: held, width: 3 }, hoverinfo: "skip",
    x: timed.flatMap((one) => [one.days_since_last, one.days_since_last, null]),
    y: percent(timed.flatMap(({ centre, margin }) => [centre - margin, centre + margin, null])),
  }];
  for (const [name, colour, fits] of KINDS_OF_CORRECTION) {
    const some = timed.filter(fits);
    if (!some.length) continue;
    keys.push([name, colour, "dot"]);
    traces.push({
      name, mode: "markers", marker: { color: colour, size: 6 }, text: some.map(({ at_s }) => utc(at_s)),
      x: some.map((one) => one.days_since_last), y: percent(some.map(({ error }) => error)),
      hovertemplate: "%{text} UTC<br>%{y:.1f} points after %{x:.1f} days<extra></extra>",
    });
  }
  if (audit.drift) {
    const [perDay, offset] = audit.drift;
    const x = [0, Math.max(...timed.map((one) => one.days_since_last))];
    keys.push(["Drift", COLOURS.muted, "dotted"]);
    traces.push({
      name: "Drift", mode: "lines", line: { color: COLOURS.muted, width: 1.4, dash: "dot" }, hoverinfo: "skip",
      x, y: percent(x.map((days) => offset + perDay * days)),
    });
  }
  figure.explain(keys);
  return figure.draw(traces, {
    margin: { l: 56, r: 14, t: 8, b: 42 }, hovermode: "closest",
    xaxis: axis("Days since the battery was last full or empty", { rangemode: "tozero", zeroline: false }),
    yaxis: axis("% SOC"),
  });
}

function addWorth() {
  const marks = (name, colour, pairs) => ({
    kind: "marks", name, colour, t: pairs.map(([at_s]) => at_s), y: pairs.map(([, energy]) => energy),
  });
  timeline.add(part("worth"), { title: "Capacity", unit: `${audit.prefix}Wh`, height: 210 }).series = [
    { kind: "line", name: "Nameplate", colour: COLOURS.muted, dotted: true, t, y: t.map(() => audit.nameplate) },
    { kind: "line", name: "As truesoc learns it", colour: COLOURS.reported, t, y: audit.capacity },
    marks("Metered from full, by the BMS's scale", COLOURS.none, audit.by_scale),
    marks("Metered between full and empty", COLOURS.dayAhead, audit.end_to_end),
  ];
  // Over months, the hours near each end would be a blur.
  const daily = t.at(-1) - t[0] > 45 * DAY_S;
  const area = (name, colour, y) => ({ kind: "area", name, colour, ...(daily ? dailyMeans(y) : { t, y }) });
  const title = `FCR that the battery could hold${daily ? ", as daily means" : ""}`;
  timeline.add(part("worth"), { title, unit: `${audit.prefix}W`, height: 210 }).series = [
    area("By the reported SOC", faint(COLOURS.none, 0.35), audit.suggested_fcr),
    area("Safe to sell", faint(COLOURS.fcr, 0.7), audit.safe_fcr),
  ];
}

function dailyMeans(y) {
  const first = Math.floor(t[0] / DAY_S);
  const days = Array.from({ length: Math.floor(t.at(-1) / DAY_S) - first + 2 }, () => []);
  y.forEach((value, i) => value !== null && days[Math.floor(t[i] / DAY_S) - first].push(value));
  const mean = (values) => (values.length ? values.reduce((a, b) => a + b) / values.length : null);
  return { t: days.map((_, day) => (first + day) * DAY_S), y: days.map(mean) };
}

addWords();
addSoc();
const scatter = addCorrections();
addWorth();
addSpans(timeline);
Promise.all([timeline.draw(), scatter]).then(() => (document.body.dataset.drawn = "true"));
