// The commissioning report. Its time axis is in seconds, since a run is short and its edges matter.
"use strict";

const trace = JSON.parse(document.getElementById("data").textContent);

function chart(title, unit, height, lines) {
  const figure = new Figure(document.getElementById("charts"), title, height);
  figure.explain(lines.map(({ name, colour }) => [name, colour, ""]));
  const traces = lines.map(({ name, colour, y, shape = "linear", width = 1.4 }) => ({
    name, x: trace.seconds, y, mode: "lines", line: { color: colour, shape, width },
  }));
  return figure.draw(traces, {
    margin: { l: 64, r: 14, t: 8, b: 38 }, hovermode: "x unified",
    xaxis: axis("seconds", { range: [0, trace.seconds.at(-1)] }), yaxis: axis(unit),
  });
}

const hasFrequency = trace.frequency_hz.some((hz) => hz !== null);
Promise.all([
  chart("Power (positive is discharge)", "MW", 280, [
    { name: "Setpoint", colour: faint(COLOURS.dayAhead, 0.6), y: trace.asked_mw, shape: "vh", width: 4 },
    { name: "Measured", colour: COLOURS.ink, y: trace.power_mw },
  ]),
  chart("State of charge", "% SOC", 170, [{ name: "Reported", colour: COLOURS.reported, y: percent(trace.soc) }]),
  hasFrequency && chart("Grid frequency", "Hz", 170, [{ name: "Measured", colour: COLOURS.fcr, y: trace.frequency_hz }]),
]).then(() => (document.body.dataset.drawn = "true"));
