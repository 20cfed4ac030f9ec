// The sweep's two trade-off plots.
"use strict";

const sweep = JSON.parse(document.getElementById("data").textContent);
const policies = [...new Set(sweep.tunings.map(({ policy }) => policy))];
const thousands = sweep.tunings.some((tuning) => Math.abs(tuning.net_revenue_eur.mean) >= 5000);
const revenue = { field: "net_revenue_eur", scale: thousands ? 0.001 : 1, unit: thousands ? "kEUR" : "EUR" };

const means = (tunings, { field, scale }) => tunings.map((tuning) => scale * tuning[field].mean);

function whiskers(tunings, { field, scale }, colour) {
  const spreads = tunings.map((tuning) => tuning[field]);
  return {
    array: spreads.map(({ mean, max }) => scale * (max - mean)),
    arrayminus: spreads.map(({ mean, min }) => scale * (mean - min)),
    color: faint(colour, 0.45), thickness: 1, width: 2,
  };
}

function policyTrace(policy, across) {
  const tunings = sweep.tunings.filter((tuning) => tuning.policy === policy);
  const colour = COLOURS[policy];
  return {
    name: policy, mode: "lines+markers", x: means(tunings, across), y: means(tunings, revenue),
    error_x: whiskers(tunings, across, colour), error_y: whiskers(tunings, revenue, colour),
    line: { color: colour, width: 1.4 }, marker: { color: colour, size: 7 },
    text: tunings.map(({ key, value }) => (key ? `${policy}, ${key} = ${value}` : policy)),
    hovertemplate: `%{text}<br>%{y:,.1f} ${revenue.unit} at %{x:,.2f} ${across.unit}<extra></extra>`,
  };
}

function addPlot(title, across, wanted) {
  const figure = new Figure(document.getElementById("plots"), title, 420);
  const traces = policies.map((policy) => policyTrace(policy, across));
  const keys = policies.map((policy) => [policy, COLOURS[policy], "dot"]);
  const shapes = [];
  if (sweep.best) {
    keys.push(["best", COLOURS.ink, "ring"]);
    traces.push({
      name: "best", mode: "markers", x: means([sweep.best], across), y: means([sweep.best], revenue),
      marker: { symbol: "circle-open", color: COLOURS.ink, size: 17, line: { width: 1.6 } }, hoverinfo: "skip",
    });
  }
  if (wanted !== undefined) {
    keys.push(["asked for", COLOURS.muted, "dotted"]);
    const line = { color: COLOURS.muted, width: 1, dash: "dot" };
    shapes.push({ type: "line", x0: wanted, x1: wanted, yref: "paper", y0: 0, y1: 1, line });
  }
  figure.explain(keys);
  return figure.draw(traces, {
    margin: { l: 58, r: 14, t: 10, b: 42 }, hovermode: "closest", shapes,
    xaxis: axis(`${across.name}, ${across.unit}`, { zeroline: false }),
    yaxis: axis(`Net revenue, ${revenue.unit}`),
  });
}

Promise.all([
  addPlot(
    "Revenue against compliance",
    { field: "compliance", scale: 100, name: "Time compliant", unit: "%" },
    100 * sweep.compliance,
  ),
  addPlot("Revenue against shortfall energy", { field: "shortfall_mwh", scale: 1, name: "Shortfall", unit: "MWh" }),
]).then(() => (document.body.dataset.drawn = "true"));
