//! Message diagrams: a line for each node, and an arrow for each frame.

mod svg;

use std::collections::BTreeMap;
use std::{fs, io};

use serde::{Deserialize, Serialize};

use super::decode::Decoded;
use super::scene::Scene;
use crate::backend::frame::Frame;
use crate::base::show::counted;
use crate::record::events::{Event, Kind};
use crate::record::run::Run;

/// In the folder of a simulated run that has a violation.
const FILE: &str = "messages.json";
const MOST_ARROWS: usize = 160;
const MOST_MARKS: usize = 30;

#[derive(Serialize, Deserialize)]
pub(crate) struct Diagram {
    lanes: Vec<Lane>,
    arrows: Vec<Arrow>,
    marks: Vec<Mark>,
    /// Sentences for below the picture.
    pub(super) notes: Vec<String>,
}

#[derive(Serialize, Deserialize)]
struct Lane {
    node: String,
    /// Its state, if it is not running throughout.
    trouble: Option<String>,
}

#[derive(Serialize, Deserialize)]
struct Arrow {
    from: String,
    to: String,
    sent_ns: u64,
    at_ns: u64,
    kind: String,
    detail: String,
    lost: Option<String>,
    /// Whether it is the one to look at.
    stressed: bool,
}

/// A fault.
#[derive(Serialize, Deserialize)]
struct Mark {
    at_ns: u64,
    node: Option<String>,
    text: String,
}

/// Of the frames that are alike, the first that was read, or else the first.
pub(super) fn once(frames: Vec<Frame>) -> Vec<Frame> {
    let mut first = BTreeMap::new();
    for frame in frames {
        let kept = first.entry((frame.hop, frame.bytes.clone())).or_insert_with(|| frame.clone());
        if kept.lost.is_some() && frame.lost.is_none() {
            *kept = frame;
        }
    }
    first.into_values().collect()
}

impl Diagram {
    /// Of a batch it quotes the request at `focus`.
    pub(super) fn new(
        scene: &Scene,
        frames: &[Frame],
        focus: usize,
        is_stressed: impl Fn(&Decoded<'_>) -> bool,
    ) -> Diagram {
        let topology = &scene.topology;
        let mut frames = Vec::from_iter(frames.iter().filter_map(|it| Decoded::new(topology, it)));
        frames.sort_by_key(|it| (it.frame.sent, it.frame.number));
        // The start and the end say the most.
        let cut = frames.len().saturating_sub(MOST_ARROWS);
        let middle = (frames.len() - cut) / 2;
        frames.drain(middle..middle + cut);
        let mut nodes = Vec::from_iter(topology.in_file_order());
        nodes.retain(|node| frames.iter().any(|it| it.frame.hop.contains(&node.id)));
        nodes.sort_by_key(|node| scene.rank(node));
        let lanes = nodes.into_iter().map(|node| Lane {
            node: node.name.clone(),
            trouble: scene.trouble(node).map(|state| state.to_string()),
        });
        let arrows = frames.iter().map(|it| Arrow {
            from: topology.name_of(it.frame.hop[0]).into(),
            to: topology.name_of(it.frame.hop[1]).into(),
            sent_ns: it.frame.sent.as_nanos() as u64,
            at_ns: it.frame.at.as_nanos() as u64,
            kind: it.kind.into(),
            detail: it.gist(focus),
            lost: it.frame.lost.map(|lost| lost.to_string()),
            stressed: is_stressed(it),
        });
        let note = format!("Left out in the middle: {}.", counted(cut as u64, "message"));
        let notes = Vec::from_iter((cut > 0).then_some(note));
        Diagram { lanes: lanes.collect(), arrows: arrows.collect(), marks: Vec::new(), notes }
    }

    /// Adds the faults among `events`, or the last of them.
    pub(crate) fn mark<'a>(&mut self, events: impl Iterator<Item = &'a Event>) {
        let faults = events.filter(|event| event.kind == Kind::Fault);
        self.marks.extend(faults.map(|event| Mark {
            at_ns: event.at_ns,
            node: event.node.clone(),
            text: event.text.replace('\n', "; "),
        }));
        let cut = self.marks.drain(..self.marks.len().saturating_sub(MOST_MARKS)).count() as u64;
        self.notes
            .extend((cut > 0).then(|| format!("Left out: {}.", counted(cut, "earlier fault"))));
    }

    /// Says which links have a fault.
    pub(super) fn note_faults(&mut self, scene: &Scene) {
        self.notes.extend(scene.fault_lines().take(MOST_MARKS));
    }

    pub(crate) fn write(&self, run: &Run) -> io::Result<()> {
        fs::write(run.folder.join(FILE), serde_json::to_vec(self)?)
    }

    pub(crate) fn read(run: &Run) -> Option<Diagram> {
        serde_json::from_slice(&fs::read(run.folder.join(FILE)).ok()?).ok()
    }
}
