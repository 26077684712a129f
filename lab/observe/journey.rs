//! One request's frames, picked out of all the traffic.

use std::collections::BTreeMap;
use std::time::Duration;

use paxlab_p4::internal::Step;
use paxlab_switch::internal::Met;
use paxlab_wire::internal::{Batch, ClientId, Instance, NodeId};
use serde_json::{Value, json};

use super::decode::{Decoded, micros};
use super::quorum::Tallies;
use super::scene::Scene;
use super::sequence::{Diagram, once};
use crate::backend::frame::{Frame, Lost};
use crate::base::message::Body;
use crate::base::show;
use crate::fault::State;
use crate::topology::Topology;

/// A bound on memory, for a request that is retried for hours.
const MOST_FRAMES: usize = 50_000;

#[derive(Default)]
struct Candidate {
    frames: Vec<Frame>,
    voted_in: Vec<Instance>,
    /// As a reply said.
    ran_in: Option<Instance>,
    /// Whether that reply got to the proposer.
    answered: bool,
}

/// Others may submit the same bytes at the same time, so every batch that holds them is kept
/// until the answer tells which one it was.
pub(crate) struct Journey<'a> {
    topology: &'a Topology,
    proposer: NodeId,
    request: &'a [u8],
    /// By client and first sequence number.
    candidates: BTreeMap<(ClientId, u64), Candidate>,
    /// The claims and grants that went by meanwhile.
    elections: Vec<Frame>,
    kept: usize,
}

/// A frame's arrival, or a quorum.
pub(crate) struct Stop {
    pub(crate) after_us: f64,
    pub(crate) place: String,
    pub(crate) kind: &'static str,
    pub(crate) detail: String,
    pub(crate) json: Value,
}

/// A line for each, under the frame's own.
fn describe_steps(steps: &[Step]) -> String {
    let line = |Step { table, hit, action }: &Step| {
        let table =
            table.as_ref().map(|table| format!("{table} {}", if *hit { "hit" } else { "miss" }));
        let action =
            action.as_ref().filter(|it| *it != "NoAction").map(|action| format!("{action}()"));
        format!(
            "\n{:16}{}",
            "",
            show::value(Vec::from_iter(table.into_iter().chain(action)).join(": ").as_bytes())
        )
    };
    steps.iter().map(line).collect()
}

impl<'a> Journey<'a> {
    pub(crate) fn new(topology: &'a Topology, proposer: NodeId, request: &'a [u8]) -> Journey<'a> {
        let (candidates, elections) = (BTreeMap::new(), Vec::new());
        Journey { topology, proposer, request, candidates, elections, kept: 0 }
    }

    pub(crate) fn offer(&mut self, frame: Frame) {
        let Some(decoded) = Decoded::new(self.topology, &frame) else { return };
        if decoded.is_election() && self.elections.len() < MOST_FRAMES {
            return self.elections.push(frame);
        }
        let holds_it = |batch: &Batch<'_>| {
            batch.client.node() == self.proposer && { batch.requests }
                .any(|request| request == self.request)
        };
        let batch = decoded.value().and_then(Batch::parse).filter(holds_it);
        let (candidate, vote) = match (decoded.reply(), batch) {
            (Some(reply), _) => {
                let Some(candidate) = self.candidates.get_mut(&(reply.client, reply.first)) else {
                    return;
                };
                candidate.ran_in = Some(reply.instance);
                candidate.answered |= frame.hop[1] == self.proposer && frame.lost.is_none();
                (candidate, None)
            }
            (_, Some(batch)) if self.kept < MOST_FRAMES => {
                let vote = match &decoded.body {
                    Body::Paxos(header, _) if decoded.kind == "2B" => Some(header.instance),
                    _ => None,
                };
                (self.candidates.entry((batch.client, batch.first)).or_default(), vote)
            }
            _ => return,
        };
        candidate.voted_in.extend(vote);
        candidate.frames.push(frame);
        self.kept += 1;
    }

    /// The frames of the batch that ran in `instance`, or with none of the newest unanswered one,
    /// and the request's place in that batch.
    fn way(&self, instance: Option<Instance>) -> (&[Frame], usize) {
        let newest =
            |fits: &dyn Fn(&Candidate) -> bool| self.candidates.values().rfind(|it| fits(it));
        let ours = match instance {
            // The reply may be among the frames that were missed.
            Some(instance) => newest(&|it| it.ran_in == Some(instance))
                .or_else(|| newest(&|it| it.voted_in.contains(&instance))),
            // A reply may also have come just too late.
            None => newest(&|it| !it.answered).or_else(|| newest(&|_| true)),
        };
        let frames = ours.map_or(&[][..], |candidate| &candidate.frames);
        let batch = frames
            .first()
            .and_then(|frame| Batch::parse(Decoded::new(self.topology, frame)?.value()?));
        let focus = batch
            .and_then(|mut batch| batch.requests.position(|it| it == self.request))
            .unwrap_or(0);
        (frames, focus)
    }

    /// The way as a picture, with any election that it waited for.
    pub(crate) fn diagram(&self, instance: Option<Instance>, scene: &Scene) -> Diagram {
        let (way, focus) = self.way(instance);
        let mut frames = [way, &once(self.elections.clone())].concat();
        // A real tap sees a frame arrive, whether or not anybody reads it.
        for frame in frames.iter_mut().filter(|frame| frame.number == 0) {
            let state = scene.trouble(self.topology.node(frame.hop[1]));
            frame.lost = state.map(|_| Lost::Unread);
        }
        let mut diagram = Diagram::new(scene, &frames, focus, |_| false);
        diagram.note_faults(scene);
        diagram
    }

    /// The way as lines. `programs` has what frames met in the P4 switches.
    pub(crate) fn stops(
        &self,
        instance: Option<Instance>,
        states: &[State],
        mut programs: BTreeMap<NodeId, Vec<Met>>,
    ) -> Vec<Stop> {
        let (frames, focus) = self.way(instance);
        // The simulator tells of a loss before the frame would have arrived.
        let mut frames = Vec::from_iter(frames);
        frames.sort_by_key(|frame| frame.at);
        let zero = frames.first().map_or(Duration::ZERO, |frame| frame.at);
        let name = |node: NodeId| self.topology.name_of(node);
        let (mut stops, mut tallies) = (Vec::new(), Tallies::new(self.topology));
        for decoded in frames.iter().filter_map(|frame| Decoded::new(self.topology, frame)) {
            let ([from, to], after_us) = (decoded.frame.hop, micros(decoded.frame.at, zero));
            let (mut detail, state) = (decoded.detail(focus), states[to.index()]);
            if let Some(lost) = decoded.frame.lost.filter(|_| !decoded.frame.has_crossed()) {
                detail += &format!(" ({lost})");
            } else if state != State::Running {
                detail += &format!(" ({} is {state})", name(to));
            }
            let (place, mut json) = (format!("{} -> {}", name(from), name(to)), decoded.json(zero));
            let port = self.topology.port(to, from);
            let is_this =
                |met: &Met| Some(met.port.index()) == port && met.frame == decoded.frame.bytes;
            if let Some(met) = programs
                .get_mut(&to)
                .and_then(|all| Some(all.remove(all.iter().position(is_this)?)))
            {
                detail += &describe_steps(&met.steps);
                json.insert("steps".into(), json!(met.steps));
            }
            stops.push(Stop { after_us, place, kind: decoded.kind, detail, json: json.into() });
            stops.extend(
                (state == State::Running).then(|| tallies.count(&decoded, after_us)).flatten(),
            );
        }
        stops
    }
}
