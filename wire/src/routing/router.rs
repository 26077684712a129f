//! One node's part in routing: hellos, flooding, and its own routes.
//!
//! Only the receiving end can tell that a link has failed, so it owns that direction's state. Hosts
//! flood too. Nodes that reach one another thus know of every fault between them, also where the
//! two directions take different paths.

use std::cell::LazyCell;
use std::collections::BTreeMap;
use std::time::Duration;

use super::graph::{Graph, LinkState, Network};
use super::neighbour::Neighbour;
use crate::config::{Config, Way};
use crate::control::{Envelope, Message};
use crate::frame::{Datagram, Part, Target};
use crate::ids::{NodeId, Port};
use crate::machine::{Machine, Outbox, Status};
use crate::time::Time;

/// The most bytes that a frame's headers take, and a link state.
const FRAME_BYTES: usize = 64;
const STATE_BYTES: usize = 16;
/// A lab's nodes start one after another, so at first a neighbour gets this many hellos' time.
const FIRST_START_HELLOS: u32 = 20;

/// Where frames for one node go.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Route {
    /// The port to send on.
    pub port: Port,
    /// Whether that is not the planned port. A loop takes such a hop, so these spend the TTL.
    pub detour: bool,
    /// Whether any of the path is not as planned, so that our multicast may miss the node.
    pub off_tree: bool,
}

/// A node's routes, and all that keeps them current.
#[derive(Debug)]
pub struct Router {
    me: NodeId,
    forwards: bool,
    interval: Duration,
    /// The least time between two floods. A large lab, whose hellos are spaced out, has one: there
    /// a node that stalls changes hundreds of states, and a flood for each would stall the rest.
    hold_down: Duration,
    states_in_a_frame: usize,
    graph: Graph,
    /// Those that send hellos.
    neighbours: Vec<Neighbour>,
    /// The node at each port.
    peers: Vec<NodeId>,
    planned: BTreeMap<NodeId, Port>,
    /// The routes that differ from the plan.
    changed: BTreeMap<NodeId, Route>,
    /// The neighbours that can turn a frame back to this node, the best first.
    hairpins: Vec<Way>,
    digest: u64,
    /// States to flood, each with the port that it came from.
    news: Vec<(LinkState, Port)>,
    may_flood_at: Time,
    hello_sent: Option<Time>,
    /// Counts hellos, so that each brings other states. Nodes start it at different numbers.
    turn: usize,
    rerouted: bool,
}

/// Sums of these are equal where two nodes hold the same states. This is SplitMix64's finalizer.
fn hash(state: &LinkState, version: u64) -> u64 {
    let link = u64::from(state.from.0) << 48 | u64::from(state.to.0) << 32;
    let mixed = [(30, 0xbf58_476d_1ce4_e5b9_u64), (27, 0x94d0_49bb_1331_11eb)]
        .iter()
        .fold(link ^ version, |bits, (shift, factor)| (bits ^ bits >> shift).wrapping_mul(*factor));
    if version == 0 { 0 } else { mixed ^ mixed >> 31 }
}

impl Router {
    /// Starts on the planned routes.
    pub fn new(config: &Config, now: Time) -> Router {
        let Config { id, params, members, ports, .. } = config;
        let forward = config.tables.as_ref().map_or(&[][..], |tables| &tables.forward);
        let by_table = (1..).map(NodeId).zip(forward).filter_map(|(to, port)| Some((to, (*port)?)));
        let by_way = config.ways.iter().filter_map(|(to, ways)| Some((*to, ways.first()?.port)));
        let grace = if config.boot_count() == 1 { FIRST_START_HELLOS } else { 0 };
        let due = now + params.round_trip + params.hello * grace;
        let watched = (0..).map(Port).zip(ports).filter(|(_, port)| config.watches(port));
        let mut router = Router {
            me: *id,
            forwards: !forward.is_empty(),
            interval: params.hello,
            hold_down: params.hello.saturating_sub(params.heartbeat),
            states_in_a_frame: (params.mtu.saturating_sub(FRAME_BYTES) / STATE_BYTES).max(1),
            graph: Graph::new(members.network.as_ref().unwrap_or(&Network::default()), members),
            neighbours: watched.map(|(at, port)| Neighbour::new(at, port.peer, due)).collect(),
            peers: ports.iter().map(|port| port.peer).collect(),
            planned: by_way.chain(by_table).collect(),
            changed: BTreeMap::new(),
            hairpins: config.ways.get(id).cloned().unwrap_or_default(),
            digest: 0,
            news: Vec::new(),
            may_flood_at: now,
            hello_sent: None,
            turn: id.index(),
            rerouted: false,
        };
        // Where configs hold no network, as in the first release, each node floods its own links.
        if members.network.is_none() {
            let own: Vec<LinkState> =
                router.neighbours.iter().map(|it| router.state(it.node, 2)).collect();
            own.into_iter().for_each(|state| router.learn(state, Port::LOCAL));
        }
        router
    }

    /// The route to `to`, if the node has one.
    pub fn route(&self, to: NodeId) -> Option<Route> {
        let planned =
            || Some(Route { port: *self.planned.get(&to)?, detour: false, off_tree: false });
        self.changed.get(&to).copied().or_else(planned)
    }

    /// The highest id to which it has a route.
    pub fn last(&self) -> NodeId {
        self.planned.keys().next_back().copied().unwrap_or_default()
    }

    /// How to address `to`. Frames for this node itself go by way of a switch.
    pub(crate) fn way(&self, to: NodeId) -> Option<Way> {
        if to == self.me {
            return self.hairpins.first().copied();
        }
        Some(Way { port: self.route(to)?.port, via: to })
    }

    /// Whether any route has changed since the last call.
    pub fn take_rerouted(&mut self) -> bool {
        std::mem::take(&mut self.rerouted)
    }

    fn state(&self, from: NodeId, version: u64) -> LinkState {
        LinkState { from, to: self.me, version, forwards: self.forwards }
    }

    fn learn(&mut self, state: LinkState, source: Port) {
        if let Some(replaced) = self.graph.update(state) {
            let change = hash(&state, state.version).wrapping_sub(hash(&state, replaced));
            self.digest = self.digest.wrapping_add(change);
            self.news.push((state, source));
        }
    }

    fn send(&self, to: &Neighbour, message: &Message<'_>, out: &mut Outbox) {
        let (target, udp) = (Target::Node { to: to.node, via: to.node }, Part::Agent as u16);
        out.udp(&[to.port], self.me, target, (udp, udp), |bytes| {
            Envelope::write(bytes, 0, message)
        });
    }

    /// The frameful of states whose turn it is, if there are any.
    fn page(&self) -> Option<Message<'static>> {
        let count = self.graph.states().count();
        let start =
            self.turn.checked_rem(count.div_ceil(self.states_in_a_frame))? * self.states_in_a_frame;
        let mut states = Vec::with_capacity(count.min(self.states_in_a_frame));
        states.extend(self.graph.states().skip(start).take(self.states_in_a_frame));
        Some(Message::Links { states })
    }

    /// Says hello, and gives a page to those that may lack some states. Nothing is acknowledged,
    /// since a link may work in one direction only.
    fn greet(&self, neighbours: &[Neighbour], out: &mut Outbox) {
        let page = LazyCell::new(|| self.page());
        for to in neighbours {
            self.send(to, &Message::Hello { digest: self.digest }, out);
            if to.digest != self.digest || to.up != Some(true) {
                page.iter().for_each(|page| self.send(to, page, out));
            }
        }
    }

    /// Takes a hello or link states. Returns false for any other message.
    pub(crate) fn handle(
        &mut self,
        now: Time,
        port: Port,
        from: NodeId,
        message: &Message<'_>,
        out: &mut Outbox,
    ) -> bool {
        let sender = self.neighbours.iter().position(|it| it.port == port && it.node == from);
        match (message, sender) {
            (Message::Hello { digest }, Some(at)) => {
                let restarted = *digest == 0 && self.neighbours[at].digest != 0;
                if self.neighbours[at].hear(now, *digest) || restarted {
                    self.greet(&self.neighbours[at..=at], out);
                }
                self.announce(at);
            }
            (Message::Links { states }, Some(_)) => {
                states.iter().for_each(|state| self.learn(*state, port));
            }
            _ => return matches!(message, Message::Hello { .. } | Message::Links { .. }),
        }
        true
    }

    /// Makes the state of a neighbour's link say what we hear. That also overrules whatever this
    /// node said before a restart.
    fn announce(&mut self, at: usize) {
        let Neighbour { node, up, .. } = self.neighbours[at];
        let version = self.graph.version(node, self.me);
        if up == Some(version % 2 == 1) {
            self.learn(self.state(node, version.saturating_add(1)), Port::LOCAL);
        }
    }

    fn reroute(&mut self) {
        let (live, planned) = (self.graph.live(self.me), self.graph.planned(self.me));
        let change = |(to, port): (&NodeId, &Port)| {
            let next = live.next_hop(*to).filter(|_| live.path(*to).ne(planned.path(*to)))?;
            let live = Port(self.peers.iter().position(|peer| *peer == next)? as u16);
            Some((*to, Route { port: live, detour: live != *port, off_tree: true }))
        };
        let changed = self.planned.iter().filter_map(change).collect();
        self.rerouted |= self.changed != changed;
        self.changed = changed;
        let (graph, me) = (&self.graph, self.me);
        self.hairpins.sort_by_cached_key(|way| {
            let down = graph.version(me, way.via) % 2 == 1;
            let back = graph.live(way.via);
            let broken = back.path(me).any(|[from, to]| graph.version(from, to) % 2 == 1);
            (down || broken, way.port)
        });
    }

    /// Sends what is due, and returns the next deadline.
    pub fn poll(&mut self, now: Time, out: &mut Outbox) -> Time {
        if self.neighbours.is_empty() {
            return Time::NEVER;
        }
        // A little early if the node is awake anyway, and else a little late. So hellos fall in
        // with the heartbeats, and an idle lab wakes no more often for them.
        let due = self.hello_sent.is_none_or(|sent| now.since(sent) >= self.interval * 3 / 4);
        if due {
            (self.hello_sent, self.turn) = (Some(now), self.turn + 1);
            for at in 0..self.neighbours.len() {
                self.neighbours[at].tick(now, self.interval);
                self.announce(at);
            }
            self.greet(&self.neighbours, out);
        }
        if !self.news.is_empty() && now >= self.may_flood_at {
            self.may_flood_at = now + self.hold_down;
            self.flood(out);
            self.reroute();
        }
        let hello_at = self.hello_sent.unwrap_or(now) + self.interval * 9 / 8;
        if self.news.is_empty() { hello_at } else { hello_at.min(self.may_flood_at) }
    }

    fn flood(&mut self, out: &mut Outbox) {
        let mut news = std::mem::take(&mut self.news);
        // Hundreds of hosts would echo each flood to the other switches. Their hellos will do.
        if !self.forwards && !self.hold_down.is_zero() {
            news.retain(|(_, source)| *source == Port::LOCAL);
        }
        for neighbour in &self.neighbours {
            let fresh = news.iter().filter(|(_, source)| *source != neighbour.port);
            let fresh = Vec::from_iter(fresh.map(|(state, _)| *state));
            for states in fresh.chunks(self.states_in_a_frame) {
                self.send(neighbour, &Message::Links { states: states.into() }, out);
            }
        }
    }
}

/// Alone, a router speaks for a node that runs nothing, or someone's own program.
impl Machine for Router {
    fn handle_frame(&mut self, now: Time, port: Port, frame: &[u8], out: &mut Outbox) {
        let datagram =
            Datagram::parse(frame).filter(|datagram| datagram.port == Part::Agent as u16);
        if let Some(datagram) = datagram
            && let Some(from) = NodeId::from_ip(datagram.source)
            && let Some(envelope) = Envelope::parse(datagram.payload)
        {
            self.handle(now, port, from, &envelope.message, out);
        }
    }

    fn poll(&mut self, now: Time, out: &mut Outbox) -> Time {
        Router::poll(self, now, out)
    }

    fn status(&self) -> Status {
        Status::default()
    }
}
