//! Whether a lab that has lost a majority of its acceptors may start again from its logs.

use indicatif::ProgressBar;
use paxlab_wire::internal::Protocol;

use super::records::check;
use crate::backend::Backend;
use crate::base::error::{Result, bad_input};
use crate::fault::Fault;
use crate::record::violation::ViolationKind;
use crate::topology::{Role, Topology};

pub(crate) fn validate(topology: &Topology) -> Result {
    let protocol = topology.params.protocol;
    let has_part = |role: &Role| [Role::Coordinator, Role::Acceptor, Role::Learner].contains(role);
    match topology.nodes.iter().find(|node| node.roles.iter().any(has_part) && !node.answers()) {
        _ if matches!(protocol, Protocol::Netpaxos | Protocol::Speculative) => Err(bad_input(
            format_args!("protocol {protocol} cannot recover from its logs; start a new lab"),
        )),
        _ if !topology.params.control => {
            Err(bad_input("with control: false the lab recovers from nothing"))
        }
        Some(node) => Err(bad_input(format_args!(
            "{} runs a command of its own, which recover cannot tell where to go on",
            node.name
        ))),
        None => Ok(()),
    }
}

pub(super) fn run(lab: &mut dyn Backend, if_needed: bool) -> Result<String> {
    validate(lab.topology())?;
    let status = lab.status()?;
    if status.with(Role::Acceptor).count() - status.not_voting.len() >= status.quorum {
        let why = "a majority of the acceptors is intact, so there is nothing to recover";
        return if if_needed {
            Ok(why.into())
        } else {
            Err(bad_input(format_args!("{why}; restart the nodes that are down")))
        };
    }
    let verdict = check(lab, &ProgressBar::hidden())?;
    let refuse = |why: String| {
        Err(bad_input(format_args!(
            "recovery could lose an acknowledged request, so nothing was done: {why}"
        )))
    };
    if let Some(violation) = verdict.violations.iter().find(|it| it.kind != ViolationKind::Crash) {
        return refuse(violation.message.clone());
    }
    if verdict.violation_count > verdict.violations.len() as u64 {
        return refuse("the check finds more crashes than it lists, which may hide worse".into());
    }
    if verdict.reach.0 < verdict.instances {
        return refuse(format!(
            "the learners' logs end at instance {}, and one that was wiped or not synced reached {}",
            verdict.reach, verdict.instances
        ));
    }
    lab.apply(&Fault::Recover { if_needed })
}
