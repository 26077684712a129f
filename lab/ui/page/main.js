// Talking to the server, and the controls.

import { find, html, say } from "./dom.js";
import { Network, caption, isBusy } from "./network.js";
import { showCharts, showHeader, showMessages, showSteps, showTables } from "./panels.js";

/** @import { Ask, Link, Move, View } from "./view" */

/** Between two views of a real lab, of a busy one, and of a simulated one that plays. */
const LIVE_MS = 200;
const BUSY_MS = 1000;
const PLAYING_MS = 25;

const menu = find("menu", HTMLDialogElement);
const slider = find("time", HTMLInputElement);
/** @param {string} id */
const input = (id) => find(id, HTMLInputElement);

/** @type {View} */
let view;
/** @type {Network | undefined} */
let network;
let isPlaying = false;
/** Requests go one at a time, so that their answers come in order. */
let queue = Promise.resolve();

/** @param {string} text */
function complain(text) {
  say("error", text);
  find("error", HTMLElement).hidden = !text;
}

/**
 * @param {Ask | { ask: "save" }} request
 * @returns {Promise<(View & { scenario?: string }) | undefined>} nothing after an error
 */
async function post(request) {
  const body = JSON.stringify({ ...request, chatter: input("chatter").checked });
  const gone = { error: "paxlab ui has ended." };
  const answer = await fetch("ask", { method: "POST", body }).then((it) => it.json()).catch(() => gone);
  if (!answer.error) return answer;
  complain(answer.error);
  setPlaying(false);
}

/** @param {View} next */
function show(next) {
  view = next;
  network ??= new Network(view, { node: nodeMenu, link: linkMenu, drop });
  network.show(view);
  showHeader(view);
  showTables(view.tables);
  showCharts(view.samples);
  showSteps(view, (steps) => move({ steps }));
  if (!view.clock) return;
  const now = view.clock.now_ms;
  showMessages(view.messages, view.clock.last, drop);
  say("now", `${now.toFixed(3)} ms`);
  slider.max = String(Math.max(now, Number(slider.max)));
  slider.valueAsNumber = now;
}

/**
 * @param {Ask} request
 * @returns {Promise<boolean>} whether it was answered
 */
function ask(request) {
  const answered = queue.then(() => post(request)).then((next) => (next && show(next), Boolean(next)));
  queue = answered.then(() => undefined);
  return answered;
}

/** @param {string[]} words of a paxlab command */
async function command(...words) {
  complain("");
  // What lay ahead is gone now.
  if (await ask({ ask: "command", words })) slider.max = slider.value;
}

/** @param {number} number */
function drop(number) {
  command("drop", String(number));
}

/** @param {Move} to */
function move(to) {
  complain("");
  setPlaying(false);
  const main = find("main", Element);
  main.ariaBusy = "true";
  ask({ ask: "move", to }).then(() => (main.ariaBusy = "false"));
}

/** @param {boolean} wanted */
function setPlaying(wanted) {
  isPlaying = wanted;
  say("play", wanted ? "Pause" : "Play");
}

function togglePlaying() {
  setPlaying(!isPlaying);
  // While it plays, the tables and the verdict may lag.
  if (!isPlaying) ask({ ask: "view" });
}

/**
 * @param {Element} at
 * @param {string} title
 * @param {string} text
 * @param {Record<string, string[]>} actions commands, by their labels
 * @param {Link} [link] one to impair
 */
function openMenu(at, title, text, actions, link) {
  say("menu-title", title);
  say("menu-text", text);
  const buttons = Object.entries(actions).map(([label, words]) => {
    const button = html("button", {}, label);
    button.addEventListener("click", () => (menu.close(), command(...words)));
    return button;
  });
  find("actions", Element).replaceChildren(...buttons);
  const form = find("impair", HTMLFormElement);
  form.hidden = !link;
  form.onsubmit = (event) => {
    event.preventDefault();
    menu.close();
    command("link", ...(link?.ends ?? []), "--loss", `${input("loss").value}%`, "--delay", `${input("delay").value}ms`);
  };
  menu.showModal();
  const { left, width, top, height } = at.getBoundingClientRect();
  menu.style.left = `${Math.max(8, Math.min(left + width / 2 - 30, innerWidth - menu.offsetWidth - 8))}px`;
  menu.style.top = `${Math.max(8, Math.min(top + height / 2 + 26, innerHeight - menu.offsetHeight - 8))}px`;
}

/**
 * @param {string} name
 * @param {Element} at
 */
function nodeMenu(name, at) {
  const node = view.nodes.find((it) => it.name === name);
  if (!node) return;
  const isAlive = node.state === "running" || node.state === "paused";
  const hasRegisters = node.forwards || node.roles.some((role) => role === "acceptor" || role === "coordinator");
  const actions = {
    ...(isAlive && { Kill: ["kill", name] }),
    ...(node.state === "running" && { Pause: ["pause", name] }),
    ...(node.state === "paused" && { Resume: ["resume", name] }),
    Restart: ["restart", name],
    Wipe: ["restart", name, "--wipe"],
    ...(hasRegisters && { Registers: ["registers", name] }),
  };
  const facts = new Set([...node.roles, ...caption(node, view).split(", "), node.note]);
  openMenu(at, name, [...facts].filter(Boolean).join(", "), node.runs ? actions : {});
}

/**
 * @param {Link} planned
 * @param {Element} at
 */
function linkMenu(planned, at) {
  const link = view.links.find((it) => String(it.ends) === String(planned.ends)) ?? planned;
  const actions = {
    [link.cut ? "Restore" : "Cut"]: ["link", ...link.ends, link.cut ? "up" : "down"],
    ...(link.faults.length > 0 && !link.cut && { Clear: ["link", ...link.ends, "--loss", "0%"] }),
    "Heal all": ["heal", "--keep-declared"],
  };
  openMenu(at, link.ends.join(" – "), link.faults.join("; "), actions, link);
}

function submit() {
  const { value } = input("value");
  const [key, ...rest] = value.split("=");
  if (view.app !== "kv") command("submit", "--", value);
  else if (rest.length === 0) command("kv", "get", "--", key);
  else command("kv", "put", "--", key, rest.join("="));
  input("value").value = "";
}

function load() {
  const rate = input("rate").value;
  command("load", "--duration", `${input("seconds").value}s`, ...(rate ? ["--rate", rate] : []));
}

async function save() {
  await queue;
  const scenario = (await post({ ask: "save" }))?.scenario;
  if (!scenario) return;
  const href = URL.createObjectURL(new Blob([scenario], { type: "application/yaml" }));
  html("a", { href, download: `${view.name}-played.yaml` }).click();
}

/** @type {Record<string, { key: string, act: () => void }>} by the button's id */
const TRANSPORT = {
  start: { key: "Home", act: () => move({ steps: 0 }) },
  back: { key: "ArrowLeft", act: () => move("back") },
  play: { key: "p", act: togglePlaying },
  forward: { key: "ArrowRight", act: () => move("forward") },
  next: { key: "n", act: () => queue.then(() => move({ steps: (view.clock?.done ?? 0) + 1 })) },
  end: { key: "End", act: () => move("end") },
};

function wireSimulation() {
  for (const [id, { act }] of Object.entries(TRANSPORT)) find(id, Element).addEventListener("click", act);
  document.addEventListener("keydown", (event) => {
    const isTyping = event.target instanceof HTMLInputElement || event.target instanceof HTMLSelectElement;
    const wanted = Object.values(TRANSPORT).find(({ key }) => key === event.key);
    if (!wanted || isTyping || menu.open || event.ctrlKey || event.altKey || event.metaKey) return;
    event.preventDefault();
    wanted.act();
  });
  slider.addEventListener("pointerdown", () => setPlaying(false));
  slider.addEventListener("change", () => move({ time_ms: slider.valueAsNumber }));
  find("save", Element).addEventListener("click", save);
  input("chatter").addEventListener("change", () => ask({ ask: "view" }));
  slider.min = slider.value;
  input("rate").value = "200";
  input("seconds").value = "2";
  // A scenario waits to be stepped through.
  setPlaying(view.steps.length === 0);
}

async function main() {
  slider.max = "0";
  if (!(await ask({ ask: "view" }))) return;
  document.body.className = view.clock ? "is-simulated" : "is-live";
  if (view.app === "kv") input("value").placeholder = "key=value, or key";
  for (const [id, act] of Object.entries({ submit, load })) {
    find(id, Element).addEventListener("submit", (event) => (event.preventDefault(), act()));
  }
  menu.addEventListener("click", (event) => event.target === menu && menu.close());
  if (view.clock) wireSimulation();
  for (let then = performance.now(); ; ) {
    await new Promise((resolve) => setTimeout(resolve, view.clock ? PLAYING_MS : isBusy(view) ? BUSY_MS : LIVE_MS));
    const elapsed_ms = performance.now() - then;
    then += elapsed_ms;
    if (document.hidden) continue;
    if (!view.clock && !(await ask({ ask: "view" }))) return;
    // Time stands still for a menu, or the message that it is meant for would be gone.
    if (isPlaying && !menu.open) {
      await ask({ ask: "move", to: { play: { elapsed_ms, hop_ms: Number(find("speed", HTMLSelectElement).value) } } });
    }
  }
}

main();
