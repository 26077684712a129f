//! The learner: counts votes, runs what is decided in order, logs it, and only then answers.

mod ballots;
mod catch_up;
mod executor;
mod gaps;
pub(crate) mod process;
pub(crate) mod protocols;
mod replies;
pub(crate) mod store;
mod transfer;
mod votes;

use std::collections::BTreeMap;
use std::sync::Arc;

use paxlab_wire::internal::{
    Batch, Config, Datagram, Endpoint, Instance, Machine, Message, NodeId, Outbox, PAXOS_PORT,
    Part, Port, Received, Status, Term, Time, canonical,
};

use crate::app::StateMachine;
use crate::records::conflict::Witness;
use crate::records::log::Entry;
use crate::records::medium::Folder;
use ballots::Ballots;
use catch_up::CatchUp;
use executor::Executor;
use gaps::Source;
use replies::{reply_room, split_replies};
use store::{OpenError, Store};
use transfer::{Download, Upload};

#[derive(Default)]
struct Counters {
    votes: u64,
    executed: u64,
    repeats: u64,
    repaired: u64,
    copied: u64,
    snapshots_copied: u64,
    malformed: u64,
    too_far_ahead: u64,
    response_too_long: u64,
    conflicts: u64,
}

#[derive(Clone, Copy)]
struct Leader {
    node: NodeId,
    term: Term,
    heard: Time,
}

/// A learner's protocol logic.
pub struct Learner {
    config: Config,
    endpoint: Endpoint,
    store: Store,
    executor: Executor,
    /// Whether its state machine has snapshots.
    restores: bool,
    ballots: Ballots,
    witness: Witness,
    catch_up: CatchUp,
    leader: Option<Leader>,
    trim: Instance,
    reported: Instance,
    /// Who gets a report once the log is flushed.
    report_to: Vec<(NodeId, Part)>,
    source: Source,
    uploads: BTreeMap<NodeId, Upload>,
    download: Option<Download>,
    started: Time,
    /// Why the log cannot be written or read.
    log_error: Option<String>,
    blocked: bool,
    /// Why it cannot go on until it is restarted.
    failure: Option<String>,
    counters: Counters,
}

impl Learner {
    /// Rebuilds `machine` and the duplicate table from the snapshot and log in `folder`.
    pub fn new(
        config: &Config,
        folder: Arc<dyn Folder>,
        witness: Witness,
        machine: Box<dyn StateMachine>,
        now: Time,
    ) -> Result<Learner, OpenError> {
        let mut executor = Executor::new(machine, reply_room(config) - 2);
        let restores = executor.save().is_some();
        let store = Store::open(folder, config, &mut executor)?;
        Ok(Learner {
            config: config.clone(),
            endpoint: Endpoint::new(config, Part::Learner, now),
            executor,
            restores,
            ballots: Ballots::new(config.quorums(), config.params.layout.value_bytes),
            witness,
            catch_up: CatchUp::new(&config.params),
            leader: None,
            trim: Instance(0),
            reported: store.last(),
            report_to: Vec::new(),
            source: Source { turn: config.id.index(), ..Source::default() },
            uploads: BTreeMap::new(),
            download: None,
            started: now,
            store,
            log_error: None,
            blocked: false,
            failure: None,
            counters: Counters::default(),
        })
    }

    /// The datagram in a frame, unless the learner can take nothing now.
    fn listen<'a>(&self, frame: &'a [u8]) -> Option<Datagram<'a>> {
        Datagram::parse(frame).filter(|_| !self.blocked && self.failure.is_none())
    }

    /// The sender and the message, unless that is the router's or malformed.
    fn open<'a>(
        &mut self,
        now: Time,
        port: Port,
        datagram: &Datagram<'a>,
        out: &mut Outbox,
    ) -> Option<(NodeId, Message<'a>)> {
        match self.endpoint.open(now, port, datagram, out) {
            Received::Message(from, message) => return Some((from, message)),
            Received::Malformed => self.counters.malformed += 1,
            Received::Nothing => {}
        }
        None
    }

    fn control(&mut self, now: Time, from: NodeId, message: Message<'_>, out: &mut Outbox) {
        let (params, applied) = (self.config.params, self.store.last());
        match message {
            Message::Heartbeat { term, trim, recovered, next, .. } => {
                self.report_to.push((from, Part::Agent));
                self.trim = self.trim.max(trim);
                let known = self.leader.filter(|it| now.since(it.heard) < params.election_timeout);
                if known.is_none_or(|known| term >= known.term) {
                    self.leader = Some(Leader { node: from, term, heard: now });
                    // An earlier leader may have stamped further than anyone voted.
                    self.catch_up.horizon = next.previous().max(self.source.applied);
                    if known.is_none_or(|known| term > known.term) && applied < recovered {
                        self.catch_up.hurry(recovered);
                    }
                }
            }
            Message::Decision { instance, value } => {
                let copied = self.config.members.learners.contains(&from) || instance <= self.trim;
                self.decide(now, from, instance, value, copied)
            }
            Message::Fetch { from: first } => self.serve_from(now, from, first, out),
            Message::Repair { from: first, missing } => self.serve(now, from, first, missing, out),
            Message::Offer { source, from: lacked, stamp }
                if self.restores && applied < lacked.min(stamp.instance.next()) =>
            {
                self.take_offer(now, [from, source], stamp)
            }
            Message::Pull { asker, instance, first, missing, .. } => {
                self.upload(now, [from, asker], instance, (first, missing), out)
            }
            Message::Piece { instance, number, bytes, .. } => {
                self.take_piece(now, instance, number, bytes)
            }
            Message::Report { applied: theirs } => {
                self.source.applied = theirs;
                self.catch_up.horizon = self.catch_up.horizon.max(theirs);
            }
            Message::Ping => {
                let is_agent = self.config.members.coordinators.contains(&from);
                let part = if is_agent { Part::Agent } else { Part::Proposer };
                self.endpoint.send(from, part, &Message::Pong { leading: None }, out)
            }
            _ => {}
        }
    }

    fn run_decided(&mut self, out: &mut Outbox) {
        while let Some(chosen) = self.ballots.take(self.store.last().next()) {
            let instance = self.store.last().next();
            let batch = Batch::parse(&chosen.value);
            let value = match &batch {
                Some(batch) => batch.unpadded(&chosen.value),
                None => canonical(&chosen.value, self.config.params.layout.value_bytes),
            };
            let mut entry = Entry { instance, ran: false, digest: 0, value };
            if let Some(batch) = batch {
                let outcome = self.executor.execute(instance, &batch);
                if let Some(outcome) = outcome.filter(|outcome| outcome.instance == instance) {
                    (entry.ran, entry.digest) = (true, crc32fast::hash(&outcome.responses));
                    self.counters.response_too_long += outcome.withheld.len() as u64;
                }
                *if entry.ran {
                    &mut self.counters.executed
                } else {
                    &mut self.counters.repeats
                } += batch.count as u64;
                let asked =
                    !chosen.copied && batch.responder.is_none_or(|node| node == self.config.id);
                if let Some(outcome) = outcome.filter(|_| asked) {
                    split_replies(&batch, outcome, reply_room(&self.config), |reply| {
                        self.endpoint.send(
                            batch.client.node(),
                            Part::Proposer,
                            &Message::Reply(reply),
                            out,
                        );
                    });
                }
            }
            self.store.append(entry);
            self.store.save_if_due(&self.executor);
            self.ballots.recycle(chosen);
        }
    }

    /// Runs what it can, and has all of that on disk when it returns.
    fn advance(&mut self, out: &mut Outbox) -> std::io::Result<()> {
        if !self.blocked {
            self.run_decided(out);
        }
        self.store.flush()?;
        if self.download.is_some() {
            self.install(out);
            self.store.flush()?;
        }
        if self.failure.is_none() {
            self.run_decided(out);
        }
        self.store.flush()
    }
}

impl Machine for Learner {
    fn handle_frame(&mut self, now: Time, port: Port, frame: &[u8], out: &mut Outbox) {
        let Some(datagram) = self.listen(frame) else { return };
        if datagram.port == PAXOS_PORT {
            self.read_vote(port, &datagram).inspect(|vote| self.vote(vote));
        } else if let Some((from, message)) = self.open(now, port, &datagram, out) {
            self.control(now, from, message, out);
        }
    }

    fn poll(&mut self, now: Time, out: &mut Outbox) -> Time {
        let params = self.config.params;
        if self.failure.is_some() {
            return Time::NEVER;
        }
        if let Err(error) = self.advance(out) {
            // Nothing leaves that the log does not back.
            out.clear();
            let note = format!("acknowledges nothing, since it cannot write its log: {error}");
            if !std::mem::replace(&mut self.blocked, true) {
                out.news.push(note.clone());
            }
            self.log_error = Some(note);
            return now + params.heartbeat;
        } else if std::mem::take(&mut self.blocked) {
            self.log_error = None;
            out.news.push("can write its log again".into());
        }
        self.report_conflicts(out);
        if !params.control {
            return Time::NEVER;
        }
        let applied = self.store.last();
        if let Some(leader) =
            self.leader.filter(|_| applied >= self.reported.plus(params.trim_step()))
        {
            self.report_to.push((leader.node, Part::Agent));
            self.reported = applied;
        }
        for (to, part) in self.report_to.drain(..) {
            self.endpoint.send(to, part, &Message::Report { applied }, out);
        }
        // With no leader, only a peer can tell that there is more.
        let heard = self.leader.map_or(self.started, |leader| leader.heard);
        if now.since(heard.max(self.source.fetched_at)) >= params.election_timeout {
            self.fetch(now, out);
        }
        let deadline = self.fill_gaps(now, out).min(self.transfer(now, out));
        let deadline = deadline.min(self.endpoint.router.poll(now, out));
        deadline.min(heard.max(self.source.fetched_at) + params.election_timeout)
    }

    fn status(&self) -> Status {
        let (counters, applied) = (&self.counters, self.store.flushed);
        let note = if applied < self.trim {
            Some(format!(
                "its log ends at {applied} and the acceptors have trimmed to {}: it needs another learner's log",
                self.trim
            ))
        } else {
            let stalled = !self.config.params.control && applied < self.catch_up.horizon;
            stalled.then(|| {
                format!(
                    "stalled at instance {}: with control: false nothing repairs a gap",
                    applied.next()
                )
            })
        };
        let counted = Status::counting([
            ("received_2b", counters.votes),
            ("executed", counters.executed),
            ("repeats_skipped", counters.repeats),
            ("repaired", counters.repaired),
            ("copied", counters.copied),
            ("snapshots_copied", counters.snapshots_copied),
            ("conflicts", counters.conflicts),
            ("drop_malformed", counters.malformed),
            ("drop_too_far_ahead", counters.too_far_ahead),
            ("drop_response_too_long", counters.response_too_long),
        ]);
        Status {
            applied: (!self.blocked).then_some(applied),
            note: self.failure.clone().or(self.log_error.clone()).or(note),
            ..counted
        }
    }
}
