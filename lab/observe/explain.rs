//! The few messages that explain a simulated violation.

use std::collections::BTreeSet;

use paxlab_wire::internal::{Instance, Kind, Message, NodeId, Round, Time};

use super::decode::Decoded;
use super::scene::Scene;
use super::sequence::{Diagram, once};
use crate::backend::Backend;
use crate::base::message::Body;
use crate::record::check::verdict::Verdict;
use crate::sim::Sim;
use crate::sim::watch::Collected;

/// What to look for in a second run of the same seed.
#[derive(Clone, Copy)]
pub(crate) struct Suspect {
    instance: Instance,
    /// The earlier and the later round, if both chose a value.
    rounds: Option<[Round; 2]>,
    until: Time,
}

impl Suspect {
    /// Nothing unless some violation is about one instance.
    pub(crate) fn of(sim: &Sim, verdict: &Verdict) -> Option<Suspect> {
        if let Some(choice) = sim.bad_choice() {
            let rounds = choice.rounds.map(|[a, b]| [a.min(b), a.max(b)]);
            return Some(Suspect { instance: choice.instance, rounds, until: choice.at });
        }
        let instance = Instance(verdict.violations.iter().find_map(|it| it.instance)?);
        Some(Suspect { instance, rounds: None, until: sim.now() })
    }

    /// The term whose grants should have told of the earlier round's votes.
    fn term(&self) -> Option<u32> {
        let [earlier, later] = self.rounds?.map(|round| round.0 / 2);
        (earlier < later).then_some(later)
    }

    pub(crate) fn watch(self, sim: &mut Sim) -> Collected {
        let (topology, mut claims) = (sim.topology().clone(), BTreeSet::new());
        sim.collect(move |frame| {
            let is_early = frame.sent <= self.until.since(Time(0));
            let Some(it) = Decoded::new(&topology, frame).filter(|_| is_early) else {
                return false;
            };
            match (&it.body, self.rounds) {
                (Body::Control(Message::Claim { term, nonce, .. }), _) => {
                    claims.extend((Some(term.0) == self.term()).then_some(*nonce));
                    claims.contains(nonce)
                }
                (
                    Body::Control(Message::Grant { nonce, .. } | Message::Blocks { nonce, .. }),
                    _,
                ) => claims.contains(nonce),
                _ if it.instance() != Some(self.instance) => false,
                (Body::Paxos(header, _), Some(rounds)) => rounds.contains(&header.round),
                (_, rounds) => rounds.is_none(),
            }
        })
    }

    /// The acceptor whose grant or 1B this is, if it leaves out a vote of the earlier round.
    fn forgetful(&self, it: &Decoded<'_>, voters: &BTreeSet<NodeId>) -> Option<NodeId> {
        let (node, misses) = match &it.body {
            Body::Control(
                Message::Grant { high, trim, .. } | Message::Blocks { high, trim, .. },
            ) => (it.sender()?, *high.max(trim) < self.instance),
            Body::Paxos(header, _) if header.kind == Kind::Promise => {
                (it.voter()?, header.vround < self.rounds?[0])
            }
            _ => return None,
        };
        (misses && voters.contains(&node)).then_some(node)
    }

    /// `sim` has run to its end, and `watched` is what [`Suspect::watch`] gave at its start.
    pub(crate) fn diagram(self, sim: &Sim, watched: &Collected) -> Diagram {
        let (topology, mut frames) = (sim.topology(), watched.take());
        // The last votes may still be on their way.
        frames.extend(
            sim.under_way()
                .filter(|frame| {
                    frame.sent <= self.until.since(Time(0))
                        && Decoded::new(topology, frame).and_then(|it| it.instance())
                            == Some(self.instance)
                })
                .cloned(),
        );
        let frames = once(frames);
        let decoded = || frames.iter().filter_map(|frame| Decoded::new(topology, frame));
        let earlier = self.rounds.unwrap_or_default()[0];
        let is_earlier_vote = |it: &Decoded<'_>| matches!(it.body, Body::Paxos(header, _) if header.kind == Kind::Vote && header.round == earlier);
        let voters = decoded().filter(is_earlier_vote).filter_map(|it| it.voter()).collect();
        let scene = Scene::planned(topology.clone());
        let mut diagram =
            Diagram::new(&scene, &frames, 0, |it| self.forgetful(it, &voters).is_some());
        diagram.mark(sim.events().iter().filter(|event| event.at_ns <= self.until.0));
        let missed = decoded().filter_map(|it| Some((self.forgetful(&it, &voters)?, it.kind)));
        diagram.notes.extend(BTreeSet::from_iter(missed).into_iter().map(|(node, kind)| {
            let (name, instance) = (topology.name_of(node), self.instance);
            format!("{name} voted for instance {instance} in round {earlier}, yet its {kind} does not tell of that vote.")
        }));
        diagram
    }
}
