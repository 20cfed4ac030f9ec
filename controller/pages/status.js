// The status page. What the daemon says goes into the page as text only, never as markup.
"use strict";

const REFRESH_MS = 2000;
const DEADLINE_MS = 8000;
const CHARTS_EVERY_S = 60;
/** The alarms whose alert is not critical. A test keeps this list and the alert rules alike. */
const CAN_WAIT = [
  "margin_exceeded", "recalibration_overdue", "visit_failed", "capacity_lost", "limit_implausible", "rating_overstated",
  "plan_stale", "prices_stale", "price_source_failing", "prices_synthetic", "gate_missed", "award_refused", "bid_cut",
  "cycle_budget_spent", "inbox_failing",
];

function alarmNotice({ name, text, since }) {
  if (name === "prices_synthetic") return ["warn", "Synthetic prices", "they are made up, so do not trade on them"];
  const title = titled(name).replace("Afrr", "aFRR");
  const cause = text.replace(/(?<= )\d{4}-\d\d-\d\dT[\d:]{8}Z/g, (iso) => (secondsOf(iso) ? when(iso) : iso));
  return [CAN_WAIT.includes(name) ? "warn" : "bad", title, `${cause} (since ${when(since)})`];
}

function showNotices({ alarms, outages, shadow, ticking, paused, standing_by, resume, fcr, device }) {
  const until = resume ? when(resume) : "it is resumed";
  const notices = [
    !ticking && ["bad", "The tick has stopped", "nothing is read or commanded, and the values below are old"],
    ...alarms.map(alarmNotice),
    device.telecontrol_error && ["warn", "Telecontrol unit", device.telecontrol_error],
    ...outages.map(({ start, end }) => ["warn", "Outage", span(start, end)]),
    paused && (standing_by
      ? ["plain", "Standing by", `truesoc has not taken control, and writes nothing to the device until ${until}`]
      : ["plain", "Paused", `there is no scheduled power and no new bid until ${until}`]),
    shadow && ["plain", "Shadow mode", "nothing is written to the device"],
    fcr.excused && ["plain", fcr.alert_state ? "Alert state" : "Recovery from an alert state", "FCR may run out of energy"],
    fcr.reserve_mode && ["plain", "Reserve mode", "the battery is near an end, so FCR answers only quick changes"],
  ].filter(Boolean);
  const worstFirst = ["bad", "warn", "plain"].flatMap((tone) => notices.filter(([own]) => own === tone));
  byId("alarms").replaceChildren(...worstFirst.map(([tone, title, text]) => {
    const banner = element("p", `banner ${tone}`, `: ${text}`);
    banner.prepend(element("strong", "", title));
    return banner;
  }));
}

/** FCR, and aFRR only if the site has sold it lately or has a deal for it. */
function productsOf(status, deals) {
  const occurs = (product) => reserveOf(status, product).committed_mw || product in status.month.reserves
    || deals.some(({ market }) => market === product);
  return ["afrr_up", "afrr_down"].some(occurs) ? Object.keys(RESERVES) : ["fcr"];
}

function showStatus(status, deals) {
  const { battery, preset, time, timezone, ticking } = status;
  const products = productsOf(status, deals);
  wall.setZone(timezone);
  const size = `${mega(battery.power_mw)} / ${mega(battery.energy_mwh, "h")}`;
  byId("summary").textContent = `${size} · preset ${preset} · ${wall.text(time)} ${timezone}`;
  document.body.classList.toggle("stalled", !ticking);
  showNotices(status);
  showTiles(status, products);
  showCompliance(status, products);
  showMoney(status);
  showBattery(status);
  shown = status;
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
let deals = [];

async function update() {
  const status = await ask("status");
  showStatus(status, deals);
  const passedS = charted ? Math.abs(secondsOf(status.time) - secondsOf(charted.time)) : Infinity;
  if (passedS >= CHARTS_EVERY_S || status.plan.made !== charted.plan.made) {
    const [history, { plan }, { bids }, listed] = await Promise.all(["history", "plan", "bids", "positions"].map(ask));
    // A position that was corrected to nothing is still listed.
    const positions = listed.positions.filter(({ size_mw }) => size_mw);
    deals = [...bids, ...positions];
    showStatus(status, deals);
    showBids(bids);
    showPositions(positions);
    await charts.show(history, plan, deals, productsOf(status, deals).length > 1);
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
