// The status page. What the daemon says goes into the page as text only, never as markup.
"use strict";

const REFRESH_MS = 2000;
const DEADLINE_MS = 8000;
const CHARTS_EVERY_S = 60;
const MARKETS = { fcr: "FCR", day_ahead: "Day-ahead", intraday: "Restoration" };
const SIDES = { high: "full", low: "empty" };
const MODE_TONES = { running: "good", fallback: "warn", paused: "warn", outage: "warn" };
const MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(" ");

const byId = (id) => document.getElementById(id);
const fixed = (value, places) => (Number(value.toFixed(places)) + 0).toFixed(places);
const share = (value) => `${fixed(100 * value, 1)} %`;
const day = (iso) => `${Number(iso.slice(8, 10))} ${MONTHS[iso.slice(5, 7) - 1]}`;
const when = (iso) => `${day(iso)} ${iso.slice(11, 16)} UTC`;

/** MW, or MWh with `per` "h". A home battery's would read as zero, so small ones are in kW. */
function mega(value, per = "") {
  if (value === null) return "unknown";
  return value && Math.abs(value) < 0.1 ? `${fixed(1000 * value, 1)} kW${per}` : `${fixed(value, 1)} MW${per}`;
}

function ahead(iso, status) {
  const minutes = Math.max(Math.round((secondsOf(iso) - secondsOf(status.time)) / 60), 0);
  return minutes < 60 ? `in ${minutes} min` : `in ${Math.floor(minutes / 60)} h ${minutes % 60} min`;
}

/** Each gives a value, the lines under it, and maybe a tone. */
const TILES = {
  Mode: ({ mode, mode_reason, alarms, ticking, device }) => [
    ticking ? mode : "stalled",
    [
      mode === "running" ? `Device ${device.up ? "up" : "down"}, ${device.protocol}` : mode_reason,
      alarms.length === 1 ? "1 alarm" : `${alarms.length || "No"} alarms`,
    ],
    (ticking && MODE_TONES[mode]) || "bad",
  ],
  "State of charge": ({ soc, policy }) => soc.reported === null ? ["unknown", [], "bad"] : [
    `${fixed(100 * soc.estimated, 1)} ± ${share(soc.margin)}`,
    [`BMS reports ${share(soc.reported)}`, `Policy ${policy}`],
  ],
  Power: ({ power: { measured_mw, setpoint_mw } }) => [
    mega(measured_mw),
    [setpoint_mw === null ? "No setpoint" : `Setpoint ${mega(setpoint_mw)}`, "Positive is discharge"],
  ],
  "FCR sold": ({ fcr }) => !fcr.committed_mw ? ["none now", []] : [
    mega(fcr.committed_mw),
    [
      `Worst case ${mega(fcr.worst_case.deliverable_mw)}`,
      `Window ${fixed(100 * fcr.window_low, 0)} to ${fixed(100 * fcr.window_high, 0)} %`,
    ],
    fcr.worst_case.short === false ? "good" : "bad",
  ],
  "Next gate": (status, gate = status.next_gate) => !gate ? ["none", []] : [
    ahead(gate.gate, status),
    [`${MARKETS[gate.market]} for ${day(gate.day)}${gate.bid ? ": bids in" : ""}`, when(gate.gate)],
  ],
  "Next recalibration": (status, { next, last } = status.recalibration) => [
    next ? ahead(next.time, status) : "not planned",
    [
      next && `${when(next.time)}, ${SIDES[next.side]}`,
      last ? `Last: ${day(last.time)}, ${share(last.error)} off` : "None seen so far",
    ],
  ],
};

function showTiles(status) {
  byId("tiles").replaceChildren(...Object.entries(TILES).map(([title, content]) => {
    const [value, lines, tone = ""] = content(status);
    const tile = element("div");
    tile.append(element("dt", "", title), element("dd", `value ${tone}`, value));
    tile.append(...lines.filter(Boolean).map((line) => element("dd", "note", line)));
    return tile;
  }));
}

function showAlarms({ alarms, outages, shadow, ticking }) {
  const notices = [
    !ticking && ["bad", "The tick has stopped", "nothing is read or commanded, and the values below are old"],
    ...alarms.map(({ name, text, since }) => {
      const title = name[0].toUpperCase() + name.slice(1).replaceAll("_", " ");
      return name === "prices_synthetic"
        ? ["warn", "Synthetic prices", "they are made up, so do not trade on them"]
        : ["bad", title, `${text} (since ${when(since)})`];
    }),
    ...outages.map(({ start, end }) => ["warn", "Outage", `${when(start)} to ${when(end)}`]),
    shadow && ["plain", "Shadow mode", "nothing is written to the device"],
  ];
  byId("alarms").replaceChildren(...notices.filter(Boolean).map(([tone, title, text]) => {
    const banner = element("p", `banner ${tone}`, `: ${text}`);
    banner.prepend(element("strong", "", title));
    return banner;
  }));
}

/** The largest reserve, or the energy each way. */
function amount(bids, field) {
  if (bids.every((bid) => bid[field] === null)) return "–";
  if (bids[0].market === "fcr") return `up to ${mega(Math.max(...bids.map((bid) => bid[field])))}`;
  const energy = (side) => bids.filter((bid) => bid.side === side)
    .reduce((mwh, bid) => mwh + (bid[field] * (secondsOf(bid.end) - secondsOf(bid.start))) / 3600, 0);
  const unbroken = (side) => `${side} ${mega(energy(side), "h")}`.replaceAll(" ", "\u00a0");
  return ["sell", "buy"].filter(energy).map(unbroken).join(", ") || "none";
}

/** One row for each market, delivery day and result: a day has up to a hundred bids. */
function showBids(bids, timeZone) {
  const calendar = new Intl.DateTimeFormat("en-GB", { timeZone, weekday: "short", day: "numeric", month: "short" });
  const groups = new Map();
  // By market; within one, the daemon's order of time stays.
  const order = Object.keys(MARKETS);
  for (const bid of [...bids].sort((a, b) => order.indexOf(a.market) - order.indexOf(b.market))) {
    const key = [MARKETS[bid.market], calendar.format(new Date(bid.start)), bid.status].join("|");
    groups.set(key, [...(groups.get(key) ?? []), bid]);
  }
  byId("bids").replaceChildren(...[...groups].map(([key, group]) => {
    const row = element("tr");
    row.append(...key.split("|").map((word) => element("td", "label", word)));
    row.append(element("td", "wide", group.length));
    row.append(element("td", "wide", amount(group, "size_mw")), element("td", "wide", amount(group, "awarded_mw")));
    // A phone has room for one figure: the award, or until there is one, the offer.
    row.append(element("td", "narrow", amount(group, group[0].awarded_mw === null ? "size_mw" : "awarded_mw")));
    return row;
  }));
  byId("no-bids").hidden = bids.length > 0;
}

function showSummary({ battery, preset, revenue, time }) {
  const size = `${mega(battery.power_mw)} / ${mega(battery.energy_mwh, "h")}`;
  const earned = `net ${(Math.round(revenue.net_eur) + 0).toLocaleString("en-GB")} EUR`;
  byId("summary").textContent = `${size} · preset ${preset} · ${earned} · ${utc(secondsOf(time))} UTC`;
}

class NoAnswer extends Error {}

async function ask(route) {
  try {
    const response = await fetch(`api/${route}`, { signal: AbortSignal.timeout(DEADLINE_MS) });
    if (!response.ok) throw new Error(`HTTP ${response.status}`);
    return await response.json();
  } catch (cause) {
    throw new NoAnswer(route, { cause });
  }
}

const charts = new StatusCharts(byId("charts"));
let shown = null;
let charted = null;

async function update() {
  const status = await ask("status");
  showSummary(status);
  showAlarms(status);
  showTiles(status);
  shown = status;
  const passedS = charted ? Math.abs(secondsOf(status.time) - secondsOf(charted.time)) : Infinity;
  if (passedS >= CHARTS_EVERY_S || status.plan.made !== charted.plan.made) {
    const [history, { plan }, { bids }] = await Promise.all(["history", "plan", "bids"].map(ask));
    await charts.show(history, plan, bids);
    showBids(bids, status.timezone);
    charted = status;
    document.body.dataset.drawn = "true";
  }
}

async function refresh() {
  let trouble = "";
  try {
    await update();
  } catch (error) {
    trouble = error instanceof NoAnswer ? "The daemon does not answer." : `This page has failed: ${error.message}.`;
    trouble += shown ? ` What you see is from ${when(shown.time)}. Trying again.` : " Trying again.";
    charted = null;
  }
  // Set only on a change, or a screen reader would say it again each time.
  if (byId("silence").textContent !== trouble) byId("silence").textContent = trouble;
  document.body.classList.toggle("silent", Boolean(trouble));
  document.title = `truesoc: ${trouble ? "no answer" : shown.mode}`;
  setTimeout(refresh, REFRESH_MS);
}

refresh();
