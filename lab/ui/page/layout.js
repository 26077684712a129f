// Where nodes go, and how links bend around them.

/** @import { LabNode, Link, Point } from "./view" */

export const NODE_HEIGHT = 40;
const MOST_IN_A_LINE = 14;
/** How near a link may come to a node that is not one of its ends. */
const CLEARANCE = 4;

/** @param {LabNode} node */
const stem = (node) => node.name.replace(/[-_.]?\d.*$/, "");

/**
 * @template T
 * @param {T[]} items
 * @param {(item: T) => string | number} key
 */
function groups(items, key) {
  return [...new Set(items.map(key))].map((wanted) => items.filter((item) => key(item) === wanted));
}

/**
 * A fabric's tiers, which its switches' names give: core, agg, edge. Its hosts come last.
 * @param {LabNode[]} nodes
 * @param {Link[]} links
 */
function tiers(nodes, links) {
  const named = groups(nodes.filter((node) => node.forwards), stem);
  const lines = [named.filter((tier) => tier.length === 1).flat(), ...named.filter((tier) => tier.length > 1)];
  const order = lines.flat().map((node) => node.name);
  /** @param {LabNode} host */
  const above = (host) => {
    const peers = links.filter((link) => link.ends.includes(host.name)).flatMap((link) => link.ends);
    return Math.max(...peers.map((peer) => order.indexOf(peer)));
  };
  const hosts = nodes.filter((node) => !node.forwards).sort((a, b) => above(a) - above(b));
  return [...lines, hosts].filter((line) => line.length > 0);
}

/**
 * In columns by role, or for a fabric in rows by tier.
 * @param {LabNode[]} nodes
 * @param {Link[]} links
 */
export function layOut(nodes, links) {
  const isFabric = nodes.filter((node) => node.forwards && !node.roles.includes(stem(node))).length > 2;
  const sorted = [...nodes].sort((a, b) => a.rank - b.rank);
  const lines = (isFabric ? tiers(nodes, links) : groups(sorted, (node) => node.rank)).flatMap((line) =>
    groups(line, (node) => Math.floor(line.indexOf(node) / MOST_IN_A_LINE)),
  );
  const texts = nodes.flatMap((node) => [node.name.length * 8.4, node.roles.join(", ").length * 5.8]);
  const nodeWidth = Math.max(68, ...texts) + 24;
  const longest = Math.max(...lines.map((line) => line.length));
  const width = Math.max(860, isFabric ? longest * (nodeWidth + 20) : lines.length * (nodeWidth + 70));
  const height = Math.max(360, isFabric ? lines.length * 108 : longest * (NODE_HEIGHT + 26));
  /** @type {Map<string, Point>} */
  const places = new Map();
  lines.forEach((line, across) =>
    line.forEach((node, along) => {
      const [a, b] = [(along + 0.5) / line.length, (across + 0.5) / lines.length];
      places.set(node.name, isFabric ? { x: a * width, y: b * height } : { x: b * width, y: a * height });
    }),
  );
  return { width, height, nodeWidth, places, isFabric };
}

/**
 * The points of a link between the sides of two nodes that face each other: straight, or else on
 * the flattest arc that passes no third node.
 * @param {Point} from
 * @param {Point} to
 * @param {ReturnType<typeof layOut>} layout
 * @returns {Point[]}
 */
export function route(from, to, { width, height, nodeWidth, places, isFabric }) {
  const dx = isFabric ? 0 : (Math.sign(to.x - from.x) * nodeWidth) / 2;
  const dy = isFabric ? (Math.sign(to.y - from.y) * NODE_HEIGHT) / 2 : 0;
  const [a, b] = [{ x: from.x + dx, y: from.y + dy }, { x: to.x - dx, y: to.y - dy }];
  const length = Math.hypot(b.x - a.x, b.y - a.y);
  const others = [...places.values()].filter((place) => place !== from && place !== to);
  /** @type {(point: Point, node: Point, margin: number) => boolean} */
  const touches = (point, node, margin) =>
    Math.abs(point.x - node.x) < nodeWidth / 2 + margin && Math.abs(point.y - node.y) < NODE_HEIGHT / 2 + margin;
  /** @param {number} bend */
  const arc = (bend) =>
    Array.from({ length: 101 }, (_, at) => {
      const [t, aside] = [at / 100, (bend * 4 * at * (100 - at)) / 1e4 / length];
      return { x: a.x + (b.x - a.x) * t - (b.y - a.y) * aside, y: a.y + (b.y - a.y) * t + (b.x - a.x) * aside };
    });
  /** @param {Point} point */
  const isClear = (point) =>
    point.x > 0 && point.y > 0 && point.x < width && point.y < height &&
    !others.some((node) => touches(point, node, CLEARANCE));
  const bends = others.length > 60 ? [] : [0, 12, 24, 36, 50, 70, 95, 125].flatMap((bend) => [bend, -bend]);
  const points = arc(bends.find((bend) => arc(bend).every(isClear)) ?? 0);
  return points.filter((point) => !touches(point, from, -0.5) && !touches(point, to, -0.5));
}
