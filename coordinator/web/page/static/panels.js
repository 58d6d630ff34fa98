// The lists of series, quotas and sites, and the table of costs.

import { byId, setBar, setNote, setRows, setText } from "./dom.js";
import { cell, duration, plural, short, whole } from "./format.js";
import { pairsOf, queryOf } from "./series.js";

function setName(row, name) {
  const element = row.querySelector(".name");
  setText(element, name);
  element.title = name;
}

export function showCounters({ counters, chosen }) {
  const { total, matching, listed } = counters;
  setText(byId("counter-count"), matching === total ? whole(total) : `${whole(matching)} of ${whole(total)}`);
  setRows(byId("counter-list"), "counter-row", listed, (row, series) => {
    const link = row.querySelector("a");
    link.href = `#${queryOf(series)}`;
    link.setAttribute("aria-current", Boolean(chosen) && queryOf(series) === queryOf(chosen));
    setName(row, series.name);
    row.querySelector(".amount").dataset.window = series.window ? ` / ${series.window}` : "";
    const labels = row.querySelector(".labels");
    setNote(labels, series.is_sum ? "sum of all its series" : pairsOf(series).join("  "));
    labels.title = labels.textContent;
    setText(row.querySelector(".amount"), short(series.estimate));
  });
  const more = matching - listed.filter((series) => !series.is_sum).length;
  const none = total && !matching ? "No name or label contains that." : "";
  setNote(byId("more-counters"), more ? `${whole(more)} more: search to find them.` : none);
}

export function showQuotas({ quotas }) {
  byId("quotas").hidden = !quotas.listed.length;
  setText(byId("quota-scope"), quotas.has_more ? `the ${quotas.listed.length} most used` : "the most used first");
  setRows(byId("quota-list"), "quota-row", quotas.listed, (row, quota) => {
    const { used, limit, refused, unguaranteed } = quota;
    row.className = BigInt(used) >= BigInt(limit) ? "spent" : "";
    setName(row, [quota.name, ...pairsOf(quota)].join("  "));
    setText(row.querySelector(".amount"), `${cell(used)} of ${cell(limit)}`);
    row.querySelector(".amount").dataset.window = quota.window ? ` / ${quota.window}` : "";
    setBar(row, Number(used), Math.max(used, limit));
    const notes = [[refused, "refused"], [unguaranteed, "not guaranteed"]].filter(([count]) => count !== "0");
    setNote(row.querySelector(".refusals"), notes.map(([count, what]) => `${cell(count)} ${what}`).join(", "));
  });
}

export function showSites({ sites }) {
  const states = ["connected", "stale", "lost"].filter((state) => sites[state] || state === "connected");
  setText(byId("site-count"), states.map((state) => `${whole(sites[state])} ${state}`).join(", "));
  const isStale = (site) => site.stale_seconds !== null;
  const listed = [...sites.listed].sort(
    (a, b) => isStale(b) - isStale(a) || a.name.localeCompare(b.name, "en", { numeric: true }),
  );
  const largest = Math.max(...listed.map((site) => site.estimate));
  setRows(byId("site-list"), "site-row", listed, (row, site) => {
    const amount = site.estimate === null ? "" : short(site.estimate);
    row.className = isStale(site) ? "stale" : "connected";
    row.querySelector(".dot").setAttribute("aria-label", row.className);
    setName(row, site.name);
    setBar(row, site.estimate, largest);
    setText(row.querySelector(".amount"), isStale(site) ? `stale for ${duration(site.stale_seconds)}` : amount);
  });
  const more = sites.connected + sites.stale - listed.length;
  setNote(byId("more-sites"), more ? `and ${whole(more)} more` : "");
}

export function showCost({ cost, protocol }) {
  const rows = cost.types.map((type) => ({
    ...type,
    label: `${type.direction === "up" ? "↑" : "↓"}\u00a0${type.name}`,
  }));
  const own = rows.filter((row) => row.of_protocol);
  const others = rows.filter((row) => !row.of_protocol);
  const total = { label: `${protocol}, in all`, ...sum(own) };
  const plain = { label: "One message per event", ...cost.every_event };

  const fill = (row, { label, messages, bits }) => {
    setText(row.querySelector("th"), label);
    setBar(row, messages, Math.max(total.messages, plain.messages));
    setText(row.querySelector(".messages"), cell(messages));
    setText(row.querySelector(".bits"), cell(bits));
  };
  setRows(byId("types"), "cost-row", own, fill);
  setRows(byId("comparison"), "cost-row", [total, plain], fill);
  setRows(byId("others"), "cost-row", others, fill);
  setText(byId("others-title"), `Besides: ${plural(sum(others).messages, "message")} of set-up, reads and lab calls`);
  setNote(byId("saving"), ...saving(total.messages, plain.messages));
}

function sum(rows) {
  const of = (column) => rows.reduce((total, row) => total + row[column], 0);
  return { messages: of("messages"), bits: of("bits") };
}

function saving(messages, events) {
  if (!messages || !events) return [""];
  if (events > 1.05 * messages) return [`${short(events / messages)}× fewer messages`, "good"];
  return ["No saving yet"];
}
