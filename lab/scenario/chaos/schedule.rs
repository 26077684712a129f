//! Drawing a load and a schedule of faults. The seed picks the fault rates too.

use std::time::Duration;

use fastrand::Rng;
use paxlab_wire::internal::NodeId;

use super::trial::{is_connected, is_durable, slowness};
use crate::base::input::scalar::{Percent, Span};
use crate::base::message::{MessageType, types_of};
use crate::fault::{ALL, Fault, LEADER, LinkChange, LinkFaults, NodeFault, State, Wipe, cut_links};
use crate::ops::Op;
use crate::ops::load::{Demand, Length, Load};
use crate::ops::submit::Sending;
use crate::scenario::step::Step;
use crate::topology::{Datapath, Impairment, Node, Role, Topology};

const RESTART: NodeFault = NodeFault::Restart(Wipe::No);
const WIPE: NodeFault = NodeFault::Restart(Wipe::IfSurvivable);

/// About how long a real fault takes. bmv2 and a kernel datapath are slow to load.
fn step_ms(topology: &Topology, simulated: bool) -> u64 {
    match topology.datapath {
        _ if simulated => 0,
        _ if topology.nodes.iter().any(Node::is_on_bmv2) => 300,
        Datapath::User => 50,
        Datapath::Kernel => 200,
    }
}

pub(super) fn load(
    rng: &mut Rng,
    topology: &Topology,
    duration: Duration,
    simulated: bool,
) -> Load {
    // Fewer requests in the simulator leave time for more seeds.
    let rates: [u64; 3] = if simulated { [40, 100, 250] } else { [500, 5_000, 50_000] };
    // With retries a request may take several instances, and running out is no bug.
    let most = topology.params.layout.last_instance().0 / 8 / duration.as_secs().max(1);
    let rate = (rates[rng.usize(..rates.len())] / u64::from(slowness(topology))).min(most).max(1);
    let timeout = Duration::from_millis([300, 1000, 3000][rng.usize(..3)]) * slowness(topology);
    // The faults may leave it no time to get an answer. It is the ending that demands one.
    let (sending, demand) = (Sending { via: None, timeout }, Demand::Nothing);
    Load { rate: Some(rate as f64), sending, demand, ..Load::new(Length::Timed(duration)) }
}

/// Whether the file declares no impairment, which might delay an election or be replaced.
fn is_steady(topology: &Topology) -> bool {
    is_connected(topology)
        && topology.directions().all(|(_, it)| it.impairment == Impairment::default())
}

#[derive(Clone, Copy)]
enum Kind {
    Kill,
    Restart,
    Wipe,
    Pause,
    Cut,
    Impair,
    Drop,
    /// Of whoever leads.
    Depose,
    Partition,
    /// Several faults in a row, which chance alone would seldom line up.
    SwapMajority,
    PowerCut,
}

struct Schedule<'a> {
    rng: &'a mut Rng,
    topology: &'a Topology,
    states: Vec<State>,
    links_are_faulty: bool,
    /// The acceptors that may be wiped.
    wipeable: Vec<NodeId>,
    /// Whether power cuts may have left no majority, and no recovery has followed.
    may_be_down: bool,
    /// Faults that come together, after the next sleep.
    sequel: Vec<Fault<String>>,
}

impl<'a> Schedule<'a> {
    fn new(rng: &'a mut Rng, topology: &'a Topology, wipeable: Vec<NodeId>) -> Schedule<'a> {
        let (states, sequel) = (vec![State::Running; topology.nodes.len()], Vec::new());
        Schedule {
            rng,
            topology,
            states,
            links_are_faulty: false,
            wipeable,
            may_be_down: false,
            sequel,
        }
    }

    /// Switches are picked more often than hosts, since the protocol's hard cases are theirs.
    fn node(&mut self, eligible: impl Fn(&Node, State) -> bool) -> Option<&'a Node> {
        let nodes = self
            .topology
            .nodes
            .iter()
            .filter(|node| node.has_process() && eligible(node, self.states[node.id.index()]));
        let weighted: Vec<&Node> = nodes
            .flat_map(|node| std::iter::repeat_n(node, if node.has_pipeline() { 3 } else { 1 }))
            .collect();
        self.rng.choice(weighted)
    }

    /// On bmv2 the end of an acceptor's process is a wipe.
    fn may_end(&self, node: &Node) -> bool {
        !(node.is_on_bmv2() && node.is(Role::Acceptor)) || self.wipeable.contains(&node.id)
    }

    fn change(&mut self, node: &Node, action: NodeFault) -> Fault<String> {
        self.states[node.id.index()] = action.result();
        Fault::Nodes(action, vec![node.name.clone()])
    }

    fn link(&mut self, mut change: LinkChange) -> Fault<String> {
        let mut ends = self.topology.links[self.rng.usize(..self.topology.links.len())].ends;
        self.rng.shuffle(&mut ends);
        self.links_are_faulty = true;
        let (mut one_way, [a, b]) =
            (self.rng.u8(..3) == 0 && change != LinkChange::NoCarrier, ends);
        // An impairment replaces the one that is declared, so it must include that.
        if let LinkChange::Impair(impairment) = &mut change {
            let declared = LinkFaults::initial(self.topology);
            let [there, back] = [[a, b], [b, a]].map(|it| declared.get(it).map(|it| it.impairment));
            *impairment = impairment.on_top_of(there.unwrap_or_default());
            one_way |= there != back;
        }
        let [from, mut to] = ends.map(|end| Some(self.topology.name_of(end).into()));
        // A majority hides one noisy link, so noise is often on all of a node's.
        let is_noise = matches!(change, LinkChange::Impair(_));
        let (odds, may) = if is_noise { (2, is_steady(self.topology)) } else { (8, true) };
        if may && self.rng.u8(..odds) == 0 && self.is_free(ALL) {
            to = None;
        }
        Fault::Link { from, to, one_way, change }
    }

    /// Whether no node has this name.
    fn is_free(&self, name: &str) -> bool {
        self.topology.find(name).is_err()
    }

    fn may_end_coordinators(&self) -> bool {
        self.topology.members.coordinators.iter().all(|it| self.may_end(self.topology.node(*it)))
    }

    /// Only while nothing is broken is there sure to be a leader soon.
    fn depose(&mut self) -> Option<Fault<String>> {
        let is_whole = !self.links_are_faulty
            && !self.may_be_down
            && self.states.iter().all(|it| *it == State::Running);
        let all_answer =
            self.topology.members.coordinators.iter().all(|it| self.topology.node(*it).answers());
        if !(is_whole
            && self.may_end_coordinators()
            && all_answer
            && self.is_free(LEADER)
            && self.is_free(ALL)
            && is_steady(self.topology))
        {
            return None;
        }
        let silenced = LinkChange::Impair(Impairment {
            drop: Some(MessageType("heartbeat")),
            ..Impairment::default()
        });
        let Some(change) = self.rng.choice([None, Some(LinkChange::Down), Some(silenced)])? else {
            return Some(Fault::Nodes(RESTART, vec![LEADER.into()]));
        };
        self.links_are_faulty = true;
        Some(Fault::Link { from: Some(LEADER.into()), to: None, one_way: self.rng.bool(), change })
    }

    fn fault(&mut self, kind: Kind) -> Option<Fault<String>> {
        let mortal = Vec::from_iter(self.topology.nodes.iter().map(|node| self.may_end(node)));
        Some(match kind {
            Kind::Kill => self
                .node(|node, state| state != State::Killed && mortal[node.id.index()])
                .map(|node| self.change(node, NodeFault::Kill))?,
            Kind::Pause => self
                .node(|_, state| state == State::Running)
                .map(|node| self.change(node, NodeFault::Pause))?,
            Kind::Restart => self
                .node(|node, _| mortal[node.id.index()])
                .map(|node| self.change(node, RESTART))?,
            Kind::Wipe => {
                let wipeable = self.wipeable.clone();
                let node = self.node(|node, _| {
                    node.answers() && (node.is(Role::Learner) || wipeable.contains(&node.id))
                })?;
                self.change(node, WIPE)
            }
            Kind::Cut => {
                let change =
                    if self.rng.u8(..4) == 0 { LinkChange::NoCarrier } else { LinkChange::Down };
                self.link(change)
            }
            Kind::Drop => {
                let drop = self
                    .rng
                    .choice(Vec::from_iter(types_of(self.topology.params.protocol)))
                    .map(MessageType);
                let count = self.rng.choice([None, Some(1), Some(10)])?;
                self.link(LinkChange::Impair(Impairment { drop, count, ..Impairment::default() }))
            }
            Kind::Depose => self.depose()?,
            Kind::Impair => {
                let [loss, duplicate, reorder] =
                    [40, 30, 50].map(|most| Some(Percent(self.rng.u8(..most).into())));
                // Delays may outlast an election, so that frames of a past term turn up.
                let longest = if self.rng.u8(..4) == 0 { 250 } else { 10 };
                let [delay, jitter] = [(); 2]
                    .map(|()| Some(Span(Duration::from_millis(self.rng.u8(..longest).into()))));
                let burst = self.rng.choice([None, None, Some(3), Some(20)])?;
                self.link(LinkChange::Impair(Impairment {
                    loss,
                    burst,
                    delay,
                    jitter,
                    duplicate,
                    reorder,
                    ..Impairment::default()
                }))
            }
            Kind::Partition => {
                let odds = self.rng.u8(2..5);
                let group: Vec<NodeId> = self
                    .topology
                    .listed
                    .iter()
                    .copied()
                    .filter(|_| self.rng.u8(..odds) == 0)
                    .collect();
                self.partition(group)?
            }
            Kind::SwapMajority => self.swap_majority()?,
            Kind::PowerCut => self.power_cut()?,
        })
    }

    /// Of a few nodes, of many or of all. Most times the power is soon back, and an operator comes.
    fn power_cut(&mut self) -> Option<Fault<String>> {
        let (topology, odds) = (self.topology, self.rng.u8(1..5));
        let mut cut = Vec::from_iter(topology.in_file_order().filter(|node| node.has_process()));
        cut.retain(|_| self.rng.u8(..odds) == 0);
        cut.first()?;
        cut.iter().for_each(|node| self.states[node.id.index()] = State::Killed);
        let names = |nodes: Vec<&Node>| nodes.iter().map(|node| node.name.clone()).collect();
        self.may_be_down = self.rng.u8(..3) == 0;
        if !self.may_be_down {
            let down = topology
                .in_file_order()
                .filter(|node| self.states[node.id.index()] != State::Running);
            self.sequel = vec![
                Fault::Nodes(RESTART, names(down.collect())),
                Fault::Recover { if_needed: true },
            ];
            self.states.fill(State::Running);
        }
        Some(Fault::Nodes(NodeFault::PowerCut, names(cut)))
    }

    fn partition(&mut self, group: Vec<NodeId>) -> Option<Fault<String>> {
        let names = group.iter().map(|id| self.topology.name_of(*id).into()).collect();
        cut_links(self.topology, &[group]).first()?;
        self.links_are_faulty = true;
        Some(Fault::Partition(vec![names]))
    }

    /// One majority decides for a while. Then a new term must be won from another, which shares
    /// a single acceptor with it, and that one restarts, perhaps wiped.
    fn swap_majority(&mut self) -> Option<Fault<String>> {
        let (topology, members) = (self.topology, &self.topology.members);
        let shared = topology.node(*self.rng.choice(&self.wipeable)?);
        if !shared.answers() || !self.may_end_coordinators() {
            return None;
        }
        let mut first: Vec<NodeId> =
            members.each_acceptor().filter(|id| *id != shared.id).collect();
        self.rng.shuffle(&mut first);
        let second = first.split_off(members.quorum() - 1);
        // While a learner is silent the new leader cannot trim its way past what was decided.
        first.extend(self.rng.choice(&members.learners).filter(|id| !members.is_acceptor(**id)));
        let (before, after) = (self.partition(second)?, self.partition(first)?);
        let wipe = if self.rng.u8(..3) > 0 { WIPE } else { RESTART };
        self.sequel = vec![after];
        for (node, how) in members
            .coordinators
            .iter()
            .map(|id| (topology.node(*id), RESTART))
            .chain([(shared, wipe)])
            .rev()
        {
            let fault = self.change(node, how);
            self.sequel.push(fault);
        }
        Some(before)
    }

    fn mend(&mut self) -> Option<Fault<String>> {
        match self.node(|_, state| state != State::Running) {
            Some(node) if !self.links_are_faulty || self.rng.u8(..3) > 0 => {
                let paused = self.states[node.id.index()] == State::Paused;
                Some(self.change(node, if paused { NodeFault::Resume } else { RESTART }))
            }
            _ => std::mem::take(&mut self.links_are_faulty)
                .then_some(Fault::Heal { keep_declared: true }),
        }
    }
}

/// Faults and sleeps that take `duration` in all.
pub(super) fn faults(
    rng: &mut Rng,
    topology: &Topology,
    duration: Duration,
    simulated: bool,
) -> Vec<Step> {
    let members = &topology.members;
    let (is_connected, slowness) = (is_connected(topology), u64::from(slowness(topology)));
    let mut wipeable: Vec<NodeId> = members.each_acceptor().collect();
    // A wiped acceptor that votes at once looks intact, and one on bmv2 cannot be spared, so then
    // only a fixed minority is ever wiped.
    let on_bmv2 = wipeable.iter().any(|id| topology.node(*id).is_on_bmv2());
    if on_bmv2 || !(topology.params.safe_rejoin && topology.params.control) {
        rng.shuffle(&mut wipeable);
        wipeable.truncate(usize::from(members.acceptors) - members.quorum());
    }
    // Nor is any, where the count of intact ones may include some that a leader cannot reach.
    wipeable.retain(|_| is_connected);
    // Leaving whole kinds out of a run lets the others go deeper.
    let mut all = vec![
        Kind::Kill,
        Kind::Restart,
        Kind::Wipe,
        Kind::Pause,
        Kind::Cut,
        Kind::Impair,
        Kind::Drop,
        Kind::Depose,
        Kind::Partition,
        Kind::SwapMajority,
    ];
    all.extend(is_durable(topology).then_some(Kind::PowerCut));
    let mut kinds: Vec<Kind> =
        all.iter().flat_map(|kind| std::iter::repeat_n(*kind, rng.usize(..4))).collect();
    kinds.push(all[rng.usize(..all.len())]);
    let total = duration.as_millis() as u64;
    // Each fault may cost a term, and running out of rounds is no bug.
    let mean_gap = (rng.u64(30..200) * slowness)
        .max(2 * total / u64::from(topology.params.layout.last_term()));
    let mending = rng.u8(30..65);
    let mut schedule = Schedule::new(rng, topology, wipeable);
    let sleep = |millis: u64| Step::sleep(Duration::from_millis(millis));
    let inject = |fault: Fault<String>| Step::of(Op::Fault(fault));
    // The load gets a healthy start, so that it acknowledges something.
    let (mut steps, mut elapsed, mut gap) = (Vec::new(), 0, (total / 4).clamp(1, 200 * slowness));
    while elapsed + gap < total {
        steps.extend((gap > 0).then(|| sleep(gap)));
        // A real fault takes time, and the last one should still meet the load.
        elapsed += gap + step_ms(topology, simulated);
        if schedule.sequel.is_empty() {
            let kind = kinds[schedule.rng.usize(..kinds.len())];
            let mended = if schedule.rng.u8(..100) < mending { schedule.mend() } else { None };
            steps.extend(mended.or_else(|| schedule.fault(kind)).map(inject));
        } else {
            steps.extend(schedule.sequel.drain(..).map(inject));
        }
        gap = match schedule.rng.u8(..8) {
            0 | 1 => 0,
            2 => schedule.rng.u64(1..5),
            _ => schedule.rng.u64(1..3 * mean_gap),
        };
    }
    steps.push(sleep(total.saturating_sub(elapsed)));
    steps
}

/// A few kills, pauses and cuts that are not mended. Those of nodes come first, so that no
/// learner falls behind on a detour before the one that it could copy from dies.
pub(super) fn lasting(rng: &mut Rng, topology: &Topology) -> Vec<Fault<String>> {
    let (nodes, links) = (rng.usize(..3), rng.usize(..=topology.links.len().min(12) / 2));
    let mut schedule = Schedule::new(rng, topology, Vec::new());
    let kinds = (0..nodes + links).map(|at| match (at < nodes, schedule.rng.u8(..8)) {
        (true, 0..6) => Kind::Kill,
        (true, _) => Kind::Pause,
        (false, 0) if at == nodes => Kind::Partition,
        (false, _) => Kind::Cut,
    });
    Vec::from_iter(kinds).into_iter().filter_map(|kind| schedule.fault(kind)).collect()
}
