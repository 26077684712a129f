//! One batch, from its first request to the end of its last, and its records in the history.

use paxlab_wire::internal::{BatchBuilder, Items, Reply, Time};

use super::Response;
use super::direct::Tentatives;
use crate::records::Writer;
use crate::records::history::Event;

/// Says who waits for a request.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Ticket {
    Caller(u64),
    /// A workload, and when it meant to send the request.
    Load(u32, Time),
}

/// Requests with the same ticket that ended together.
pub(super) struct Ended {
    pub(super) ticket: Ticket,
    pub(super) count: u64,
    /// Nothing after a timeout. Its value is kept only for a caller.
    pub(super) response: Option<Response>,
}

#[derive(Clone, Copy)]
pub(super) struct Request {
    /// Nothing once the request has ended.
    pub(super) ticket: Option<Ticket>,
    pub(super) start: Time,
    pub(super) deadline: Time,
}

pub(super) struct Flight {
    pub(super) batch: BatchBuilder,
    requests: Vec<Request>,
    pub(super) waiting: usize,
    /// No request of it times out before this.
    pub(super) expires: Time,
    /// Recorded in the history, and so closed to further requests.
    pub(super) recorded: bool,
    pub(super) attempts: u32,
    pub(super) first_sent: Time,
    pub(super) sent: Time,
    pub(super) tentatives: Tentatives,
}

impl Flight {
    pub(super) fn new(batch: BatchBuilder, expected: usize) -> Flight {
        let requests = Vec::with_capacity(expected);
        Flight {
            batch,
            requests,
            waiting: 0,
            expires: Time::NEVER,
            recorded: false,
            attempts: 0,
            first_sent: Time::NEVER,
            sent: Time(0),
            tentatives: Tentatives::default(),
        }
    }

    pub(super) fn push(&mut self, payload: &[u8], request: Request) {
        self.batch.push(payload);
        self.requests.push(request);
        self.waiting += 1;
        self.expires = self.expires.min(request.deadline);
    }

    pub(super) fn record(&mut self, history: &mut Writer) {
        if !std::mem::replace(&mut self.recorded, true) {
            let runs = self.requests.chunk_by(|a, b| a.start == b.start);
            let starts = runs.map(|run| (run.len() as u16, run[0].start)).collect();
            history.push(|body| Event::Begin { starts, value: self.batch.value() }.write(body));
        }
    }

    /// Ends the requests that `reply` answers and that still wait. Each run of them gets one record.
    /// Returns how long they waited in all, in nanoseconds.
    pub(super) fn acknowledge(
        &mut self,
        now: Time,
        reply: Reply<'_>,
        history: &mut Writer,
        ended: &mut Vec<Ended>,
    ) -> u64 {
        let (index, instance) = (usize::from(reply.index), reply.instance);
        let echoed = index == 0 && self.batch.requests().0 == reply.responses;
        let mut record = |position: usize, count: usize, responses: &[u8]| {
            if count > 0 {
                let (sequence, count) = (reply.first + (position - count) as u64, count as u16);
                let responses = if echoed { &[] } else { responses };
                history.push(|body| {
                    Event::Acknowledged { sequence, count, end: now, instance, responses }
                        .write(body)
                });
            }
        };
        let (mut position, mut count, mut run, mut waited) = (index, 0, 0..0, 0_u64);
        for (request, response) in self.requests.iter_mut().skip(index).zip(Items(reply.responses))
        {
            let end = run.end + 2 + response.len();
            if let Some(ticket) = request.ticket.take() {
                match ended.last_mut() {
                    Some(last) if count > 0 && last.ticket == ticket => last.count += 1,
                    _ => {
                        let value = if let Ticket::Caller(_) = ticket {
                            response.to_vec()
                        } else {
                            Vec::new()
                        };
                        ended.push(Ended {
                            ticket,
                            count: 1,
                            response: Some(Response { instance: instance.0, value }),
                        });
                    }
                }
                self.waiting -= 1;
                waited = waited.saturating_add(now.0.saturating_sub(request.start.0));
                (count, run) = (count + 1, run.start..end);
            } else {
                record(position, count, &reply.responses[run]);
                (count, run) = (0, end..end);
            }
            position += 1;
        }
        record(position, count, &reply.responses[run]);
        waited
    }

    /// Ends the requests that are out of time.
    pub(super) fn expire(&mut self, now: Time, history: &mut Writer, ended: &mut Vec<Ended>) {
        self.expires = Time::NEVER;
        for (sequence, request) in (self.batch.first()..).zip(&mut self.requests) {
            if let Some(ticket) = request.ticket.take_if(|_| now >= request.deadline) {
                history.push(|body| Event::Unknown { sequence, end: now }.write(body));
                ended.push(Ended { ticket, count: 1, response: None });
                self.waiting -= 1;
            } else if request.ticket.is_some() {
                self.expires = self.expires.min(request.deadline);
            }
        }
    }
}
