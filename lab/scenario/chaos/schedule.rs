//! Drawing a load and a schedule of faults. The seed picks the fault rates too.

use std::time::Duration;

use fastrand::Rng;
use paxlab_wire::internal::NodeId;

use crate::base::show;
use crate::fault::{State, cut_links};
use crate::topology::{Datapath, Node, Role, Topology};

/// About how long a real fault takes. A kernel datapath is slow to load and to detach.
fn step_ms(topology: &Topology, simulated: bool) -> u64 {
    match topology.datapath {
        _ if simulated => 0,
        Datapath::User => 50,
        Datapath::Kernel => 200,
    }
}

pub(super) fn load(
    rng: &mut Rng,
    topology: &Topology,
    duration: Duration,
    simulated: bool,
) -> String {
    // Fewer requests in the simulator leave time for more seeds.
    let rates: [u64; 3] = if simulated { [40, 100, 250] } else { [500, 5_000, 50_000] };
    // With retries a request may take several instances, and running out is no bug.
    let most = topology.params.layout.last_instance().0 / 8 / duration.as_secs().max(1);
    let rate = rates[rng.usize(..rates.len())].min(most).max(1);
    let timeout = ["300ms", "1s", "3s"][rng.usize(..3)];
    format!("load --duration {} --rate {rate} --timeout {timeout}", show::duration(duration))
}

#[derive(Clone, Copy)]
enum Kind {
    Kill,
    Restart,
    Wipe,
    Pause,
    Cut,
    Impair,
    Partition,
    /// Several faults in a row, which chance alone would seldom line up.
    SwapMajority,
}

struct Schedule<'a> {
    rng: &'a mut Rng,
    topology: &'a Topology,
    states: Vec<State>,
    links_are_faulty: bool,
    /// The acceptors that may be wiped.
    wipeable: Vec<NodeId>,
    /// Faults that come together, after the next sleep.
    sequel: Vec<String>,
}

impl<'a> Schedule<'a> {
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

    fn change(&mut self, node: &Node, verb: &str, state: State) -> String {
        self.states[node.id.index()] = state;
        format!("{verb} {}", node.name)
    }

    fn link(&mut self) -> String {
        let mut ends = self.topology.links[self.rng.usize(..self.topology.links.len())].ends;
        self.rng.shuffle(&mut ends);
        self.links_are_faulty = true;
        let one_way = if self.rng.u8(..3) == 0 { " --one-way" } else { "" };
        format!(
            "link {} {}{one_way}",
            self.topology.name_of(ends[0]),
            self.topology.name_of(ends[1])
        )
    }

    fn fault(&mut self, kind: Kind) -> Option<String> {
        Some(match kind {
            Kind::Kill => self
                .node(|_, state| state != State::Killed)
                .map(|node| self.change(node, "kill", State::Killed))?,
            Kind::Pause => self
                .node(|_, state| state == State::Running)
                .map(|node| self.change(node, "pause", State::Paused))?,
            Kind::Restart => {
                self.node(|_, _| true).map(|node| self.change(node, "restart", State::Running))?
            }
            Kind::Wipe => {
                let wipeable = self.wipeable.clone();
                let node = self.node(|node, _| {
                    node.answers() && (node.is(Role::Learner) || wipeable.contains(&node.id))
                })?;
                self.change(node, "restart", State::Running) + " --wipe --if-survivable"
            }
            Kind::Cut => self.link() + " down",
            Kind::Impair => {
                let [loss, duplicate, reorder] = [40, 30, 50].map(|most| self.rng.u8(..most));
                // Delays may outlast an election, so that frames of a past term turn up.
                let longest = if self.rng.u8(..4) == 0 { 250 } else { 10 };
                let [delay, jitter] = [(); 2].map(|()| self.rng.u8(..longest));
                format!(
                    "{} --loss {loss}% --duplicate {duplicate}% --reorder {reorder}% --delay {delay}ms --jitter {jitter}ms",
                    self.link()
                )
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
        })
    }

    fn partition(&mut self, group: Vec<NodeId>) -> Option<String> {
        let names: Vec<&str> = group.iter().map(|id| self.topology.name_of(*id)).collect();
        cut_links(self.topology, &[group]).first()?;
        self.links_are_faulty = true;
        Some(format!("partition {}", names.join(",")))
    }

    /// One majority decides for a while. Then a new term must be won from another, which shares
    /// a single acceptor with it, and that one restarts, perhaps wiped.
    fn swap_majority(&mut self) -> Option<String> {
        let (topology, members) = (self.topology, &self.topology.members);
        let shared = topology.node(*self.rng.choice(&self.wipeable)?);
        if !shared.answers() {
            return None;
        }
        let mut first: Vec<NodeId> =
            members.each_acceptor().filter(|id| *id != shared.id).collect();
        self.rng.shuffle(&mut first);
        let second = first.split_off(members.quorum() - 1);
        // While a learner is silent the new leader cannot trim its way past what was decided.
        first.extend(self.rng.choice(&members.learners).filter(|id| **id != shared.id));
        let (before, after) = (self.partition(second)?, self.partition(first)?);
        let wipe = if self.rng.u8(..3) > 0 { " --wipe --if-survivable" } else { "" };
        self.sequel = vec![after];
        for (node, how) in members
            .coordinators
            .iter()
            .map(|id| (topology.node(*id), ""))
            .chain([(shared, wipe)])
            .rev()
        {
            let line = self.change(node, "restart", State::Running) + how;
            self.sequel.push(line);
        }
        Some(before)
    }

    fn mend(&mut self) -> Option<String> {
        match self.node(|_, state| state != State::Running) {
            Some(node) if !self.links_are_faulty || self.rng.u8(..3) > 0 => {
                let verb = if self.states[node.id.index()] == State::Paused {
                    "resume"
                } else {
                    "restart"
                };
                Some(self.change(node, verb, State::Running))
            }
            _ => std::mem::take(&mut self.links_are_faulty).then(|| "heal".into()),
        }
    }
}

/// Command lines and sleeps that take `duration` in all.
pub(super) fn faults(
    rng: &mut Rng,
    topology: &Topology,
    duration: Duration,
    simulated: bool,
) -> Vec<String> {
    let members = &topology.members;
    let mut wipeable: Vec<NodeId> = members.each_acceptor().collect();
    // A wiped acceptor that votes at once looks intact, so only a fixed minority is ever wiped.
    if !(topology.params.safe_rejoin && topology.params.control) {
        rng.shuffle(&mut wipeable);
        wipeable.truncate(usize::from(members.acceptors) - members.quorum());
    }
    // Leaving whole kinds out of a run lets the others go deeper.
    let all = [
        Kind::Kill,
        Kind::Restart,
        Kind::Wipe,
        Kind::Pause,
        Kind::Cut,
        Kind::Impair,
        Kind::Partition,
        Kind::SwapMajority,
    ];
    let mut kinds: Vec<Kind> =
        all.iter().flat_map(|kind| std::iter::repeat_n(*kind, rng.usize(..4))).collect();
    kinds.push(all[rng.usize(..all.len())]);
    let total = duration.as_millis() as u64;
    // Each fault may cost a term, and running out of rounds is no bug.
    let mean_gap = rng.u64(30..200).max(2 * total / u64::from(topology.params.layout.last_term()));
    let mending = rng.u8(30..65);
    let states = vec![State::Running; topology.nodes.len()];
    let mut schedule =
        Schedule { rng, topology, states, links_are_faulty: false, wipeable, sequel: Vec::new() };
    // The load gets a healthy start, so that it acknowledges something.
    let (mut lines, mut elapsed, mut gap) = (Vec::new(), 0, (total / 4).clamp(1, 200));
    while elapsed + gap < total {
        lines.extend((gap > 0).then(|| format!("sleep {gap}ms")));
        // A real fault takes time, and the last one should still meet the load.
        elapsed += gap + step_ms(topology, simulated);
        if schedule.sequel.is_empty() {
            let kind = kinds[schedule.rng.usize(..kinds.len())];
            let mended = if schedule.rng.u8(..100) < mending { schedule.mend() } else { None };
            lines.extend(mended.or_else(|| schedule.fault(kind)));
        } else {
            lines.append(&mut schedule.sequel);
        }
        gap = match schedule.rng.u8(..8) {
            0 | 1 => 0,
            2 => schedule.rng.u64(1..5),
            _ => schedule.rng.u64(1..3 * mean_gap),
        };
    }
    lines.push(format!("sleep {}ms", total.saturating_sub(elapsed)));
    lines
}
