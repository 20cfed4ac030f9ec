// The status page's words for figures and times, and its tiles, which tell how things stand now.
"use strict";

const RESERVES = { fcr: "FCR", afrr_up: "aFRR up", afrr_down: "aFRR down" };
const MARKETS = { ...RESERVES, day_ahead: "Day-ahead", intraday: "Intraday" };
const SIDES = { high: "full", low: "empty" };
const MODE_TONES = { running: "good", fallback: "warn", paused: "warn", outage: "warn" };
const STATE_TONES = { delivered: "good", held: "good", not_delivered: "bad", not_held: "bad", unknown: "warn" };
const MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(" ");

const byId = (id) => document.getElementById(id);
const fixed = (value, places) => (Number(value.toFixed(places)) + 0).toFixed(places);
const share = (value) => `${fixed(100 * value, 1)} %`;
const spaced = (name) => name.replaceAll("_", " ");
const titled = (name) => name[0].toUpperCase() + spaced(name.slice(1));
const day = (date) => `${Number(date.slice(8, 10))} ${MONTHS[date.slice(5, 7) - 1]}`;

/** The clock on the site's wall, whatever zone the browser is in. */
const wall = {
  setZone(timeZone) {
    if (timeZone === this.zone) return;
    const format = new Intl.DateTimeFormat("en-US", { timeZone, timeZoneName: "longOffset" });
    Object.assign(this, { zone: timeZone, format, offsets: new Map() });
  },

  /** The instant at which a clock in UTC shows the same. */
  seconds(instant) {
    const quarter = Math.floor(instant / 900);
    if (!this.offsets.has(quarter)) {
      const [, sign, hours, minutes] = this.format.format(1000 * instant).match(/GMT([+-])(\d+):(\d+)/) ?? [0, "+", 0, 0];
      this.offsets.set(quarter, Number(`${sign}1`) * (3600 * hours + 60 * minutes));
    }
    return instant + this.offsets.get(quarter);
  },

  text(iso) {
    return utc(this.seconds(secondsOf(iso)));
  },
};
const when = (iso) => `${day(wall.text(iso))} ${wall.text(iso).slice(11, 16)}`;

/** MW, or MWh with `per` "h". A home battery's would read as zero, so small ones are in kW. */
function mega(value, per = "") {
  if (value === null) return "unknown";
  return value && Math.abs(value) < 0.1 ? `${fixed(1000 * value, 1)} kW${per}` : `${fixed(value, 1)} MW${per}`;
}

function duration(seconds) {
  const minutes = Math.round(seconds / 60);
  if (seconds < 59.5) return `${Math.ceil(seconds)} s`;
  if (minutes < 60) return `${minutes} min`;
  return minutes % 60 && minutes < 6000 ? `${Math.floor(minutes / 60)} h ${minutes % 60} min` : `${Math.round(minutes / 60)} h`;
}

const ahead = (iso, status) => `in ${duration(Math.max(secondsOf(iso) - secondsOf(status.time), 60))}`;
const reserveOf = (status, product) => (product === "fcr" ? status.fcr : status.afrr[product.replace("afrr_", "")]);
const isRaised = ({ alarms }, name) => alarms.some((alarm) => alarm.name === name);

// Each tile gives a value, the lines under it, and maybe a tone.

function modeTile({ mode, mode_reason, standing_by, alarms, ticking, device }) {
  const count = alarms.length === 1 ? "1 alarm" : `${alarms.length || "No"} alarms`;
  const link = `Device ${device.up ? "up" : "down"}, ${device.protocol}`;
  if (!ticking) return ["stalled", [count], "bad"];
  if (mode === "paused" && standing_by) return ["standing by", [link, count], "warn"];
  return [mode, [mode === "running" ? link : titled(mode_reason), count], MODE_TONES[mode] ?? "bad"];
}

function socTile(status) {
  const { reported, estimated, discharge_margin: below, charge_margin: above } = status.soc;
  if (estimated === null) return ["unknown", [], "bad"];
  return [
    share(estimated),
    [`Margins −${fixed(100 * below, 1)} / +${fixed(100 * above, 1)}`, `BMS reports ${share(reported)}`],
    isRaised(status, "recalibration_overdue") ? "warn" : "",
  ];
}

function powerTile({ power: { measured_mw, setpoint_mw }, available }) {
  const limits = Object.entries(available).map(([direction, { power_mw, power_limit_text: cause }]) =>
    cause && `Can ${direction} ${mega(power_mw)}, limited by ${cause}`);
  return [mega(measured_mw), [setpoint_mw === null ? "No setpoint" : `Setpoint ${mega(setpoint_mw)}`, "Positive is discharge", ...limits]];
}

function reserveTile(status, product) {
  const { committed_mw, called_mw, worst_case, state } = reserveOf(status, product);
  if (!committed_mw) return ["none sold", []];
  const lines = [`${mega(committed_mw)} sold`, `Called ${mega(called_mw)}`, `Worst case ${mega(worst_case.deliverable_mw)}`];
  if (STATE_TONES[state] !== "good") return [spaced(state ?? "unknown"), lines, STATE_TONES[state ?? "unknown"]];
  // The state goes by the best estimate of the SOC. Green needs the worst case too, and a margin that can be trusted.
  if (worst_case.short !== false) return [`${state}, at risk`, lines, "warn"];
  if (status.shadow) return [`${state} (shadow)`, lines];
  return [state, lines, isRaised(status, "recalibration_overdue") ? "warn" : "good"];
}

function gateTile(status) {
  const gate = status.next_gate;
  if (!status.bidding) return ["no bidding", ["The trader does the bidding"]];
  if (!gate) return ["none", []];
  // Both directions of aFRR close together.
  const [market] = MARKETS[gate.market].split(" ");
  return [ahead(gate.gate, status), [`${market} for ${day(gate.day)}`, when(gate.gate), gate.bid && "The bids are in"]];
}

function visitTile(status) {
  const { next, last } = status.recalibration;
  return [
    next ? ahead(next.time, status) : "not planned",
    [
      next && `${when(next.time)}, at ${SIDES[next.side]}`,
      last ? `Last: ${day(wall.text(last.time))}, ${share(Math.abs(last.error))} off` : "None seen so far",
    ],
  ];
}

function showTiles(status, products) {
  const tiles = [
    ["Mode", modeTile(status)],
    ["State of charge", socTile(status)],
    ["Power", powerTile(status)],
    ...products.map((product) => [RESERVES[product], reserveTile(status, product)]),
    ["Next gate", gateTile(status)],
    ["Next recalibration", visitTile(status)],
  ];
  byId("tiles").replaceChildren(...tiles.map(([title, [value, lines, tone = ""]]) => {
    const tile = element("div");
    tile.append(element("dt", "", title), element("dd", `value ${tone}`, value));
    tile.append(...lines.filter(Boolean).map((line) => element("dd", "note", line)));
    return tile;
  }));
}
