//! How far the learners' reports let a leader trim.

use std::collections::BTreeMap;

use paxlab_wire::internal::{Instance, NodeId, Time};

use super::Context;

struct Progress {
    applied: Instance,
    heard: Time,
    /// When it last advanced, or was level with the best.
    moved: Time,
}

pub(super) struct Reports(BTreeMap<NodeId, Progress>);

impl Reports {
    /// Every learner starts as heard, so that the first report does not trim past the others.
    pub(super) fn new(cx: &Context<'_>, trim: Instance) -> Reports {
        let start = || Progress { applied: trim, heard: cx.now, moved: cx.now };
        Reports(cx.config.members.learners.iter().map(|learner| (*learner, start())).collect())
    }

    /// The longest log among the learners that are heard.
    pub(super) fn best(&self, cx: &Context<'_>) -> Option<Instance> {
        self.0
            .values()
            .filter(|learner| cx.is_recent(learner.heard))
            .map(|learner| learner.applied)
            .max()
    }

    /// The learner with the longest log among those that are heard, `but` for one.
    pub(super) fn longest(&self, cx: &Context<'_>, but: NodeId) -> Option<NodeId> {
        let heard =
            self.0.iter().filter(|(id, learner)| **id != but && cx.is_recent(learner.heard));
        heard.max_by_key(|(_, learner)| learner.applied).map(|(id, _)| *id)
    }

    /// The learners that are heard, and whose logs end before `instance`.
    pub(super) fn lacking(&self, cx: &Context<'_>, instance: Instance) -> Vec<NodeId> {
        let lacks = |learner: &Progress| cx.is_recent(learner.heard) && learner.applied < instance;
        self.0.iter().filter(|(_, learner)| lacks(learner)).map(|(id, _)| *id).collect()
    }

    pub(super) fn note(&mut self, cx: &Context<'_>, from: NodeId, applied: Instance) {
        let best = self.best(cx);
        if let Some(learner) = self.0.get_mut(&from) {
            if applied > learner.applied || Some(applied) >= best {
                learner.moved = cx.now;
            }
            (learner.applied, learner.heard) = (applied, cx.now);
        }
    }

    /// The lowest report among learners that are heard and not stuck. One that is behind `trim`
    /// must copy from a peer anyway, so it holds nothing back.
    pub(super) fn mark(&self, cx: &Context<'_>, trim: Instance) -> Instance {
        let best = self.best(cx);
        (self.0.values())
            .filter(|learner| cx.is_recent(learner.heard) && learner.applied >= trim)
            .filter(|learner| cx.is_recent(learner.moved) || Some(learner.applied) == best)
            .map(|learner| learner.applied)
            .min()
            .unwrap_or(trim)
    }
}
