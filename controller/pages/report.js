// The backtest's report.
"use strict";

const { runs, traces } = JSON.parse(document.getElementById("data").textContent);
const times = traces[0].start_s;
const timeline = new Timeline([times[0], times.at(-1)]);

function addRevenue() {
  const thousands = runs.some((run) => Math.abs(run.net_revenue_eur) >= 5000);
  const chart = timeline.add(document.getElementById("revenue"), {
    title: "Cumulative net revenue", unit: thousands ? "kEUR" : "EUR", height: 260,
  });
  chart.series = traces.map(({ policy, net_revenue_eur }) => ({
    kind: "line", name: policy, colour: COLOURS[policy], width: 2, t: times,
    y: net_revenue_eur.map((euros) => (thousands ? euros / 1000 : euros)),
  }));
}

/** Recalibrations, at the error that each revealed. */
function visitMarks(trace) {
  const marks = (covered, name, colour) => {
    const visits = trace.recalibrations.filter((visit) => visit.covered === covered);
    const y = percent(visits.map(({ error }) => error));
    return { kind: "marks", name, colour, t: visits.map(({ at_s }) => at_s), y };
  };
  return [marks(true, "Recalibration", COLOURS.ink), marks(false, "Margin exceeded", COLOURS.bad)];
}

function addRanges() {
  const charts = traces.map((trace) => {
    const { policy, centre, discharge_margin: below, charge_margin: above } = trace;
    const colour = COLOURS[policy];
    const chart = timeline.add(document.getElementById("ranges"), { title: policy, unit: "% SOC" });
    const error = percent(sum(trace.true_soc, trace.reported_soc, -1));
    chart.series = [
      (below.some(Boolean) || above.some(Boolean)) && SERIES.range(times, centre, below, above, colour),
      centre.some(Boolean) && { kind: "line", name: "Expected", colour, dotted: true, t: times, y: percent(centre) },
      { kind: "line", name: "Error", colour: COLOURS.ink, width: 1.2, t: times, y: error },
      ...visitMarks(trace),
    ].filter(Boolean);
    return chart;
  });
  // One scale for all, so that the ranges can be compared by eye.
  const values = charts.flatMap((chart) => chart.series.flatMap(({ y, low, high }) => y ?? low.concat(high)));
  const reach = 1.12 * values.reduce((most, value) => Math.max(most, Math.abs(value)), 0.1);
  for (const chart of charts) chart.range = [-reach, reach];
}

function addDetail() {
  const charts = new SiteCharts(timeline, document.getElementById("detail"));
  const added = (title, unit, height) => timeline.add(document.getElementById("detail"), { title, unit, height });
  const afrr = traces[0].afrr_up_mw && {
    power: added("aFRR sold and called (positive is discharge)", "MW", 170),
    price: added("aFRR marginal price", "EUR/MW/h", 140),
  };
  const synthetic = runs[0].synthetic_prices;
  const buttons = traces.map((trace) => addButton("policies", trace.policy, () => {
    choose(trace);
    timeline.draw([...charts.all, ...Object.values(afrr ?? {})]);
  }));

  function choose(trace) {
    buttons.forEach((button, i) => button.setAttribute("aria-pressed", traces[i] === trace));
    charts.soc.series = [
      SERIES.window(times, trace.window_low, trace.window_high),
      SERIES.range(times, sum(trace.reported_soc, trace.centre), trace.discharge_margin, trace.charge_margin),
      SERIES.reported(times, trace.reported_soc),
      { kind: "line", name: "True", colour: COLOURS.ink, width: 1, t: times, y: percent(trace.true_soc) },
    ];
    charts.bids.series = [SERIES.fcr(times, trace.fcr_mw), SERIES.dayAhead(times, trace.day_ahead_mw)];
    if (trace.intraday_mw.some(Boolean)) charts.bids.series.push(SERIES.restoration(times, trace.intraday_mw));
    charts.price.series = [SERIES.price(times, trace.price_eur_mwh, COLOURS.dayAhead, synthetic)];
    charts.fcrPrice.series = [SERIES.price(times, trace.fcr_price_eur_mw_h, COLOURS.fcr, synthetic)];
    if (!afrr) return;
    afrr.power.series = [
      SERIES.afrrUp(times, trace.afrr_up_mw),
      SERIES.afrrDown(times, trace.afrr_down_mw),
      { kind: "line", name: "Called", colour: COLOURS.ink, width: 1, t: times, y: trace.afrr_called_mw, steps: true },
    ];
    afrr.price.series = [
      { ...SERIES.price(times, trace.afrr_up_price_eur_mw_h, COLOURS.afrrUp), name: "Up" },
      { ...SERIES.price(times, trace.afrr_down_price_eur_mw_h, COLOURS.afrrDown), name: "Down" },
    ];
  }
  choose(traces.at(-1));
}

addRevenue();
addRanges();
addDetail();
addSpans(timeline);
timeline.draw().then(() => (document.body.dataset.drawn = "true"));
