// The picture of the network, and the messages that move on it.

import { find, list, say, set, svg, tone } from "./dom.js";
import { NODE_HEIGHT, layOut, route } from "./layout.js";

/** @import { LabNode, Link, Message, Point, View } from "./view" */

/**
 * A real message is too quick to see, so it is shown afterwards, this slowly. Beside a busy lab
 * it moves only with each view, which leaves the machine to the lab.
 */
const CALM = { hop_ms: 380, frame_ms: 25, most: 150 };
const BUSY = { hop_ms: 4000, frame_ms: 0, most: 48 };

/**
 * @typedef {object} Handlers
 * @property {(name: string, at: Element) => void} node
 * @property {(link: Link, at: Element) => void} link
 * @property {(number: number) => void} drop
 */

/**
 * @param {SVGElement} element
 * @param {() => void} act
 */
function asButton(element, act) {
  element.addEventListener("click", act);
  element.addEventListener("keydown", (event) => {
    if (event.key !== "Enter" && event.key !== " ") return;
    event.preventDefault();
    act();
  });
  return set(element, { tabindex: 0, role: "button" });
}

/**
 * @param {LabNode} node
 * @param {View} view
 */
export function caption(node, view) {
  if (node.state !== "running") return node.state;
  if (node.name === view.leader) return "leader";
  if (node.voting === false) return "not voting";
  const roles = node.roles.filter((role) => !node.name.startsWith(role) && role !== "switch");
  return [...(node.standby ? ["standby"] : []), ...roles].join(", ");
}

/** @param {View} view */
export const isBusy = (view) => (view.samples.at(-1)?.per_second ?? 0) > 25_000;

/** @param {Message} message */
function dot({ type, detail, lost }) {
  const shape = lost ? svg("path", { d: "M-5-5l10 10m0-10l-10 10" }) : svg("circle", { r: 6 });
  return svg("g", { class: `message ${tone(type)}` }, svg("title", {}, `${type} ${detail}`), shape);
}

export class Network {
  /** @type {Map<string, Point[]>} by the two ends, in each order */
  #routes = new Map();
  /** @type {{ element: SVGElement, message: Message, start: number, hop_ms: number }[]} */
  #moving = [];
  #timer = 0;
  #messages = find("messages", SVGGElement);
  #nodes;
  #links;
  #handlers;

  /**
   * @param {View} view
   * @param {Handlers} handlers
   */
  constructor(view, handlers) {
    const layout = layOut(view.nodes, view.links);
    /** @param {string} name */
    const place = (name) => layout.places.get(name) ?? { x: 0, y: 0 };
    this.#handlers = handlers;
    this.#nodes = view.nodes.map(({ name }) => {
      const [{ x, y }, width] = [place(name), layout.nodeWidth];
      const box = svg("rect", { x: -width / 2, y: -NODE_HEIGHT / 2, width, height: NODE_HEIGHT, rx: 9 });
      const [label, below] = [svg("text", {}, name), svg("text", { class: "caption", y: 10 })];
      const group = svg("g", { transform: `translate(${x} ${y})`, "data-node": name }, box, label, below);
      return { group: asButton(group, () => handlers.node(name, group)), label, below };
    });
    this.#links = view.links.map((link) => {
      const [a, b] = link.ends;
      const points = route(place(a), place(b), layout);
      this.#routes.set(`${a} ${b}`, points).set(`${b} ${a}`, [...points].reverse());
      const d = `M${points.map(({ x, y }) => `${x.toFixed(1)} ${y.toFixed(1)}`).join("L")}`;
      const [title, reach] = [svg("title"), svg("path", { d, class: "reach" })];
      const group = svg("g", { "data-link": `${a} ${b}` }, title, reach, svg("path", { d }));
      return { group: asButton(group, () => handlers.link(link, group)), title };
    });
    set(find("network", SVGSVGElement), { viewBox: `0 0 ${layout.width} ${layout.height}` });
    find("nodes", SVGGElement).append(...this.#nodes.map((it) => it.group));
    find("links", SVGGElement).append(...this.#links.map((it) => it.group));
  }

  /** @param {View} view */
  show(view) {
    view.nodes.forEach((node, at) => {
      const [{ group, label, below }, text] = [this.#nodes[at], caption(node, view)];
      const marks = [node.forwards ? "switch" : "", node.state, text === "leader" ? "leader" : ""];
      set(group, { class: `node ${marks.join(" ")}`, "aria-label": `${node.name} ${text}` });
      set(label, { y: text ? -6 : 0 });
      say(below, text);
    });
    view.links.forEach(({ ends, cut, faults }, at) => {
      const text = [ends.join(" to "), ...faults].join("; ");
      const state = cut ? "cut" : faults.length > 0 ? "impaired" : "";
      set(this.#links[at].group, { class: `link ${state}`, "aria-label": `link ${text}` });
      say(this.#links[at].title, text);
    });
    if (view.clock) this.#place(view.messages, view.clock.now_ms);
    else this.#replay(view.messages, isBusy(view) ? BUSY : CALM);
  }

  /**
   * @param {Message} message
   * @param {number} share of its way
   */
  #point({ from, to }, share) {
    const points = this.#routes.get(`${from} ${to}`) ?? [];
    const exact = share * (points.length - 1);
    const [p, q, rest] = [points[Math.floor(exact)], points[Math.ceil(exact)], exact % 1];
    return { transform: `translate(${p.x + (q.x - p.x) * rest}px, ${p.y + (q.y - p.y) * rest}px)` };
  }

  /**
   * @param {Message[]} messages
   * @param {number} now
   */
  #place(messages, now) {
    const dots = list(this.#messages, messages, (message) => {
      const element = dot(message);
      if (!message.lost) element.addEventListener("pointerdown", () => this.#handlers.drop(message.number));
      return set(element, { "data-message": message.number });
    });
    messages.forEach((message, at) => {
      const share = (now - message.sent_ms) / (message.at_ms - message.sent_ms);
      const element = dots[at];
      // Clear of the nodes, so that it can be pointed at.
      if (element instanceof SVGElement) Object.assign(element.style, this.#point(message, 0.1 + 0.8 * share));
    });
  }

  /**
   * @param {Message[]} messages in the order of their arrival
   * @param {typeof CALM} pace
   */
  #replay(messages, pace) {
    if (matchMedia("(prefers-reduced-motion: reduce)").matches) return;
    const { hop_ms, most } = pace;
    /** @type {Map<string, number>} how many hops led up to each node's last arrival */
    const depths = new Map();
    for (const message of messages.slice(0, Math.max(0, most - this.#moving.length))) {
      // A sample has no order worth showing.
      const depth = pace === BUSY ? -Math.random() / 2 : (depths.get(message.from) ?? 0);
      depths.set(message.to, (depth + 1) % 8);
      this.#moving.push({ element: dot(message), message, start: performance.now() + depth * hop_ms, hop_ms });
    }
    this.#move(pace.frame_ms);
  }

  /** @param {number} frame_ms until it moves them again; 0 for not by itself */
  #move(frame_ms) {
    clearTimeout(this.#timer);
    const now = performance.now();
    this.#moving = this.#moving.filter(({ element, message, start, hop_ms }) => {
      const share = (now - start) / hop_ms;
      if (share > 1) element.remove();
      if (share < 0 || share > 1) return share < 0;
      Object.assign(element.style, this.#point(message, share));
      if (!element.isConnected) this.#messages.append(element);
      return true;
    });
    if (this.#moving.length > 0 && frame_ms > 0) this.#timer = setTimeout(() => this.#move(frame_ms), frame_ms);
  }
}
