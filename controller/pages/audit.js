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

/** Over a longer span, the swings of each day would be a blur. */
const isLong = ([from, to]) => to - from > 45 * DAY_S;
const mean = (values) => values.reduce((a, b) => a + b) / values.length;
const [least, most] = [(values) => Math.min(...values), (values) => Math.max(...values)];

/** One value for each day, in the middle of it; or null for a day that has none. */
function daily(instants, y, summary) {
  const first = Math.floor(instants[0] / DAY_S);
  const days = Array.from({ length: Math.floor(instants.at(-1) / DAY_S) - first + 1 }, () => []);
  y.forEach((value, i) => value !== null && days[Math.floor(instants[i] / DAY_S) - first].push(value));
  return { t: days.map((_, day) => (first + day + 0.5) * DAY_S), y: days.map((some) => (some.length ? summary(some) : null)) };
}

/** Charts whose series depend on the span that is shown. */
const zooming = [];

function addWords() {
  part("trust").className = { true: "good", false: "bad" }[audit.trusted] ?? "";
  for (const [topic, text] of Object.entries(audit.findings)) {
    part("findings").append(element("dt", "", topic), element("dd", "", text));
  }
  for (const name of ["limits", "assumed"]) {
    part(name).append(...audit[name].map((text) => element("li", "", text)));
    part(name).parentElement.hidden = !audit[name].length;
  }
}

function addUnits() {
  const { units } = audit;
  part("units").hidden = !units;
  if (!units) return;
  const [scrolls, table] = [element("div", "scrolls"), element("table")];
  const fill = (row, tag, cells) => row.append(...cells.map((text, i) => element(tag, i ? "figure" : "label", text)));
  fill(table.createTHead().insertRow(), "th", units.headings);
  const body = table.createTBody();
  for (const { cells, strong } of units.rows) fill(Object.assign(body.insertRow(), { className: strong ? "strong" : "" }), "td", cells);
  scrolls.append(table);
  part("units").append(element("h2", "", "Units"), scrolls, element("p", "note", units.note));
  if (!units.courses.length) return;

  const chart = timeline.add(part("course"), { title: "Each unit's SOC less the median", unit: "points", height: 190 });
  // A name is the user's text, so it stays out of plotly, which would read it as markup.
  const others = units.courses.filter(({ weakest }) => !weakest);
  zooming.push((long) => {
    const course = (y) => (long ? daily(units.t, y, mean) : { t: units.t, y });
    chart.series = [
      ...others.map(({ y }, i) => ({ kind: "line", name: "A unit", colour: COLOURS.none, width: 1, unlisted: i > 0, ...course(y) })),
      ...units.courses.filter(({ weakest }) => weakest).map(({ y }) => ({ kind: "line", name: "The weakest", colour: COLOURS.bad, ...course(y) })),
    ];
  });
}

function addSoc() {
  const shape = { title: "State of charge", unit: "% SOC", height: 260, range: [-3, 103] };
  const chart = timeline.add(part("course"), shape);
  const middle = sum(audit.soc, audit.centre);
  const edge = (sign) => percent(sum(middle, audit.margin, sign)).map((y) => y && Math.max(0, Math.min(100, y)));
  const [soc, low, high] = [percent(audit.soc), edge(-1), edge(1)];
  const band = (name, opacity, edges) => ({ kind: "band", name, colour: faint(COLOURS.reported, opacity), ...edges });
  const eachDay = (lows, highs) => ({ t: daily(t, lows, least).t, low: daily(t, lows, least).y, high: daily(t, highs, most).y });
  zooming.push((long) => {
    chart.series = long ? [
      band("Where the true SOC may lie", 0.13, eachDay(low, high)),
      band("Reported, from lowest to highest of each day", 0.35, eachDay(soc, soc)),
      { kind: "line", name: "Mean of each day", colour: COLOURS.reported, width: 1, ...daily(t, soc, mean) },
    ] : [
      band("Where the true SOC may lie", 0.24, { t, low, high }),
      { ...SERIES.reported(t, audit.soc), width: 1 },
    ];
  });
}

/** Each correction with the margin that was held for it, over the time since the last. */
function addCorrections() {
  const timed = corrections.filter((one) => one.is_span); // Those that the drift rests on.
  part("corrections").hidden = !corrections.length;
  if (!corrections.length) return null;
  const reach = 115 * most([0.03, ...corrections.map(({ error }) => Math.abs(error))]);
  const chart = timeline.add(part("corrections"), { title: "Corrections, positive where the SOC read too low", unit: "points", height: 190, range: [-reach, reach] });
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
    x: timed.flatMap((one) => [one.span_days, one.span_days, null]),
    y: percent(timed.flatMap(({ centre, margin }) => [centre - margin, centre + margin, null])),
  }];
  for (const [name, colour, fits] of KINDS_OF_CORRECTION) {
    const some = timed.filter(fits);
    if (!some.length) continue;
    keys.push([name, colour, "dot"]);
    traces.push({
      name, mode: "markers", marker: { color: colour, size: 6 }, text: some.map(({ at_s }) => utc(at_s)),
      x: some.map((one) => one.span_days), y: percent(some.map(({ error }) => error)),
      hovertemplate: "%{text} UTC<br>%{y:.1f} points after %{x:.1f} days<extra></extra>",
    });
  }
  if (audit.line) {
    const [offset, perDay] = audit.line;
    const x = [0, most(timed.map((one) => one.span_days))];
    const lines = [["Offset and drift", COLOURS.muted, offset]];
    if (audit.turn) lines.push(["After turning back short of the end", COLOURS.intraday, offset + audit.turn]);
    for (const [name, color, start] of lines) {
      keys.push([name, color, "dotted"]);
      traces.push({
        name, mode: "lines", line: { color, width: 1.4, dash: "dot" }, hoverinfo: "skip",
        x, y: percent(x.map((days) => start + perDay * days)),
      });
    }
  }
  figure.explain(keys);
  return figure.draw(traces, {
    margin: { l: 56, r: 14, t: 8, b: 42 }, hovermode: "closest",
    xaxis: axis(`Days since the battery was last ${audit.side === "high" ? "full" : "empty"}`, { rangemode: "tozero", zeroline: false }),
    yaxis: axis("points"),
  });
}

function addCapacity() {
  const { unit, nameplate, legs, crossings, eras } = audit.capacity;
  const marks = (name, colour, pairs) => ({
    kind: "marks", name, colour, t: pairs.map(([at_s]) => at_s), y: pairs.map(([, size]) => size),
  });
  const ends = eras.flatMap(([start_s, end_s]) => [start_s, end_s]);
  const [scale, low, high] = [2, 3, 4].map((index) => eras.flatMap((era) => [era[index], era[index]]));
  const sizes = [...low, ...high, nameplate, ...crossings.map(([, size]) => size)].filter((size) => size !== null);
  if (!scale.some((size) => size !== null) && !crossings.length) return;
  const range = [0.85 * least(sizes), 1.12 * most(sizes)];
  timeline.add(part("worth"), { title: "Capacity", unit, height: 210, range }).series = [
    marks("Charges and discharges", faint(COLOURS.none, 0.6), legs),
    { kind: "line", name: "What 100 points hold", colour: COLOURS.reported, t: ends, y: scale },
    { kind: "band", name: "Its range", colour: faint(COLOURS.reported, 0.2), t: ends, low, high },
    { kind: "line", name: "Nameplate", colour: COLOURS.muted, dotted: true, t: nameplate ? timeline.whole : [], y: [nameplate, nameplate] },
    marks("Metered between full and empty", COLOURS.dayAhead, crossings),
  ];
}

function addFcr() {
  const chart = timeline.add(part("worth"), { title: "FCR that the battery could hold", unit: `${audit.prefix}W`, height: 210 });
  zooming.push((long) => {
    const area = (name, colour, y) => ({
      kind: "area", name: long ? `${name}, mean of each day` : name, colour, ...(long ? daily(t, y, mean) : { t, y }),
    });
    chart.series = [
      area("By the reported SOC", faint(COLOURS.none, 0.35), audit.suggested_fcr),
      area("Safe to sell", faint(COLOURS.fcr, 0.7), audit.safe_fcr),
    ];
  });
}

addWords();
addSoc();
addUnits();
const scatter = addCorrections();
addCapacity();
addFcr();
addSpans(timeline);
const markSpan = timeline.onZoom;
timeline.onZoom = () => {
  markSpan();
  zooming.forEach((choose) => choose(isLong(timeline.span)));
};
timeline.onZoom();
Promise.all([timeline.draw(), scatter]).then(() => (document.body.dataset.drawn = "true"));
