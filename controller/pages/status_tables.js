// The status page's tables: compliance and money for today and this month, the battery, bids and positions.
"use strict";

const INCOME = { ...RESERVES, afrr_energy: "aFRR energy", ...MARKETS, restoration: "Restoration", imbalance: "Imbalance" };
const MOST_POSITIONS = 8;

/** `columns` are [heading, class]. A row is {cells, look}, a cell is a text or [text, tone], and false is left out. */
function fillTable(id, columns, rows) {
  const [head, body] = [element("thead"), element("tbody")];
  head.insertRow().append(...columns.map(([heading, kind]) => element("th", kind, heading)));
  for (const { cells, look = "" } of rows.filter(Boolean)) {
    body.appendChild(element("tr", look)).append(...cells.map((cell, i) => {
      const [text, tone = ""] = [cell].flat();
      return element("td", `${columns[i][1] ?? ""} ${tone}`, text);
    }));
  }
  byId(id).replaceChildren(head, body);
  byId(id).hidden = !body.rows.length;
}

const periodColumns = (title) => [[title, "label"], ["Today"], ["This month"]];
const periodRow = ({ today, month }, name, cell, look) => ({ cells: [name, cell(today), cell(month)], look });
const timeCell = (seconds, tone) => (seconds ? [duration(seconds), tone] : "–");
const euros = (value) => (Math.round(value) + 0).toLocaleString("en-GB");

/** Rounded down, so that only a faultless period reads 100 %. */
function availability(service) {
  return service?.committed_seconds ? share(Math.floor(1000 * service.availability + 1e-9) / 1000) : "none sold";
}

function showCompliance(status, products) {
  const rows = products.flatMap((product, i) => [
    periodRow(status, `${RESERVES[product]} available`, ({ reserves }) => availability(reserves[product]), i ? "strong parted" : "strong"),
    ...Object.entries(STATE_TONES).map(([state, tone]) => {
      const seconds = ({ reserves }) => reserves[product]?.[`${state}_seconds`];
      const cell = (period) => timeCell(seconds(period), tone === "good" ? "" : tone);
      // Three products have room only for the states that occurred.
      return (products.length === 1 || seconds(status.month)) && periodRow(status, titled(state), cell);
    }),
  ]);
  const downtime = ({ down_seconds }) => timeCell(down_seconds, "warn");
  fillTable("compliance", periodColumns("Reserve"), [
    ...rows, status.month.down_seconds && periodRow(status, "Daemon down", downtime, "parted"),
  ]);
}

function showMoney(status) {
  const row = (name, field, sign = 1, look = "") => periodRow(status, name, ({ revenue }) => euros(sign * revenue[field]), look);
  const occurs = (field) => [status.today, status.month].some(({ revenue }) => Math.round(revenue[field]));
  const unsettled = ({ revenue }) => timeCell(revenue.unsettled_seconds, "warn");
  fillTable("money", periodColumns("Revenue in EUR"), [
    row("Net", "net_eur", 1, "strong"),
    ...Object.entries(INCOME).map(([line, name]) => occurs(`${line}_eur`) && row(name, `${line}_eur`)),
    row("Wear", "degradation_eur", -1),
    occurs("forfeited_eur") && row("Pay forfeited", "forfeited_eur", 1, "parted"),
    occurs("unsettled_seconds") && periodRow(status, "Not settled", unsettled),
  ]);
}

function showBattery({ learned, cycles, today, month, policy }) {
  const row = (name, value, text) => ({ cells: [name, value === null ? "not measured yet" : text(value)] });
  const usable = (mwh) => `${mega(mwh, "h")} ± ${fixed((100 * learned.usable_margin_mwh) / mwh, 0)} %`;
  const { in_period: used, budget, period_days: days } = cycles;
  fillTable("battery", [["Battery", "label"], [`Policy ${policy}`]], [
    row("Usable energy", learned.usable_mwh, usable),
    row("Round-trip efficiency", learned.round_trip_efficiency, share),
    row("Taper at full", learned.charge_taper_soc, share),
    row("Taper at empty", learned.discharge_taper_soc, share),
    { cells: ["Cycles today / this month", `${fixed(today.cycles, 1)} / ${fixed(month.cycles, 1)}`], look: "parted" },
    budget !== null && {
      cells: [
        `Cycles in ${days === 1 ? "24 h" : `${days} days`}`,
        [`${fixed(used, 1)} of ${fixed(budget, 1)} allowed`, used > budget ? "warn" : ""],
      ],
    },
  ]);
}

/** The largest reserve, or the energy each way. */
function amount(bids, field) {
  if (bids.every((bid) => bid[field] === null)) return "–";
  if (bids.every((bid) => !bid[field])) return "none";
  if (bids[0].market in RESERVES) return `up to ${mega(Math.max(...bids.map((bid) => bid[field])))}`;
  const energy = (side) => bids.filter((bid) => bid.side === side)
    .reduce((mwh, bid) => mwh + (bid[field] * (secondsOf(bid.end) - secondsOf(bid.start))) / 3600, 0);
  const unbroken = (side) => `${side} ${mega(energy(side), "h")}`.replaceAll(" ", "\u00a0");
  return ["sell", "buy"].filter(energy).map(unbroken).join(", ");
}

/** One row for each market, delivery day and result: a day has up to a hundred bids. */
function showBids(bids) {
  const calendar = new Intl.DateTimeFormat("en-GB", { timeZone: wall.zone, weekday: "short", day: "numeric", month: "short" });
  const names = { ...MARKETS, intraday: "Restoration" };
  const groups = new Map();
  // By market; within one, the daemon's order of time stays.
  for (const bid of Object.keys(names).flatMap((market) => bids.filter((one) => one.market === market))) {
    const key = [names[bid.market], calendar.format(new Date(bid.start)), bid.status].join("|");
    groups.set(key, [...(groups.get(key) ?? []), bid]);
  }
  const columns = [
    ["Market", "label"], ["Delivery", "label"], ["Result", "label"],
    ["Bids", "wide"], ["Offered", "wide"], ["Awarded", "wide"], ["Size", "narrow"],
  ];
  fillTable("bids", columns, [...groups].map(([key, group]) => {
    const [offered, awarded] = [amount(group, "size_mw"), amount(group, "awarded_mw")];
    // A phone has room for one figure: the award, or until there is one, the offer.
    return { cells: [...key.split("|"), group.length, offered, awarded, group[0].awarded_mw === null ? offered : awarded] };
  }));
  byId("no-bids").hidden = bids.length > 0;
}

function span(start, end) {
  const [from, to] = [when(start), when(end)];
  return `${from} to ${from.slice(0, -5) === to.slice(0, -5) ? to.slice(-5) : to}`;
}

function showPositions(positions) {
  const columns = [["Market", "label"], ["Delivery", "label"], ["Size", "label"], ["Id", "label"]];
  fillTable("positions", columns, positions.slice(0, MOST_POSITIONS).map(({ id, market, start, end, side, size_mw }) => ({
    cells: [MARKETS[market], span(start, end), `${side} ${mega(size_mw)}`, id],
  })));
  const more = positions.length - MOST_POSITIONS;
  byId("more-positions").textContent = `And ${more} more, which the charts include.`;
  byId("more-positions").hidden = more <= 0;
  byId("traders").hidden = !positions.length;
}
