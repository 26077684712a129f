//! Applying a fault, which may be aimed at whoever leads.

use std::time::Duration;

use super::{diagnose, recover};
use crate::backend::Backend;
use crate::base::error::Result;
use crate::base::show;
use crate::fault::{Fault, LEADER, NodeFault, State};
use crate::topology::{Role, Topology};

/// It is valid if it would be under some leader.
pub(super) fn validate(topology: &Topology, fault: &Fault<String>) -> Result {
    if let Fault::Recover { .. } = fault {
        return recover::validate(topology);
    }
    let under =
        |leader: &str| fault.led_by(topology, leader).as_ref().unwrap_or(fault).resolve(topology);
    let outcomes =
        topology.members.coordinators.iter().map(|id| under(topology.name_of(*id)).map(drop));
    outcomes.reduce(|first, next| first.or_else(|error| next.or(Err(error)))).unwrap_or(Ok(()))
}

/// Waits out an election. To `resume`, the leader is the one coordinator that is paused.
fn leader(lab: &mut dyn Backend, fault: &Fault<String>) -> Result<String> {
    let params = lab.topology().params;
    let limit = (params.election_timeout * 20).max(Duration::from_secs(5));
    let until = lab.now() + limit;
    while lab.now() < until {
        let status = lab.status()?;
        let paused =
            Vec::from_iter(status.with(Role::Coordinator).filter(|it| it.state == State::Paused));
        match (fault, &paused[..], &status.leader) {
            (Fault::Nodes(NodeFault::Resume, _), [node], _) => return Ok(node.name.clone()),
            (.., Some(leader)) => return Ok(leader.clone()),
            _ => lab.sleep(params.retry()),
        }
    }
    let what = format!("nobody led within {}, so the fault was not applied", show::duration(limit));
    Err(diagnose(lab, what, &[], limit))
}

/// Applies a fault in full or fails. Returns what it did, for people.
pub(crate) fn apply(lab: &mut dyn Backend, fault: &Fault<String>) -> Result<String> {
    if let Fault::Recover { if_needed } = fault {
        return recover::run(lab, *if_needed);
    }
    let mut aimed = fault.led_by(lab.topology(), LEADER);
    if aimed.is_some() {
        validate(lab.topology(), fault)?;
        let leader = leader(lab, fault)?;
        aimed = fault.led_by(lab.topology(), &leader);
    }
    lab.apply(&aimed.as_ref().unwrap_or(fault).resolve(lab.topology())?)
}
