//! `wait`: a condition to use in place of a sleep.

use std::time::Duration;

use clap::Args;
use paxlab_wire::internal::Instance;
use serde_json::json;

use super::Output;
use super::submit::diagnose;
use crate::backend::Lab;
use crate::error::Result;
use crate::faults::State;
use crate::input::scalar::Span;
use crate::status::LabStatus;
use crate::topology::{Role, Topology};

const LOOK_EVERY: Duration = Duration::from_millis(5);

/// Wait until there is a leader, running acceptors vote, and running learners have caught up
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

    fn lacking(&self, status: &LabStatus, target: Instance) -> Option<String> {
        let running = |role: Role| status.with(role).filter(|node| node.state == State::Running);
        match (&status.leader, &self.leader) {
            (None, _) => return Some("there is no leader".into()),
            (Some(leader), Some(wanted)) if leader != wanted => {
                return Some(format!("the leader is {leader}"));
            }
            _ => {}
        }
        let unjoined = running(Role::Acceptor).find(|node| node.voting == Some(false));
        let behind = || {
            running(Role::Learner)
                .find(|node| !node.counters.is_empty() && node.applied < Some(target))
        };
        (unjoined.map(|node| format!("{} is not voting", node.name))).or_else(|| {
            behind().map(|node| format!("{} has not reached instance {target}", node.name))
        })
    }

    pub(super) fn run(self, lab: &mut dyn Lab, out: &mut Output<'_>) -> Result {
        self.validate(lab.topology())?;
        let (until, mut status) = (lab.now() + self.timeout.0, lab.status()?);
        // Fixed now, since under load the learners are never level.
        let target = status.nodes.iter().filter_map(|node| node.applied).max().unwrap_or_default();
        while let Some(why) = self.lacking(&status, target) {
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
