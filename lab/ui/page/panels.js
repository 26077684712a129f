// The parts of the page around the network.

import { find, html, list, say, set, tone } from "./dom.js";

/** @import { Cell, Message, Sample, Tables, View } from "./view" */

const LISTED_MESSAGES = 12;
const CHART = { width: 160, height: 50, fewest: 50 };
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

/** @param {number} us */
const time = (us) => (us < 1000 ? `${us.toFixed(0)} µs` : `${(us / 1000).toFixed(1)} ms`);

/** @param {Message} message */
const words = ({ from, to, detail, lost }) => `${from} → ${to} ${detail}${lost ? ` (${lost})` : ""}`;

/** @param {View} view */
export function showHeader({ name, clock, leader, term, verdict }) {
  document.title = `${name} · paxlab`;
  say("name", name);
  say("mode", clock ? "simulated" : "live");
  say("leader", leader ? `${leader} leads term ${term}` : "no leader");
  const ok = verdict?.ok ?? null;
  set(find("verdict", Element), { class: ok === null ? "" : ok ? "good" : "bad" });
  say("verdict-word", ok === null ? "Not checked" : ok ? "The check holds" : "Violation");
  const age = verdict?.age_s ?? 0;
  say("verdict-text", (verdict?.text ?? "") + (age > 2 ? ` (${age} s ago)` : ""));
}

/**
 * @param {Cell | null} cell
 * @param {string | undefined} usual the first value of its row
 */
function tableCell(cell, usual) {
  const value = cell?.text === undefined ? [] : [html("code", { title: cell.title ?? "" }, cell.text)];
  const rounds = cell?.rounds ? [html("small", {}, cell.rounds)] : [];
  return html("td", { class: cell?.title && cell.title !== usual ? "differs" : "" }, ...value, ...rounds);
}

/** @param {Tables} tables */
export function showTables({ instances, columns, stamps }) {
  say("stamps", stamps.join("; "));
  const heads = [["instance", ""], ...columns.map(({ node, note }) => [node, note])];
  list(find("columns", Element), heads, ([name, note]) => html("th", { scope: "col" }, name, html("small", {}, note)));
  const rows = instances.map((instance, at) => ({ instance, cells: columns.map((column) => column.cells[at]) }));
  list(find("rows", Element), rows.reverse(), ({ instance, cells }) => {
    const usual = cells.find((cell) => cell?.title)?.title;
    const head = html("th", { scope: "row" }, instance.toLocaleString("en"));
    return html("tr", {}, head, ...cells.map((cell) => tableCell(cell, usual)));
  });
}

/**
 * @param {string} id
 * @param {number[]} values
 */
function chart(id, values) {
  const [most, width] = [Math.max(...values, 1), CHART.width / Math.max(values.length, CHART.fewest)];
  const left = CHART.width - values.length * width;
  const steps = values.map((value, at) => `V${CHART.height * (1 - (0.95 * value) / most)}H${left + (at + 1) * width}`);
  set(find(id, Element), { d: `M0 ${CHART.height}H${left}${steps.join("")}V${CHART.height}` });
}

/** @param {Sample[]} samples */
export function showCharts(samples) {
  const [rates, latencies] = [samples.map((it) => it.per_second), samples.map((it) => it.latency_us ?? 0)];
  chart("rate-line", rates);
  chart("latency-line", latencies);
  say("rate-now", `${compact.format(rates.at(-1) ?? 0)}, at most ${compact.format(Math.max(0, ...rates))}`);
  const latest = latencies.findLast((latency) => latency > 0);
  say("latency-now", latest ? `${time(latest)}, at most ${time(Math.max(...latencies))}` : "");
}

/**
 * @param {View} view
 * @param {(steps: number) => void} goTo
 */
export function showSteps({ steps, clock }, goTo) {
  const parent = find("steps", HTMLElement);
  const items = list(parent, steps.map(({ line }, at) => ({ line, at })), ({ line, at }) => {
    const label = html(clock ? "button" : "span", {}, line);
    if (clock) set(label, { title: "Go to just after this step" }).addEventListener("click", () => goTo(at + 1));
    return html("li", {}, label, html("pre", { class: line.startsWith("registers") ? "table" : "" }));
  });
  const before = parent.textContent;
  steps.forEach(({ state, output }, at) => say(set(items[at], { class: state }).children[1], output));
  const newest = items[steps.findLastIndex((step) => step.state !== "ahead")];
  if (parent.textContent !== before && newest instanceof HTMLElement) {
    parent.scrollTop = newest.offsetTop + newest.offsetHeight - parent.clientHeight + 24;
  }
}

/**
 * @param {Message[]} messages
 * @param {Message | null} last
 * @param {(number: number) => void} drop
 */
export function showMessages(messages, last, drop) {
  /** @param {Message} message */
  const line = (message) => html("span", {}, html("b", { class: tone(message.type) }, message.type), ` ${words(message)}`);
  list(find("last", Element), last ? [last] : [], (message) => html("span", {}, "Last arrived: ", line(message)));
  const listed = messages.filter((message) => !message.lost).slice(0, LISTED_MESSAGES);
  list(find("under-way", Element), listed, (message) => {
    const button = html("button", { "aria-label": `Drop ${message.type} ${words(message)}` }, "Drop");
    button.addEventListener("click", () => drop(message.number));
    return html("li", { title: `message ${message.number}: ${words(message)}` }, button, line(message));
  });
}
