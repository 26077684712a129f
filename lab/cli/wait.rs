//! `wait`: a condition to use in place of a sleep.

use std::time::Duration;

use clap::Args;
use paxlab_wire::internal::{Instance, Term};
use serde_json::json;

use super::Output;
use super::submit::diagnose;
use crate::backend::Backend;
use crate::backend::status::{LabStatus, NodeStatus};
use crate::base::error::Result;
use crate::base::input::scalar::Span;
use crate::fault::State;
use crate::topology::{Role, Topology};

const LOOK_EVERY: Duration = Duration::from_millis(5);

/// Wait until a majority answers a leader, running acceptors vote, and learners have caught up
#[derive(Clone, Debug, Args)]
#[command(
    after_help = "Examples:\n  paxlab restart learner1 --wipe && paxlab wait\n  paxlab wait --leader coordinator2 --timeout 1s"
)]
pub(crate) struct Wait {
    /// Wait for this coordinator to be the leader
    #[arg(long, value_name = "NODE")]
    leader: Option<String>,
    /// How long to wait before exiting 3
    #[arg(long, value_name = "DURATION", default_value = "10s")]
    timeout: Span,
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

    pub(super) fn run(self, lab: &mut dyn Backend, out: &mut Output<'_>) -> Result {
        self.validate(lab.topology())?;
        let (until, mut status) = (lab.now() + self.timeout.0, lab.status()?);
        // Fixed now, since under load the learners are never level.
        let target = status.nodes.iter().filter_map(|node| node.applied).max().unwrap_or_default();
        let mut since = None;
        while let Some(why) = self.lacking(&status, target, &mut since) {
            if lab.now() >= until {
                return Err(diagnose(
                    lab,
                    format_args!("the lab has not settled within {}: {why}", self.timeout),
                ));
            }
            lab.sleep(LOOK_EVERY);
            status = lab.status()?;
        }
        let text = format!(
            "{} leads, and the logs reach instance {target}",
            status.leader.as_deref().unwrap_or_default()
        );
        out.print(&json!({"leader": status.leader, "term": status.term, "instance": target}), text)
    }
}
