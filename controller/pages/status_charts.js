// The status page's charts: the past day from /api/history, and what lies ahead from the plan and the deals.
"use strict";

const STAY_S = 4 * 3600;

/** Columns with `t` in seconds. Where samples are missing, a row of nulls breaks the lines. */
function pastColumns({ samples, step_seconds }, now) {
  const { time, ...columns } = samples;
  const t = time.map(secondsOf);
  const rows = t.flatMap((instant, i) => {
    const end = instant + step_seconds;
    if (i + 1 < t.length) return t[i + 1] > end ? [[instant, i], [end, null]] : [[instant, i]];
    return [[instant, i], end < now ? [end, null] : [now, i]];
  });
  const column = (values) => rows.map(([, i]) => (i === null ? null : values[i]));
  return {
    ...Object.fromEntries(Object.entries(columns).map(([name, values]) => [name, column(values)])),
    t: rows.map(([instant]) => instant),
  };
}

/** The plan from the step under way to its end. A plan that is too old is not followed, so it is not shown. */
function plannedColumns(plan, now) {
  if (!plan?.valid) return null;
  const { time, ...columns } = plan.steps;
  const t = [...time, plan.end].map(secondsOf);
  const first = Math.max(t.findLastIndex((instant) => instant <= now), 0);
  const column = (values) => [...values, values.at(-1)].slice(first);
  const planned = Object.fromEntries(Object.entries(columns).map(([name, values]) => [name, column(values)]));
  planned.t = t.slice(first);
  planned.soc[planned.soc.length - 1] = plan.end_soc;
  if (planned.t.length > 1 && planned.t[0] < now) {
    planned.soc[0] += ((planned.soc[1] - planned.soc[0]) * (now - planned.t[0])) / plan.step_seconds;
    planned.t[0] = now;
  }
  return planned;
}

/** What was owed in one market, and then the sum of its deals as steps. A bid with no result yet counts in full. */
function owed(past, deals, market, now) {
  const steps = new Map(past.t.map((instant, i) => [instant, past[`${market}_mw`][i]]));
  const changes = deals.filter((deal) => deal.market === market && secondsOf(deal.end) > now).flatMap((deal) => {
    const powerMw = (deal.side === "buy" ? -1 : 1) * (deal.awarded_mw ?? deal.size_mw);
    return [[Math.max(secondsOf(deal.start), now), powerMw], [secondsOf(deal.end), -powerMw]];
  });
  let totalMw = 0;
  for (const [instant, changeMw] of [[now, 0], ...changes.sort(([a], [b]) => a - b)]) {
    totalMw = Number((totalMw + changeMw).toFixed(9));
    steps.set(instant, totalMw);
  }
  return [[...steps.keys()], [...steps.values()]];
}

/** Samples that an older release stored have one margin for both sides. */
function pastSoc({ t, reported_soc, centre, margin, discharge_margin, charge_margin }) {
  const estimated = sum(reported_soc, centre).map((soc) => soc && Math.min(Math.max(soc, 0), 1));
  const [below, above] = [discharge_margin, charge_margin].map((own) => own.map((value, i) => value ?? margin[i]));
  return [
    SERIES.range(t, estimated, below, above),
    { ...SERIES.reported(t, reported_soc), colour: COLOURS.none, width: 1 },
    { ...SERIES.reported(t, estimated), name: "Estimated" },
  ];
}

/** Plotly knows no time zones, so it gets the times on the site's clock. An hour that comes twice is drawn once. */
function onTheWall(series) {
  let latest = -Infinity;
  return { ...series, t: series.t.map((instant) => (latest = Math.max(latest, wall.seconds(instant)))) };
}

/** A plan counts several steps of one stay at an end as visits. Only the first is marked. */
function arrivals({ visits }) {
  const goesOn = (visit, before) => visit.side === before?.side && secondsOf(visit.time) - secondsOf(before.time) < STAY_S;
  return visits.filter((visit, i) => !goesOn(visit, visits[i - 1]));
}

function visitMarks(name, colour, visits) {
  const y = visits.map(({ side }) => (side === "high" ? 100 : 0));
  return { kind: "marks", name, colour, t: visits.map(({ time }) => secondsOf(time)), y };
}

class StatusCharts {
  constructor(parent) {
    this.timeline = new Timeline([0, 1]);
    this.charts = new SiteCharts(this.timeline, parent);
    this.afrr = null;
  }

  show(history, plan, deals, withAfrr) {
    const now = secondsOf(history.time);
    const [past, planned] = [pastColumns(history, now), plannedColumns(plan, now)];
    const { charts, timeline } = this;
    const owedIn = (market) => owed(past, deals, market, now);

    charts.soc.series = [SERIES.window(past.t, past.window_low, past.window_high), ...pastSoc(past)];
    charts.bids.series = [
      SERIES.fcr(...owedIn("fcr")),
      SERIES.dayAhead(...owedIn("day_ahead")),
      { ...SERIES.restoration(...owedIn("intraday")), name: "Intraday" },
    ];
    if (withAfrr) this.#addAfrrChart();
    if (this.afrr) {
      this.afrr.series = [
        SERIES.afrrUp(...owedIn("afrr_up")),
        SERIES.afrrDown(...owedIn("afrr_down")),
        { kind: "line", name: "Called", colour: COLOURS.ink, width: 1, t: past.t, y: past.afrr_called_mw, steps: true },
      ];
    }
    charts.price.series = [SERIES.price(past.t, past.price_eur_mwh, COLOURS.dayAhead, history.synthetic_prices)];
    charts.fcrPrice.series = [SERIES.price(past.t, past.fcr_price_eur_mw_h, COLOURS.fcr, history.synthetic_prices)];
    if (planned) this.#addPlan(planned, deals.filter((deal) => deal.gate));
    const visits = [...history.recalibrations, ...(planned ? arrivals(plan) : [])];
    charts.soc.series.push(
      visitMarks("Recalibration", COLOURS.ink, visits.filter(({ covered }) => covered !== false)),
      visitMarks("Margin exceeded", COLOURS.bad, visits.filter(({ covered }) => covered === false)),
    );

    for (const chart of timeline.charts) chart.series = chart.series.map(onTheWall);
    const whole = [now - DAY_S, planned?.t.at(-1) ?? now + 3 * DAY_S].map((instant) => wall.seconds(instant));
    return Object.assign(timeline, { zone: wall.zone, now: wall.seconds(now), whole }).draw();
  }

  #addAfrrChart() {
    if (this.afrr) return;
    const above = this.charts.bids.figure.plot.parentElement;
    this.afrr = this.timeline.add(above.parentElement, { title: "aFRR sold and called", unit: "MW" });
    above.after(this.afrr.figure.plot.parentElement);
  }

  #addPlan(planned, bids) {
    const { charts } = this;
    const { t } = planned;
    const dotted = (name, colour, y, steps = true) => ({ kind: "line", name, colour, t, y, steps, dotted: true });
    charts.soc.series.push(
      { ...SERIES.window(t, planned.window_low, planned.window_high), unlisted: true },
      { ...SERIES.range(t, planned.soc, planned.discharge_margin, planned.charge_margin), unlisted: true },
      dotted("Planned", COLOURS.reported, percent(planned.soc), false),
    );
    const pastTheBids = (market, values) => {
      const end = Math.max(...bids.filter((bid) => bid.market === market).map((bid) => secondsOf(bid.end)));
      return values.map((value, i) => (t[i] < end ? null : value));
    };
    charts.bids.series.push(
      dotted("Planned FCR", COLOURS.fcr, pastTheBids("fcr", planned.fcr_mw)),
      dotted("Planned energy", COLOURS.dayAhead, pastTheBids("day_ahead", planned.energy_mw)),
    );
    if (planned.afrr_up_mw) {
      this.afrr?.series.push(
        dotted("Planned up", COLOURS.afrrUp, pastTheBids("afrr_up", planned.afrr_up_mw)),
        dotted("Planned down", COLOURS.afrrDown, pastTheBids("afrr_down", planned.afrr_down_mw.map((mw) => -mw))),
      );
    }
    charts.price.series.push(dotted("Expected", COLOURS.dayAhead, planned.price_eur_mwh));
    charts.fcrPrice.series.push(dotted("Expected", COLOURS.fcr, planned.fcr_price_eur_mw_h));
  }
}
