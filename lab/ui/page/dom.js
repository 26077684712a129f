// Elements. Names and values only ever become text nodes and attributes, never markup.

/**
 * @template {Element} T
 * @param {string} id
 * @param {new () => T} type
 * @returns {T}
 */
export function find(id, type) {
  const found = document.getElementById(id);
  if (!(found instanceof type)) throw new Error(`the page has no ${id}`);
  return found;
}

/**
 * @template {Element} T
 * @param {T} element
 * @param {Record<string, string | number>} attributes
 * @returns {T}
 */
export function set(element, attributes) {
  for (const [name, value] of Object.entries(attributes)) {
    if (element.getAttribute(name) !== String(value)) element.setAttribute(name, String(value));
  }
  return element;
}

/**
 * @template {keyof HTMLElementTagNameMap} K
 * @param {K} tag
 * @param {Record<string, string | number>} attributes
 * @param {(Node | string)[]} children
 */
export function html(tag, attributes = {}, ...children) {
  const element = set(document.createElement(tag), attributes);
  element.append(...children);
  return element;
}

/**
 * @template {keyof SVGElementTagNameMap} K
 * @param {K} tag
 * @param {Record<string, string | number>} attributes
 * @param {(Node | string)[]} children
 */
export function svg(tag, attributes = {}, ...children) {
  const element = set(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes);
  element.append(...children);
  return element;
}

/**
 * Leaves text that has not changed alone, so that it can be selected.
 * @param {Element | string} where an element, or its id
 * @param {string} text
 */
export function say(where, text) {
  const element = typeof where === "string" ? find(where, Element) : where;
  if (element.textContent !== text) element.textContent = text;
}

/** @type {WeakMap<Element, string>} */
const drawnFrom = new WeakMap();

/**
 * Gives `parent` a child for each item. One whose item is unchanged stays, and keeps the focus.
 * @template T
 * @param {Element} parent
 * @param {T[]} items
 * @param {(item: T) => Element} draw
 * @returns {Element[]} the children
 */
export function list(parent, items, draw) {
  const keys = items.map((item) => JSON.stringify(item));
  const old = new Map([...parent.children].map((child) => [drawnFrom.get(child), child]));
  const children = items.map((item, at) => {
    const child = old.get(keys[at]) ?? draw(item);
    old.delete(keys[at]);
    drawnFrom.set(child, keys[at]);
    return child;
  });
  [...parent.children].filter((child) => !children.includes(child)).forEach((child) => child.remove());
  children.forEach((child, at) => {
    if (parent.children[at] !== child) parent.insertBefore(child, parent.children[at] ?? null);
  });
  return children;
}

/** @type {Record<string, string>} */
const TONES = {
  request: "client", reply: "client", tentative: "client", "2A": "accept", "2B": "vote", sync: "vote",
  heartbeat: "quiet", ack: "quiet", report: "quiet", hello: "quiet", ping: "quiet", pong: "quiet",
  level: "quiet",
};

/** @param {string} type of a message, which has a colour */
export const tone = (type) => TONES[type] ?? "election";
