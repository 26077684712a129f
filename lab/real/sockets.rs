//! Talking to nodes, through the folder in which they listen.

use std::collections::btree_map::{BTreeMap, Entry};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};
use std::{io, thread};

use paxlab_hosts::internal::{Answer, LoadSpec, LoadStats, Order};
use paxlab_nic::internal::{Ask, Connection, socket_name};
use paxlab_wire::internal::{NodeId, Part, Status};

use super::sys::wait_for;
use crate::backend::Progress;
use crate::record::run::is_live;
use crate::topology::{Node, Role};

pub(super) const ANSWER_LIMIT: Duration = Duration::from_secs(1);

/// Those of a node that answer.
pub(super) fn parts(node: &Node) -> impl Iterator<Item = Part> + use<> {
    let parts = [
        (node.has_pipeline(), Part::Agent),
        (node.is(Role::Learner), Part::Learner),
        (node.is(Role::Proposer), Part::Proposer),
    ];
    let answers = node.answers();
    parts.into_iter().filter(move |part| answers && part.0).map(|part| part.1)
}

/// What a running node answers.
pub(super) fn ask(folder: &Path, node: &Node, question: &Ask) -> io::Result<Status> {
    // A replica is one machine, which answers as a switch does.
    let mut asked = parts(node).take(if node.has_pipeline() { 1 } else { 2 });
    asked.try_fold(Status::default(), |status, part| {
        let mut connection = Connection::open(folder, &socket_name(&node.name, part))?;
        connection.stream().set_read_timeout(Some(ANSWER_LIMIT))?;
        connection.send(question)?;
        Ok(status.and(connection.receive()?))
    })
}

pub(super) struct Proposers {
    folder: PathBuf,
    open: BTreeMap<NodeId, Connection>,
}

impl Proposers {
    pub(super) fn new(folder: PathBuf) -> Proposers {
        Proposers { folder, open: BTreeMap::new() }
    }

    fn exchange(&mut self, via: &Node, request: Vec<u8>, timeout: Duration) -> io::Result<Answer> {
        let connection = match self.open.entry(via.id) {
            Entry::Occupied(open) => open.into_mut(),
            Entry::Vacant(room) => room
                .insert(Connection::open(&self.folder, &socket_name(&via.name, Part::Proposer))?),
        };
        // The proposer keeps to the timeout, unless it has been paused.
        connection.stream().set_read_timeout(Some(timeout + Duration::from_secs(1)))?;
        connection.send(&Order::Submit { request, timeout })?;
        connection.receive()
    }

    pub(super) fn submit(
        &mut self,
        via: &Node,
        request: Vec<u8>,
        timeout: Duration,
    ) -> Receiver<Answer> {
        let (sender, receiver) = mpsc::channel();
        match self.exchange(via, request, timeout) {
            Ok(answer) => _ = sender.send(answer),
            Err(_) => _ = self.open.remove(&via.id),
        }
        receiver
    }

    pub(super) fn load(&self, via: &Node, spec: LoadSpec, progress: Sender<Progress>) {
        let (folder, socket, id) =
            (self.folder.clone(), socket_name(&via.name, Part::Proposer), via.id);
        thread::spawn(move || follow_load(&folder, &socket, id, &spec, &progress));
    }
}

/// Runs one proposer's share of a load, and resumes a timed one when the proposer is back.
fn follow_load(
    folder: &Path,
    socket: &str,
    proposer: NodeId,
    spec: &LoadSpec,
    progress: &Sender<Progress>,
) {
    let started = Instant::now();
    let left = || spec.duration.saturating_sub(started.elapsed());
    let patience = || if spec.duration == Duration::MAX { Duration::ZERO } else { left() };
    for stint in 0.. {
        let report = |stats: LoadStats, last: bool| {
            progress.send(Progress { proposer, stint, stats, last }).is_ok()
        };
        let connect = || {
            Connection::open(folder, socket)
                .ok()
                .map(Some)
                .or_else(|| (!is_live(&folder.join(".."))).then_some(None))
        };
        let may_start = stint == 0 || !patience().is_zero();
        let Some(mut connection) =
            may_start.then(|| wait_for(patience(), connect)).flatten().flatten()
        else {
            report(LoadStats::default(), true);
            return;
        };
        let _ = connection.send(&Order::Load(LoadSpec {
            duration: if patience().is_zero() { spec.duration } else { left() },
            ..spec.clone()
        }));
        while let Ok(stats) = connection.receive::<LoadStats>() {
            let last = stats.finished;
            if !report(stats, last) || last {
                return;
            }
        }
    }
}
