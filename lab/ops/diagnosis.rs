//! Why a lab does not decide, as far as its status and its graph show.

use std::time::Duration;

use paxlab_wire::internal::NodeId;

use crate::backend::Backend;
use crate::backend::reach::Reach;
use crate::backend::status::{LabStatus, NodeStatus};
use crate::base::error::{Error, Exit};
use crate::base::show::duration;
use crate::fault::{LinkFaults, State};
use crate::topology::{Device, Role, Topology};

/// The most items of one kind that a message lists.
const LISTED: usize = 6;

/// The roles that have too few nodes left.
fn shortages(status: &LabStatus) -> Vec<String> {
    let trouble = |node: &NodeStatus| match node.state {
        State::Running => (node.voting == Some(false)).then(|| format!("{} is wiped", node.name)),
        state => Some(format!("{} is {state}", node.name)),
    };
    let out = |role: Role| {
        (status.with(role).filter_map(trouble).collect::<Vec<_>>(), status.with(role).count())
    };
    let (mut causes, (absent, all)) = (Vec::new(), out(Role::Acceptor));
    if all - absent.len() < status.quorum {
        let (able, quorum) = (all - absent.len(), status.quorum);
        causes.push(format!(
            "there is no quorum: {able} of {all} acceptors can vote and {quorum} must ({})",
            absent.join(", ")
        ));
    }
    if all - status.not_voting.len() < status.quorum {
        causes.push("too many have lost their registers to be admitted again; `paxlab recover` starts from the logs".into());
    }
    for role in [Role::Coordinator, Role::Learner] {
        let (absent, all) = out(role);
        if absent.len() == all {
            causes.push(format!("no {role} is running ({})", absent.join(", ")));
        }
    }
    causes
}

/// The paths that `proposers` lack, or with none those that the lab needs to settle.
fn missing_paths(topology: &Topology, status: &LabStatus, proposers: &[NodeId]) -> Vec<String> {
    let mut nodes: Vec<&NodeStatus> = status.nodes.iter().collect();
    nodes.sort_by_key(|node| node.id);
    let states: Vec<State> = nodes.iter().map(|node| node.state).collect();
    let mut reach = Reach::new(topology, &states, &LinkFaults::listed(topology, &status.faults));
    reach.wiped =
        nodes.iter().filter(|node| node.voting == Some(false)).map(|node| node.id).collect();
    let leader =
        nodes.iter().find(|node| Some(&node.name) == status.leader.as_ref()).map(|node| node.id);
    let running = proposers.iter().filter(|id| states[id.index()] == State::Running);
    let mut causes: Vec<String> = match proposers {
        [] => reach.leaders().err().or_else(|| reach.straggler(leader?)).into_iter().collect(),
        _ => running.filter_map(|proposer| reach.obstacle(*proposer, leader)).collect(),
    };
    causes.dedup();
    causes.truncate(LISTED);
    let stopped =
        nodes.iter().filter(|it| it.device == Device::Switch && it.state != State::Running);
    let stopped: Vec<String> =
        stopped.take(LISTED).map(|it| format!("{} is {}", it.name, it.state)).collect();
    if !causes.is_empty() && !stopped.is_empty() {
        causes.push(format!("switches are down ({})", stopped.join(", ")));
    }
    causes
}

/// The most telling cause comes first.
fn causes(
    topology: &Topology,
    status: &LabStatus,
    proposers: &[NodeId],
    timeout: Duration,
) -> Vec<String> {
    let mut causes = match status.is_partial() {
        true => vec![
            "not all nodes can be seen from here; ask `paxlab status` where the others run".into(),
        ],
        false => shortages(status),
    };
    if causes.is_empty() {
        causes = missing_paths(topology, status, proposers);
    }
    let round_trip = topology.params.round_trip;
    if causes.is_empty() && timeout < round_trip * 2 {
        let round_trip = duration(Duration::from_millis(round_trip.as_millis() as u64));
        causes.push(format!(
            "round trips in this lab take up to {round_trip}, and a request may take two; give a longer --timeout"
        ));
    }
    let running = status.nodes.iter().filter(|node| node.state == State::Running);
    causes
        .extend(running.filter_map(|node| Some(format!("{}: {}", node.name, node.note.as_ref()?))));
    causes.extend(status.check.iter().map(|note| format!("the check {note}")));
    if !status.faults.is_empty() {
        let faults: Vec<String> = status.fault_lines().into_iter().take(LISTED).collect();
        causes.push(format!("links have faults ({})", faults.join("; ")));
    }
    causes
}

/// The error for `what` went wrong within `timeout`, with whatever is in the way of `proposers`.
pub(super) fn diagnose(
    lab: &mut dyn Backend,
    what: String,
    proposers: &[NodeId],
    timeout: Duration,
) -> Error {
    let causes = lab.status().map(|status| causes(lab.topology(), &status, proposers, timeout));
    Exit::NoDecision.because([vec![what], causes.unwrap_or_default()].concat().join("\n  "))
}
