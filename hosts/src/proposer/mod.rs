//! The proposer: packs waiting requests into values, records them, and retries until each is
//! answered or out of time.

mod pace;
pub(crate) mod service;
pub(crate) mod workload;

use std::collections::VecDeque;
use std::sync::Arc;

use paxlab_wire::internal::{
    BATCH_OVERHEAD, BatchBuilder, ClientId, Config, Datagram, Header, Instance, Items, Kind,
    Message, NodeId, Outbox, Part, Post, Reply, Round, Status, Target, Term, Time,
};

use crate::error::SubmitError;
use crate::records::Writer;
use crate::records::history::{Event, HISTORY};
use crate::records::medium::Medium;
use pace::Pace;

/// The answer to a request.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Response {
    /// The consensus instance in which the request ran.
    pub instance: u64,
    /// What the state machine answered.
    pub value: Vec<u8>,
}

/// Says who waits for a request.
#[derive(Clone, Copy)]
enum Ticket {
    Caller(u64),
    /// A workload, and when it meant to send the request.
    Load(u32, Time),
}

struct Request {
    /// Nothing once the request has ended.
    ticket: Option<Ticket>,
    start: Time,
    deadline: Time,
}

struct Flight {
    batch: BatchBuilder,
    requests: Vec<Request>,
    waiting: usize,
    /// No request of it times out before this.
    expires: Time,
    /// Recorded in the history, and so closed to further requests.
    recorded: bool,
    attempts: u32,
    sent: Time,
}

impl Flight {
    fn record(&mut self, history: &mut Writer) {
        if !std::mem::replace(&mut self.recorded, true) {
            let runs = self.requests.chunk_by(|a, b| a.start == b.start);
            let starts = runs.map(|run| (run.len() as u16, run[0].start)).collect();
            history.push(|body| Event::Begin { starts, value: self.batch.value() }.write(body));
        }
    }
}

struct Core {
    config: Config,
    client: ClientId,
    post: Post,
    history: Writer,
    history_error: Option<String>,
    pace: Pace,
    sequence: u64,
    /// Batches under way, and batches that wait for room in the window, both in sequence.
    sent: VecDeque<Flight>,
    queued: VecDeque<Flight>,
    /// No request times out before this.
    expires: Time,
    /// The leader, its term, and when it last said so.
    leader: (NodeId, Term, Time),
    /// While the leader is silent, a coordinator that answers, and may hand requests on to it.
    stand_in: Option<NodeId>,
    /// The learner that answered first. The others need not answer until the next ping.
    responder: Option<NodeId>,
    ping_at: Time,
    resend_all: bool,
    /// Requests that ended: with a response, which is kept only for callers, or with none.
    ended: Vec<(Ticket, Option<Response>)>,
    acknowledged: u64,
    unknown: u64,
    retries: u64,
}

impl Core {
    fn new(config: &Config, history: Arc<dyn Medium>, seed: u64) -> Core {
        Core {
            config: config.clone(),
            client: ClientId::new(config.id, seed),
            post: Post::new(config, Part::Proposer),
            history: Writer::new(history, HISTORY, 0),
            history_error: None,
            pace: Pace::new(config),
            sequence: 0,
            sent: VecDeque::new(),
            queued: VecDeque::new(),
            expires: Time::NEVER,
            leader: (
                config.members.coordinators.first().copied().unwrap_or_default(),
                Term(0),
                Time(0),
            ),
            stand_in: None,
            responder: None,
            ping_at: Time::NEVER,
            resend_all: false,
            ended: Vec::new(),
            acknowledged: 0,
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
            self.queued.push_back(Flight {
                batch: BatchBuilder::new(self.client, self.sequence, room),
                requests: Vec::with_capacity((room / (payload.len() + 2)).min(1024)),
                waiting: 0,
                expires: deadline,
                recorded: false,
                attempts: 0,
                sent: now,
            });
        }
        let last = self.queued.len() - 1;
        let flight = &mut self.queued[last];
        flight.batch.push(payload);
        flight.requests.push(Request { ticket: Some(ticket), start: now, deadline });
        flight.waiting += 1;
        flight.expires = flight.expires.min(deadline);
        self.expires = self.expires.min(deadline);
        self.sequence += 1;
    }

    fn handle_frame(&mut self, now: Time, frame: &[u8]) {
        match Datagram::parse(frame).and_then(|datagram| self.post.open(now, &datagram)) {
            Some((from, Message::Reply(reply))) if reply.client == self.client => {
                self.reply(now, from, reply)
            }
            Some((from, Message::Pong { leading: Some(term) })) => {
                let (leader, known, heard) = self.leader;
                if term >= known || now.since(heard) >= self.config.params.election_timeout {
                    // What an earlier leader was sent is most likely lost.
                    self.resend_all |= (from, term) != (leader, known) && known != Term(0);
                    (self.leader, self.stand_in) = ((from, term, now), None);
                }
            }
            Some((from, Message::Pong { leading: None }))
                if self.config.members.coordinators.contains(&from)
                    && now.since(self.leader.2) >= self.config.params.election_timeout =>
            {
                self.stand_in = Some(from);
            }
            _ => {}
        }
    }

    fn reply(&mut self, now: Time, from: NodeId, reply: Reply<'_>) {
        let Ok(at) = self.sent.binary_search_by_key(&reply.first, |flight| flight.batch.first())
        else {
            return;
        };
        self.responder.get_or_insert(from);
        let (flight, index) = (&mut self.sent[at], usize::from(reply.index));
        let echoed = flight.batch.requests().0 == reply.responses && index == 0;
        // Each run of requests that still wait gets one record.
        let mut record = |position: usize, count: usize, responses: &[u8]| {
            if count > 0 {
                let (sequence, count) = (reply.first + (position - count) as u64, count as u16);
                let responses = if echoed { &[] } else { responses };
                let event = Event::Acknowledged {
                    sequence,
                    count,
                    end: now,
                    instance: reply.instance,
                    responses,
                };
                self.history.push(|body| event.write(body));
            }
        };
        let (mut position, mut count, mut run) = (index, 0, 0..0);
        for (request, response) in
            flight.requests.iter_mut().skip(index).zip(Items(reply.responses))
        {
            let end = run.end + 2 + response.len();
            if let Some(ticket) = request.ticket.take() {
                let value =
                    if let Ticket::Caller(_) = ticket { response.to_vec() } else { Vec::new() };
                self.ended.push((ticket, Some(Response { instance: reply.instance.0, value })));
                flight.waiting -= 1;
                self.acknowledged += 1;
                (count, run) = (count + 1, run.start..end);
            } else {
                record(position, count, &reply.responses[run]);
                (count, run) = (0, end..end);
            }
            position += 1;
        }
        record(position, count, &reply.responses[run]);
        if flight.waiting == 0 {
            if flight.attempts == 1 {
                self.pace.answered(now.since(flight.sent));
            }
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
        self.queued.iter_mut().take(overdue).for_each(|flight| flight.record(&mut self.history));
        for flight in
            self.sent.iter_mut().chain(&mut self.queued).filter(|flight| now >= flight.expires)
        {
            flight.expires = Time::NEVER;
            for (sequence, request) in (flight.batch.first()..).zip(&mut flight.requests) {
                if let Some(ticket) = request.ticket.take_if(|_| now >= request.deadline) {
                    self.history.push(|body| Event::Unknown { sequence, end: now }.write(body));
                    self.ended.push((ticket, None));
                    flight.waiting -= 1;
                    self.unknown += 1;
                } else if request.ticket.is_some() {
                    flight.expires = flight.expires.min(request.deadline);
                }
            }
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
        let params = self.config.params;
        while self.sent.len() < self.pace.window() {
            let Some(mut flight) = self.queued.pop_front() else { break };
            flight.record(&mut self.history);
            self.sent.push_back(flight);
        }
        self.history_error = self.history.flush().err().map(|error| error.to_string());
        if self.history_error.is_some() {
            return self.expires.min(now + params.heartbeat);
        }
        let resend_all = std::mem::take(&mut self.resend_all);
        let Some(oldest) = self.sent.front().map(|flight| flight.batch.first()) else {
            (self.ping_at, self.responder, self.expires) = (Time::NEVER, None, Time::NEVER);
            return Time::NEVER;
        };
        self.ping_at = self.ping_at.min(now + params.heartbeat);
        let mut deadline = self.expires;
        let first_wait = self.pace.timeout(1);
        for at in 0..self.sent.len() {
            let flight = &mut self.sent[at];
            let wait = |attempts: u32| {
                if attempts == 1 { first_wait } else { self.pace.timeout(attempts) }
            };
            if flight.attempts > 0 && !resend_all && now < flight.sent + wait(flight.attempts) {
                deadline = deadline.min(flight.sent + wait(flight.attempts));
                continue;
            }
            deadline = deadline.min(now + wait(flight.attempts + 1));
            if flight.attempts > 0 {
                if flight.attempts == 1 && self.responder.take().is_some() || at == 0 {
                    self.ping_at = now;
                }
                self.pace.lost(now, flight.sent);
                self.retries += 1;
            }
            flight.batch.prepare(oldest, self.responder.filter(|_| flight.attempts == 0));
            (flight.attempts, flight.sent) = (flight.attempts + 1, now);
            self.send(self.sent[at].batch.value(), out);
        }
        if now >= self.ping_at {
            self.ping(now, out);
        }
        deadline.min(self.ping_at)
    }

    /// To the multicast group where that leads to the leader, else to the leader's own address.
    fn send(&self, value: &[u8], out: &mut Outbox) {
        let leader = self.stand_in.unwrap_or(self.leader.0);
        let header = Header::new(Kind::Accept, Instance(0), Round(0));
        match self.post.way(leader) {
            Some((0, way)) if self.config.ports[way.port.index()].requests_to == Some(leader) => {
                self.post.paxos_on(way.port, Target::Group, &header, value, out);
            }
            _ => self.post.paxos(leader, &header, value, out),
        }
    }

    fn ping(&mut self, now: Time, out: &mut Outbox) {
        let Config { params, members, .. } = &self.config;
        (self.ping_at, self.responder) = (now + params.heartbeat, None);
        let coordinators = members.coordinators.iter().map(|node| (*node, Part::Agent));
        let learners = members.learners.iter().map(|node| (*node, Part::Learner));
        for peer in coordinators.chain(learners).filter(|_| params.control) {
            self.post.ask(now, peer, &Message::Ping, out);
        }
    }

    fn status(&self) -> Status {
        let counters = [
            ("acknowledged", self.acknowledged),
            ("unknown", self.unknown),
            ("retries", self.retries),
        ];
        let note = self
            .history_error
            .as_ref()
            .map(|error| format!("sends nothing, since it cannot write its history: {error}"));
        Status { note, ..Status::counting(counters) }
    }
}
