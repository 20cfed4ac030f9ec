// The status page's charts: the past day from /api/history, and what lies ahead from /api/plan and /api/bids.
"use strict";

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

/** The past position in one market, and then its bids as steps. One with no result yet counts in full. */
function positions(past, column, bids, market, now) {
  const steps = new Map(past.t.map((instant, i) => [instant, past[column][i]])).set(now, 0);
  for (const bid of bids.filter((one) => one.market === market && secondsOf(one.end) > now)) {
    const powerMw = (bid.side === "buy" ? -1 : 1) * (bid.awarded_mw ?? bid.size_mw);
    steps.set(Math.max(secondsOf(bid.start), now), powerMw).set(secondsOf(bid.end), 0);
  }
  return [[...steps.keys()], [...steps.values()]];
}

/** A visit lasts several steps, and is marked at its first. */
function arrivals({ visits, step_seconds }) {
  return visits.filter(({ time }, i) => !i || secondsOf(time) - secondsOf(visits[i - 1].time) > step_seconds);
}

function visitMarks(name, colour, visits) {
  const y = visits.map(({ side }) => (side === "high" ? 100 : 0));
  return { kind: "marks", name, colour, t: visits.map(({ time }) => secondsOf(time)), y };
}

class StatusCharts {
  constructor(parent) {
    this.timeline = new Timeline([0, 1]);
    this.charts = new SiteCharts(this.timeline, parent);
  }

  show(history, plan, bids) {
    const now = secondsOf(history.time);
    const [past, planned] = [pastColumns(history, now), plannedColumns(plan, now)];
    const { charts, timeline } = this;

    charts.soc.series = [
      SERIES.window(past.t, past.window_low, past.window_high),
      SERIES.tube(past.t, sum(past.reported_soc, past.centre), past.margin),
      SERIES.reported(past.t, past.reported_soc),
    ];
    charts.bids.series = [
      SERIES.fcr(...positions(past, "fcr_mw", bids, "fcr", now)),
      SERIES.dayAhead(...positions(past, "day_ahead_mw", bids, "day_ahead", now)),
      SERIES.restoration(...positions(past, "intraday_mw", bids, "intraday", now)),
    ];
    charts.price.series = [SERIES.price(past.t, past.price_eur_mwh, COLOURS.dayAhead, history.synthetic_prices)];
    charts.fcrPrice.series = [SERIES.price(past.t, past.fcr_price_eur_mw_h, COLOURS.fcr, history.synthetic_prices)];
    if (planned) this.#addPlan(planned, bids);
    const visits = [...history.recalibrations, ...(planned ? arrivals(plan) : [])];
    charts.soc.series.push(
      visitMarks("Recalibration", COLOURS.ink, visits.filter(({ covered }) => covered !== false)),
      visitMarks("Margin exceeded", COLOURS.bad, visits.filter(({ covered }) => covered === false)),
    );

    timeline.now = now;
    timeline.whole = [now - DAY_S, planned?.t.at(-1) ?? now + 3 * DAY_S];
    return timeline.draw();
  }

  #addPlan(planned, bids) {
    const { charts } = this;
    const { t } = planned;
    const dotted = (name, colour, y, steps = true) => ({ kind: "line", name, colour, t, y, steps, dotted: true });
    charts.soc.series.push(
      { ...SERIES.window(t, planned.window_low, planned.window_high), unlisted: true },
      { ...SERIES.tube(t, planned.soc, planned.margin), unlisted: true },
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
    charts.price.series.push(dotted("Expected", COLOURS.dayAhead, planned.price_eur_mwh));
    charts.fcrPrice.series.push(dotted("Expected", COLOURS.fcr, planned.fcr_price_eur_mw_h));
  }
}
