// The statement's chart: each day's revenue by market.
"use strict";

const statement = JSON.parse(document.getElementById("data").textContent);
const LINE_COLOURS = {
  fcr: COLOURS.fcr, afrr_up: COLOURS.afrrUp, afrr_down: COLOURS.afrrDown, afrr_energy: COLOURS.fixed,
  day_ahead: COLOURS.dayAhead, intraday: COLOURS.reported, restoration: COLOURS.intraday,
  imbalance: COLOURS.bad, wear: COLOURS.none,
};

async function drawDays() {
  if (!statement.days.length) return;
  const figure = new Figure(document.getElementById("chart"), "Revenue by day", 300);
  const series = (name, y) => ({ name, x: statement.days, y, hovertemplate: `${name}: %{y:,.2f} EUR<extra></extra>` });
  const bars = statement.lines.map(({ key, name, eur }) => ({
    ...series(name, eur), type: "bar", marker: { color: LINE_COLOURS[key] },
  }));
  const size = statement.days.length > 62 ? 3 : 7;
  const net = { ...series("Net", statement.net), mode: "markers", marker: { color: COLOURS.ink, size } };
  figure.explain([...bars.map((bar) => [bar.name, bar.marker.color, "area"]), ["Net", COLOURS.ink, "dot"]]);
  await figure.draw([...bars, net], {
    barmode: "relative", hovermode: "x unified", margin: { l: 62, r: 14, t: 8, b: 38 },
    xaxis: axis("", { type: "date", tickformat: "%-d %b", ...(statement.days.length < 10 && { dtick: 1000 * DAY_S }) }),
    yaxis: axis("EUR", { fixedrange: true }),
  });
}

drawDays().then(() => (document.body.dataset.drawn = "true"));
