// The charts of every page. Titles and legends are HTML, so that they wrap, and never cover the data.
// A series is {kind, name, colour, t, y}, or for a band {..., low, high}. `t` is Unix seconds; null is unknown.
"use strict";

const COLOURS = {
  ink: "#1d2733", muted: "#5d6977", grid: "#e9ecf0", bad: "#c62f25",
  reported: "#2468b4", fcr: "#2f8f62", dayAhead: "#c9771a", intraday: "#7d5bb5", afrrUp: "#c2477a", afrrDown: "#1a97a3",
  none: "#87919d", fixed: "#b8921c", adaptive: "#1a97a3", aware: "#2b4fb0", calibrated: "#b0449a",
};
const BUCKETS = 600;
const DAY_S = 86400;

function element(tag, className = "", text = "") {
  return Object.assign(document.createElement(tag), { className, textContent: text });
}

const faint = (colour, opacity) => colour + Math.round(255 * opacity).toString(16).padStart(2, "0");
const percent = (shares) => shares.map((share) => (share === null ? null : 100 * share));
const utc = (seconds) => new Date(1000 * seconds).toISOString().slice(0, 19).replace("T", " ");
const secondsOf = (text) => Date.parse(text.length > 10 ? `${text.replace(" ", "T").replace("Z", "")}Z` : text) / 1000;

/** a + sign * b, unknown wherever either is. */
function sum(a, b, sign = 1) {
  return a.map((value, i) => (value === null || b[i] === null ? null : value + sign * b[i]));
}

/** The indices that show `y` over a span: of each bucket the first, lowest, highest and last, and any gap. */
function thin(t, y, [from, to]) {
  const first = Math.max(t.findLastIndex((instant) => instant <= from), 0);
  const last = Math.min(t.findLastIndex((instant) => instant < to) + 1, t.length - 1);
  const size = Math.ceil((last - first + 1) / BUCKETS);
  const kept = [];
  for (let start = first; start <= last; start += size) {
    const end = Math.min(start + size - 1, last);
    let [lowest, highest, gap] = [start, start, start];
    for (let i = start; i <= end; i++) {
      if (y[i] === null) gap = i;
      else if (y[lowest] === null) lowest = highest = i;
      else if (y[i] < y[lowest]) lowest = i;
      else if (y[i] > y[highest]) highest = i;
    }
    kept.push(...new Set([start, lowest, highest, gap, end].sort((a, b) => a - b)));
  }
  return kept;
}

/** The unbroken stretches of a series, as lists of [t, y]. A step holds until the next sample. */
function stretches(t, y, span, steps) {
  const found = [[]];
  for (const i of thin(t, y, span)) {
    const stretch = found.at(-1);
    if (steps && stretch.length && stretch.at(-1)[1] !== y[i]) stretch.push([t[i], stretch.at(-1)[1]]);
    if (y[i] === null) found.push([]);
    else stretch.push([t[i], y[i]]);
  }
  return found.filter((stretch) => stretch.length);
}

function path(pieces) {
  const points = pieces.flatMap((piece) => [...piece, [piece.at(-1)[0], null]]);
  return { x: points.map(([t]) => utc(t)), y: points.map(([, y]) => y) };
}

/** For each kind of series: its key in the legend, and its plotly trace. */
const KINDS = {
  line: {
    key: (series) => (series.dotted ? "dotted" : ""),
    trace: ({ t, y, steps, colour, dotted, width = 1.4 }, span) => ({
      ...path(stretches(t, y, span, steps)),
      line: { color: colour, width, dash: dotted ? "2px,2px" : "solid" },
    }),
  },
  area: {
    key: () => "area",
    trace: ({ t, y, colour }, span) => ({
      ...path(stretches(t, y, span, true).map((top) => [[top[0][0], 0], ...top, [top.at(-1)[0], 0]])),
      fill: "toself", fillcolor: colour, line: { color: colour, width: 0.5 }, hoveron: "points",
    }),
  },
  band: {
    key: () => "area",
    trace: ({ t, low, high, steps, colour }, span) => {
      const lower = stretches(t, low, span, steps).flat();
      const outlines = stretches(t, high, span, steps).map((upper) => {
        const within = ([instant]) => upper[0][0] <= instant && instant <= upper.at(-1)[0];
        return [...upper, ...lower.filter(within).reverse()];
      });
      return { ...path(outlines), fill: "toself", fillcolor: colour, line: { width: 0 }, hoverinfo: "skip" };
    },
  },
  marks: {
    key: () => "diamond",
    trace: ({ t, y, colour }) => ({
      x: t.map(utc), y, mode: "markers",
      marker: { color: colour, size: 8, symbol: "diamond", line: { color: "#fff", width: 1 } },
    }),
  },
};

const TOUCH = matchMedia("(pointer: coarse)").matches;
const TOP_LEFT = { xanchor: "left", yanchor: "top" };
const DATE_TICKS = [
  { dtickrange: [null, 1000 * DAY_S - 1], value: "%H:%M\n%-d %b" },
  { dtickrange: [1000 * DAY_S, 27000 * DAY_S], value: "%-d %b\n%Y" },
];
const PLOT_CONFIG = { displayModeBar: false, responsive: true, showTips: false };

function axis(title, more = {}) {
  return {
    title: { text: title, standoff: 6 }, gridcolor: COLOURS.grid, zerolinecolor: "#c5ccd4",
    ticklabelstandoff: 3, exponentformat: "none", separatethousands: true, ...more,
  };
}

/** A title, a legend and a plot. */
class Figure {
  constructor(parent, title, height) {
    this.legend = element("ul", "legend");
    this.plot = element("div", "plot");
    this.plot.style.height = `${height}px`;
    this.plot.setAttribute("role", "img");
    this.plot.setAttribute("aria-label", title);
    const [figure, caption] = [element("figure"), element("figcaption")];
    caption.append(element("h3", "", title), this.legend);
    figure.append(caption, this.plot);
    parent.append(figure);
  }

  /** `entries` are [name, colour, the key's class]. */
  explain(entries) {
    this.legend.replaceChildren(...entries.map(([name, colour, shape]) => {
      const [item, key] = [element("li", "", name), element("span", `key ${shape}`)];
      key.style.color = colour;
      item.prepend(key);
      return item;
    }));
  }

  draw(traces, layout, config = {}) {
    const font = { family: getComputedStyle(this.plot).fontFamily, size: 11, color: COLOURS.muted };
    const hoverlabel = { bgcolor: "#fff", bordercolor: COLOURS.grid, font: { ...font, color: COLOURS.ink } };
    // On a touch screen, a drag has to scroll the page.
    const common = { font, hoverlabel, showlegend: false, dragmode: TOUCH ? false : "zoom" };
    return Plotly.react(this.plot, traces, { ...common, ...layout }, { ...PLOT_CONFIG, ...config });
  }
}

/** Charts over one time axis, which zoom together. Each zoom thins the full data afresh. */
class Timeline {
  constructor(whole) {
    Object.assign(this, { whole, zoomed: null, now: null, zone: "UTC", charts: [], onZoom: () => {} });
  }

  get span() {
    return this.zoomed ?? this.whole;
  }

  /** Returns the chart. Set its `series`, then call `draw`. */
  add(parent, { title, unit, height = 170, range }) {
    const chart = { figure: new Figure(parent, title, height), unit, range, series: [] };
    this.charts.push(chart);
    return chart;
  }

  zoom(span) {
    this.zoomed = span;
    this.onZoom();
    return this.draw();
  }

  draw(charts = this.charts) {
    return Promise.all(charts.map((chart) => this.#drawOne(chart)));
  }

  async #drawOne(chart) {
    const { figure, unit, range } = chart;
    const series = chart.series.filter(({ t }) => t.length);
    const listed = series.filter(({ unlisted }) => !unlisted);
    figure.explain(listed.map((one) => [one.name, one.colour, KINDS[one.kind].key(one)]));
    const traces = series.map((one) => ({
      name: one.name, mode: "lines", ...KINDS[one.kind].trace(one, this.span),
      ...(one.kind !== "band" && { hovertemplate: `${one.name}: %{y:,.2f} ${unit}<extra></extra>` }),
    }));
    const layout = {
      margin: { l: 56, r: 14, t: 8, b: 38 },
      hovermode: "x unified",
      xaxis: axis("", {
        type: "date", tickformatstops: DATE_TICKS, range: this.span.map(utc), tickangle: 0,
        hoverformat: `%a %e %b %Y, %H:%M ${this.zone}`,
      }),
      yaxis: axis(unit, { fixedrange: true, ...(range && { range: [...range] }) }),
      shapes: this.now === null ? [] : [{
        type: "line", x0: utc(this.now), x1: utc(this.now), yref: "paper", y0: 0, y1: 1,
        line: { color: COLOURS.muted, width: 1 },
        label: { text: chart === this.charts[0] ? " now" : "", textposition: "end", textangle: 0, ...TOP_LEFT },
      }],
    };
    await figure.draw(traces, layout, { doubleClick: false });
    if (!chart.listening) {
      chart.listening = true;
      figure.plot.on("plotly_doubleclick", () => this.zoom(null));
      figure.plot.on("plotly_relayout", (change) => {
        if (!Object.keys(change).some((key) => key.startsWith("xaxis.range"))) return;
        this.zoom(figure.plot.layout.xaxis.range.map(secondsOf));
      });
    }
  }
}

function addButton(groupId, label, action) {
  const button = element("button", "", label);
  button.addEventListener("click", action);
  document.getElementById(groupId).append(button);
  return button;
}

/** Fill #spans with the buttons that choose the period shown. */
function addSpans(timeline) {
  const [first, last] = timeline.whole;
  const width = () => timeline.span[1] - timeline.span[0];
  function show(start, seconds) {
    const from = Math.max(first, Math.min(start, last - seconds));
    timeline.zoom([from, from + seconds]);
  }

  const spans = [["All", last - first], ["Month", 30 * DAY_S], ["Week", 7 * DAY_S], ["Day", DAY_S]]
    .filter(([, seconds], i) => i === 0 || seconds < last - first);
  const buttons = spans.map(([label, seconds]) => addButton("spans", label, () => show(timeline.span[0], seconds)));
  for (const [arrow, label, sign] of [["←", "Earlier", -1], ["→", "Later", 1]]) {
    addButton("spans", arrow, () => show(timeline.span[0] + sign * width(), width())).ariaLabel = label;
  }
  timeline.onZoom = () => buttons.forEach((button, i) => button.setAttribute("aria-pressed", spans[i][1] === width()));
  timeline.onZoom();
}

/** The charts that the report and the status page both have. */
class SiteCharts {
  constructor(timeline, parent) {
    this.soc = timeline.add(parent, { title: "State of charge", unit: "% SOC", height: 250, range: [-3, 103] });
    this.bids = timeline.add(parent, { title: "Bids (positive is discharge)", unit: "MW" });
    this.price = timeline.add(parent, { title: "Day-ahead price", unit: "EUR/MWh", height: 140 });
    this.fcrPrice = timeline.add(parent, { title: "FCR price", unit: "EUR/MW/h", height: 130 });
    this.all = [this.soc, this.bids, this.price, this.fcrPrice];
  }
}

/** The series that mean the same on every page, and so look the same. */
const SERIES = {
  window: (t, low, high) => ({
    kind: "band", name: "Reserve window", colour: faint(COLOURS.fcr, 0.14), t, steps: true,
    low: percent(low), high: percent(high),
  }),
  range: (t, middle, dischargeMargin, chargeMargin, colour = COLOURS.reported) => ({
    kind: "band", name: "SOC range", colour: faint(colour, 0.24), t,
    low: percent(sum(middle, dischargeMargin, -1)), high: percent(sum(middle, chargeMargin)),
  }),
  reported: (t, soc) => ({ kind: "line", name: "Reported", colour: COLOURS.reported, t, y: percent(soc) }),
  fcr: (t, y) => ({ kind: "area", name: "FCR", colour: faint(COLOURS.fcr, 0.28), t, y }),
  afrrUp: (t, y) => ({ kind: "area", name: "aFRR up", colour: faint(COLOURS.afrrUp, 0.25), t, y }),
  afrrDown: (t, y) => ({
    kind: "area", name: "aFRR down", colour: faint(COLOURS.afrrDown, 0.25), t, y: y.map((mw) => mw && -mw),
  }),
  dayAhead: (t, y) => ({ kind: "area", name: "Day-ahead", colour: faint(COLOURS.dayAhead, 0.85), t, y }),
  restoration: (t, y) => ({ kind: "area", name: "Restoration", colour: faint(COLOURS.intraday, 0.8), t, y }),
  price: (t, y, colour, synthetic) => ({
    kind: "line", name: synthetic ? "Synthetic" : "Cleared", colour, t, y, steps: true,
  }),
};
