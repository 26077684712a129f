//! Waiting for a lab to settle: a condition to use in place of a sleep.

use std::time::Duration;

use paxlab_wire::internal::{Instance, Term};
use serde::Serialize;

use super::diagnose;
use crate::backend::Backend;
use crate::backend::status::{LabStatus, NodeStatus};
use crate::base::error::Result;
use crate::base::show;
use crate::fault::State;
use crate::topology::{Role, Topology};

const LOOK_EVERY: Duration = Duration::from_millis(5);

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Wait {
    /// The coordinator that must lead, if it matters.
    pub(crate) leader: Option<String>,
    pub(crate) timeout: Duration,
}

impl Default for Wait {
    fn default() -> Wait {
        Wait { leader: None, timeout: Duration::from_secs(10) }
    }
}

#[derive(Serialize)]
pub(crate) struct Settled {
    pub(crate) leader: String,
    term: Option<Term>,
    /// How far every running learner's log reaches.
    pub(crate) instance: Instance,
}

impl Wait {
    pub(super) fn validate(&self, topology: &Topology) -> Result {
        self.leader
            .iter()
            .try_for_each(|name| topology.find_with(Role::Coordinator, name).map(drop))
    }

    /// `since` is the leader's term and count of answered heartbeats when it was first seen.
    fn lacking(
        &self,
        status: &LabStatus,
        target: Instance,
        since: &mut Option<(Term, u64)>,
    ) -> Option<String> {
        let running = |role: Role| status.with(role).filter(|node| node.state == State::Running);
        match (&status.leader, &self.leader) {
            (None, _) => return Some("there is no leader".into()),
            (Some(leader), Some(wanted)) if leader != wanted => {
                return Some(format!("the leader is {leader}"));
            }
            _ => {}
        }
        let leader = status.nodes.iter().find(|node| status.leader.as_ref() == Some(&node.name));
        if let (Some(term), Some(beats)) =
            (status.term, leader.and_then(|node| node.counters.get("beats_answered")))
        {
            let (_, first) =
                *since.insert(since.filter(|seen| seen.0 == term).unwrap_or((term, *beats)));
            // The next heartbeat may count answers from before the last fault.
            if *beats < first + 2 {
                return Some("no majority answers the leader".into());
            }
        }
        if let Some(node) = running(Role::Acceptor).find(|node| node.voting == Some(false)) {
            return Some(format!("{} is not voting", node.name));
        }
        if running(Role::Acceptor).count() < status.quorum || running(Role::Learner).count() == 0 {
            return Some("too few nodes are running".into());
        }
        let lags = |node: &&NodeStatus| {
            !node.counters.is_empty() && (node.applied < Some(target) || node.note.is_some())
        };
        running(Role::Learner).find(lags).map(|node| format!("{} has not caught up", node.name))
    }

    pub(crate) fn run(&self, lab: &mut dyn Backend) -> Result<Settled> {
        self.validate(lab.topology())?;
        let (until, mut status) = (lab.now() + self.timeout, lab.status()?);
        // Fixed now, since under load the learners are never level.
        let target = status.nodes.iter().filter_map(|node| node.applied).max().unwrap_or_default();
        let mut since = None;
        while let Some(why) = self.lacking(&status, target, &mut since) {
            if lab.now() >= until {
                let what = format!(
                    "the lab has not settled within {}: {why}",
                    show::duration(self.timeout)
                );
                return Err(diagnose(lab, what, &[], self.timeout));
            }
            lab.sleep(LOOK_EVERY);
            status = lab.status()?;
        }
        Ok(Settled {
            leader: status.leader.unwrap_or_default(),
            term: status.term,
            instance: target,
        })
    }
}
