//! The proposer: packs waiting requests into values, records them, and retries until each is
//! answered or out of time.

pub(crate) mod direct;
mod flight;
mod pace;
mod recorder;
mod route;
pub(crate) mod service;
pub(crate) mod workload;

use std::collections::VecDeque;
use std::time::Duration;

use paxlab_wire::internal::{
    BATCH_OVERHEAD, BatchBuilder, ClientId, Config, Datagram, Endpoint, Message, NodeId, Outbox,
    Part, Port, Received, Reply, Status, Time,
};

use crate::error::SubmitError;
use flight::{Ended, Flight, Request, Ticket};
use pace::Pace;
use recorder::Recorder;
use route::Route;

/// About how many pings all proposers together may send in the time of one heartbeat.
const PINGS_A_HEARTBEAT: usize = 32;
/// How often it looks whether the lab's check has caught up, and for how long that is no news.
const CHECK_EVERY: Duration = Duration::from_millis(1);
const CHECK_PATIENCE: Duration = Duration::from_millis(500);

/// The answer to a request.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Response {
    /// The consensus instance in which the request ran.
    pub instance: u64,
    /// What the state machine answered.
    pub value: Vec<u8>,
}

struct Core {
    config: Config,
    client: ClientId,
    endpoint: Endpoint,
    history: Recorder,
    history_error: Option<String>,
    /// From when and until when it has held requests back for the check.
    held: Option<(Time, Time)>,
    pace: Pace,
    sequence: u64,
    /// Batches under way, and batches that wait for room in the window, both in sequence.
    sent: VecDeque<Flight>,
    queued: VecDeque<Flight>,
    /// No request times out before this.
    expires: Time,
    route: Route,
    /// The learner that answered first. The others need not answer until the next ping.
    responder: Option<NodeId>,
    ping_at: Time,
    /// The earliest time for a ping, once a first request has waited.
    may_ping_at: Option<Time>,
    resend_all: bool,
    ended: Vec<Ended>,
    acknowledged: u64,
    /// The latencies of those, added up.
    waited_ns: u128,
    unknown: u64,
    retries: u64,
}

impl Core {
    fn new(config: &Config, history: Recorder, now: Time, seed: u64) -> Core {
        Core {
            config: config.clone(),
            client: ClientId::new(config.id, seed),
            endpoint: Endpoint::new(config, Part::Proposer, now),
            history,
            history_error: None,
            held: None,
            pace: Pace::new(config),
            sequence: 0,
            sent: VecDeque::new(),
            queued: VecDeque::new(),
            expires: Time::NEVER,
            route: Route::new(config),
            responder: None,
            ping_at: Time::NEVER,
            may_ping_at: None,
            resend_all: false,
            ended: Vec::new(),
            acknowledged: 0,
            waited_ns: 0,
            unknown: 0,
            retries: 0,
        }
    }

    /// Whether a request of `len` bytes can be submitted now.
    fn admit(&self, len: usize) -> Result<(), SubmitError> {
        let value_bytes = self.config.params.layout.value_bytes;
        match (value_bytes.checked_sub(BATCH_OVERHEAD), &self.history_error) {
            (None, _) => Err(SubmitError::NoRoom { value_bytes, needed: BATCH_OVERHEAD }),
            (Some(limit), _) if len > limit => Err(SubmitError::TooLong { len, limit }),
            (_, Some(error)) => Err(SubmitError::Unrecorded(error.clone())),
            _ => Ok(()),
        }
    }

    /// Queues a request that was admitted, in one value with those before it if `pack` allows.
    fn submit(&mut self, now: Time, payload: &[u8], deadline: Time, ticket: Ticket, pack: bool) {
        let value_bytes = self.config.params.layout.value_bytes;
        let joins = |last: &Flight| pack && !last.recorded && last.batch.fits(payload, value_bytes);
        if !self.queued.back().is_some_and(joins) {
            let room = if pack { value_bytes } else { BATCH_OVERHEAD + payload.len() };
            let batch = BatchBuilder::new(self.client, self.sequence, room);
            self.queued.push_back(Flight::new(batch, (room / (payload.len() + 2)).min(1024)));
        }
        let last = self.queued.len() - 1;
        self.queued[last].push(payload, Request { ticket: Some(ticket), start: now, deadline });
        self.expires = self.expires.min(deadline);
        self.sequence += 1;
    }

    fn handle_frame(&mut self, now: Time, port: Port, frame: &[u8], out: &mut Outbox) {
        let Some(datagram) = Datagram::parse(frame) else { return };
        match self.endpoint.open(now, port, &datagram, out) {
            Received::Message(from, Message::Reply(reply)) if reply.client == self.client => {
                self.reply(now, from, reply)
            }
            Received::Message(from, Message::Tentative { round, hash, reply })
                if reply.client == self.client =>
            {
                let flight = self.place_of(&reply).map(|at| &mut self.sent[at]);
                if flight
                    .is_some_and(|it| it.tentatives.count(self.config.quorums(), from, round, hash))
                {
                    self.reply(now, from, reply)
                }
            }
            Received::Message(from, Message::Pong { leading }) => {
                self.resend_all |= self.route.pong(&self.config, now, from, leading)
            }
            _ => {}
        }
    }

    fn place_of(&self, reply: &Reply<'_>) -> Option<usize> {
        self.sent.binary_search_by_key(&reply.first, |flight| flight.batch.first()).ok()
    }

    fn reply(&mut self, now: Time, from: NodeId, reply: Reply<'_>) {
        let Some(at) = self.place_of(&reply) else { return };
        self.responder.get_or_insert(from);
        let flight = &mut self.sent[at];
        let waited = flight.acknowledge(now, reply, &mut self.history.writer, &mut self.ended);
        self.waited_ns += u128::from(waited);
        if flight.waiting == 0 {
            self.pace.answered(now, flight);
            self.sent.remove(at);
        }
    }

    /// Ends the requests that are out of time.
    fn expire(&mut self, now: Time) {
        if now < self.expires {
            return;
        }
        let overdue =
            self.queued.iter().rposition(|flight| now >= flight.expires).map_or(0, |last| last + 1);
        // The history lists batches in sequence, so the earlier ones are recorded too.
        self.queued
            .iter_mut()
            .take(overdue)
            .for_each(|flight| flight.record(&mut self.history.writer));
        for flight in
            self.sent.iter_mut().chain(&mut self.queued).filter(|flight| now >= flight.expires)
        {
            flight.expire(now, &mut self.history.writer, &mut self.ended);
        }
        self.sent.retain(|flight| flight.waiting > 0);
        self.queued.retain(|flight| flight.waiting > 0);
        self.expires = self
            .sent
            .iter()
            .chain(&self.queued)
            .map(|flight| flight.expires)
            .min()
            .unwrap_or(Time::NEVER);
    }

    /// Writes the history, and then sends whatever is due. Returns the next deadline.
    fn transmit(&mut self, now: Time, out: &mut Outbox) -> Time {
        let holds = !self.queued.is_empty() && self.history.must_wait();
        self.held = holds.then(|| (self.held.map_or(now, |(since, _)| since), now));
        // The last batch in the queue may still grow.
        while !holds && self.sent.len() < self.pace.window(self.queued.len() > 1) {
            let Some(mut flight) = self.queued.pop_front() else { break };
            flight.record(&mut self.history.writer);
            self.sent.push_back(flight);
        }
        self.history_error = self.history.flush().err().map(|error| error.to_string());
        match self.history_error {
            Some(_) => self.expires.min(now + self.config.params.heartbeat),
            None => {
                self.send_due(now, out).min(if holds { now + CHECK_EVERY } else { Time::NEVER })
            }
        }
    }

    fn send_due(&mut self, now: Time, out: &mut Outbox) -> Time {
        let params = self.config.params;
        let resend_all = std::mem::take(&mut self.resend_all);
        let Some(oldest) = self.sent.front().map(|flight| flight.batch.first()) else {
            (self.ping_at, self.responder) = (Time::NEVER, None);
            if self.queued.is_empty() {
                self.expires = Time::NEVER;
            }
            return Time::NEVER;
        };
        self.ping_at = self.ping_at.min(now + params.heartbeat);
        if resend_all {
            self.pace.start_over();
        }
        // The one that has waited longest goes first, so that probes take turns.
        let longest = self
            .sent
            .iter()
            .enumerate()
            .min_by_key(|(_, flight)| (flight.attempts == 0, flight.sent));
        let first = longest.map_or(0, |(at, _)| at);
        let mut deadline = self.expires;
        for at in [first].into_iter().chain((0..self.sent.len()).filter(|at| *at != first)) {
            let flight = &mut self.sent[at];
            let is_late = flight.attempts > 0 && now >= self.pace.retry_at(flight);
            if is_late {
                if self.responder.take().is_some() || at == first {
                    self.ping_at = now;
                }
                self.pace.lost(now, flight);
                self.route.retry(&self.config, now);
            }
            if is_late || resend_all || flight.attempts == 0 {
                self.retries += u64::from(flight.attempts > 0);
                flight.batch.prepare(oldest, self.responder.filter(|_| flight.attempts == 0));
                (flight.attempts, flight.sent) = (flight.attempts + 1, now);
                flight.first_sent = flight.first_sent.min(now);
                // A retry goes by way of the leader, which is sure to reach a majority.
                match flight.attempts == 1 && self.route.is_direct(&self.config) {
                    true => direct::send(&self.config, &self.endpoint, flight.batch.value(), out),
                    false => {
                        self.route.send(&self.config, &self.endpoint, flight.batch.value(), out)
                    }
                }
            }
            deadline = deadline.min(self.pace.retry_at(flight));
        }
        if now >= self.ping_at {
            self.ping(now, out);
        }
        deadline.min(self.ping_at)
    }

    fn ping(&mut self, now: Time, out: &mut Outbox) {
        let Config { params, members, .. } = &self.config;
        (self.ping_at, self.responder) = (now + params.heartbeat, None);
        // In a large lab pings would drown the heartbeats, so there they are spaced out, and each
        // proposer starts at another moment.
        let pairs = members.proposers.len() * members.coordinators.len();
        let gap = params.heartbeat * (pairs / PINGS_A_HEARTBEAT) as u32;
        let first = now + gap * u32::from(self.client.0 as u8) / 256;
        if now < *self.may_ping_at.get_or_insert(first) {
            return;
        }
        self.may_ping_at = Some(now + gap);
        for coordinator in members.coordinators.iter().filter(|_| params.control) {
            self.endpoint.send(*coordinator, Part::Agent, &Message::Ping, out);
        }
    }

    fn status(&self) -> Status {
        let counters = [
            ("acknowledged", self.acknowledged),
            ("waited_us", (self.waited_ns / 1000) as u64),
            ("unknown", self.unknown),
            ("retries", self.retries),
        ];
        let note = self
            .history_error
            .as_ref()
            .map(|error| format!("sends nothing, since it cannot write its history: {error}"));
        let held = self.held.filter(|(since, until)| until.since(*since) > CHECK_PATIENCE);
        let note = note.or(held.map(|_| {
            "holds requests back until the check has caught up, to stay within records.keep".into()
        }));
        Status { note, ..Status::counting(counters) }
    }
}
