//! The learner: counts votes, runs what is decided in order, logs it, and only then answers.

mod ballots;
mod chase;
mod executor;
mod gaps;
pub(crate) mod process;
mod replies;

use std::sync::Arc;

use paxlab_wire::internal::{
    Batch, Config, Datagram, Instance, Kind, Machine, Message, NodeId, Outbox, PAXOS_PORT, Part,
    Port, Post, Status, Term, Time, canonical,
};

use crate::app::StateMachine;
use crate::records::RecordError;
use crate::records::log::{Entry, Log};
use crate::records::medium::Medium;
use ballots::Ballots;
use chase::{Chase, SPAN};
use executor::Executor;
use replies::{reply_room, split_replies};

#[derive(Default)]
struct Counters {
    votes: u64,
    executed: u64,
    repeats: u64,
    repaired: u64,
    copied: u64,
    malformed: u64,
    too_far_ahead: u64,
    response_too_long: u64,
}

/// A learner's protocol logic.
pub struct Learner {
    config: Config,
    post: Post,
    log: Log,
    executor: Executor,
    ballots: Ballots,
    chase: Chase,
    /// The leader, its term, and when it was last heard.
    leader: Option<(NodeId, Term, Time)>,
    trim: Instance,
    reported: Instance,
    /// Who gets a report once the log is flushed.
    report_to: Vec<(NodeId, Part)>,
    /// Counts through the other learners, for copying.
    peer_turn: usize,
    peer_applied: Instance,
    fetched_at: (Instance, Time),
    /// Why the log cannot be written or read.
    log_error: Option<String>,
    blocked: bool,
    counters: Counters,
}

impl Learner {
    /// Rebuilds `machine` and the duplicate table from the log in `medium`.
    pub fn new(
        config: &Config,
        medium: Arc<dyn Medium>,
        machine: Box<dyn StateMachine>,
        now: Time,
    ) -> Result<Learner, RecordError> {
        let mut executor = Executor::new(machine, reply_room(config) - 2);
        let log = Log::open(medium, |entry| {
            if let Some(batch) = Batch::parse(entry.value) {
                executor.execute(entry.instance, &batch);
            }
        })?;
        Ok(Learner {
            config: config.clone(),
            post: Post::new(config, Part::Learner),
            executor,
            ballots: Ballots::default(),
            chase: Chase::default(),
            leader: None,
            trim: Instance(0),
            reported: log.last(),
            report_to: Vec::new(),
            peer_turn: config.id.index(),
            peer_applied: Instance(0),
            fetched_at: (log.last(), now),
            log,
            log_error: None,
            blocked: false,
            counters: Counters::default(),
        })
    }

    /// Whether `instance` is still to run, and near enough to keep in memory.
    fn awaits(&mut self, instance: Instance) -> bool {
        let near = instance <= self.log.last().plus(2 * self.config.params.window.max(SPAN));
        self.counters.too_far_ahead += u64::from(!near);
        near && instance > self.log.last()
    }

    fn vote(&mut self, port: Port, datagram: &Datagram<'_>) -> Option<()> {
        let Config { params, members, ports, .. } = &self.config;
        let (header, value) = params.layout.parse(datagram.payload)?;
        if header.kind != Kind::Vote {
            return Some(());
        }
        let voter = match ports.get(port.index())?.votes_of {
            Some(acceptor) => acceptor,
            None if params.layout.acceptor_id_bits > 0 => NodeId(header.acceptor.try_into().ok()?),
            None => NodeId::from_ip(datagram.source)?,
        };
        let quorum = members.is_acceptor(voter).then(|| members.quorum())?;
        self.counters.votes += 1;
        self.chase.horizon = self.chase.horizon.max(header.instance);
        if self.awaits(header.instance) {
            self.ballots.vote(header.instance, header.round, value, voter, quorum);
        }
        Some(())
    }

    fn control(&mut self, now: Time, from: NodeId, message: Message<'_>, out: &mut Outbox) {
        let (params, applied) = (self.config.params, self.log.last());
        match message {
            Message::Heartbeat { term, trim, recovered, next, .. } => {
                self.report_to.push((from, Part::Agent));
                self.trim = self.trim.max(trim);
                let known =
                    self.leader.filter(|(.., heard)| now.since(*heard) < params.election_timeout);
                if known.is_none_or(|(_, known, _)| term >= known) {
                    self.leader = Some((from, term, now));
                    // An earlier leader may have stamped further than anyone voted.
                    self.chase.horizon = next.previous().max(self.peer_applied);
                    if known.is_none_or(|(_, known, _)| term > known) && applied < recovered {
                        self.chase.hurry(now, &params, applied, recovered);
                    }
                }
            }
            Message::Decision { instance, value } if self.awaits(instance) => {
                let copied = self.config.members.learners.contains(&from);
                self.ballots.decide(instance, value, copied);
                *if copied { &mut self.counters.copied } else { &mut self.counters.repaired } += 1;
            }
            Message::Fetch { from: first } => self.serve_fetch(now, from, first, out),
            // The end of a peer's answer to a fetch. If that brought anything, ask for more.
            Message::Report { applied: theirs } => {
                self.peer_applied = theirs;
                self.chase.horizon = self.chase.horizon.max(theirs);
                if self.ballots.is_decided(applied.next()) || applied > self.fetched_at.0 {
                    self.chase.hurry(now, &params, applied, theirs);
                }
            }
            Message::Ping => {
                let is_agent = self.config.members.coordinators.contains(&from);
                let part = if is_agent { Part::Agent } else { Part::Proposer };
                self.post.tell(now, (from, part), &Message::Pong { leading: None }, out)
            }
            _ => {}
        }
    }

    fn run_decided(&mut self, now: Time, out: &mut Outbox) {
        while let Some(chosen) = self.ballots.take(self.log.last().next()) {
            let instance = self.log.last().next();
            let value = canonical(&chosen.value, self.config.params.layout.value_bytes);
            let mut entry = Entry { instance, ran: false, digest: 0, value };
            if let Some(batch) = Batch::parse(value) {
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
                        self.post.tell(
                            now,
                            (batch.client.node(), Part::Proposer),
                            &Message::Reply(reply),
                            out,
                        );
                    });
                }
            }
            self.log.append(entry);
        }
    }
}

impl Machine for Learner {
    fn handle_frame(&mut self, now: Time, port: Port, frame: &[u8], out: &mut Outbox) {
        let Some(datagram) = Datagram::parse(frame).filter(|_| !self.blocked) else { return };
        let understood = if datagram.port == PAXOS_PORT {
            self.vote(port, &datagram)
        } else if datagram.port == Part::Learner as u16 {
            self.post
                .open(now, &datagram)
                .map(|(from, message)| self.control(now, from, message, out))
        } else {
            return;
        };
        self.counters.malformed += u64::from(understood.is_none());
    }

    fn poll(&mut self, now: Time, out: &mut Outbox) -> Time {
        let params = self.config.params;
        if !self.blocked {
            self.run_decided(now, out);
        }
        if let Err(error) = self.log.flush() {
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
        }
        if !params.control {
            return Time::NEVER;
        }
        let applied = self.log.last();
        if let Some((leader, ..)) =
            self.leader.filter(|_| applied >= self.reported.plus(params.trim_step()))
        {
            self.report_to.push((leader, Part::Agent));
            self.reported = applied;
        }
        for to in self.report_to.drain(..) {
            let send = if to.1 == Part::Agent { Post::ask } else { Post::tell };
            send(&mut self.post, now, to, &Message::Report { applied }, out);
        }
        if let Some(want) = self.chase.poll(now, &params, applied) {
            self.ask_for(now, want, out);
        }
        // With no leader, only a peer can tell that there is more.
        let last_news = self.leader.map_or(Time(0), |(.., heard)| heard).max(self.fetched_at.1);
        if now.since(last_news) >= params.election_timeout {
            self.fetch(now, true, out);
        }
        self.chase.deadline().min(last_news.max(self.fetched_at.1) + params.election_timeout)
    }

    fn status(&self) -> Status {
        let (counters, applied) = (&self.counters, self.log.last());
        let note = if applied < self.trim {
            Some(format!(
                "its log ends at {applied} and the acceptors have trimmed to {}: it needs another learner's log",
                self.trim
            ))
        } else {
            let stalled = !self.config.params.control && applied < self.chase.horizon;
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
            ("drop_malformed", counters.malformed),
            ("drop_too_far_ahead", counters.too_far_ahead),
            ("drop_response_too_long", counters.response_too_long),
        ]);
        Status {
            applied: (!self.blocked).then_some(applied),
            note: self.log_error.clone().or(note),
            ..counted
        }
    }
}
