//! The checker, on records that are made up here and then doctored.

mod doctored;
mod porcupine;

use std::sync::Arc;

use indicatif::ProgressBar;
use paxlab_hosts::internal::{Entry, Event, HISTORY, LOG, MemoryFile, Writer};
use paxlab_wire::internal::{BatchBuilder, ClientId, Instance, Time, push_item};

use super::verdict::Verdict;
use crate::record::records::{Record, Records};
use crate::topology::App;

/// One request, from a client of its own.
#[derive(Clone, Debug)]
struct Request {
    payload: Vec<u8>,
    start: u64,
    /// When, in which instance and with what it was acknowledged.
    answer: Option<(u64, u64, Vec<u8>)>,
}

/// What a log holds for one instance.
#[derive(Clone, Debug)]
struct Line {
    instance: u64,
    client: usize,
    payload: Vec<u8>,
    ran: bool,
    digest: u32,
}

#[derive(Clone, Debug)]
struct Story {
    app: App,
    requests: Vec<Request>,
    logs: Vec<Vec<Line>>,
}

fn batch(client: usize, payload: &[u8]) -> Vec<u8> {
    let mut batch = BatchBuilder::new(ClientId(client as u64), 0, 0);
    batch.push(payload);
    batch.value().to_vec()
}

impl Story {
    /// Two learners ran the requests in the order given.
    fn new(app: App, requests: Vec<Request>) -> Story {
        let line = |(client, request): (usize, &Request)| Line {
            instance: client as u64 + 1,
            client,
            payload: request.payload.clone(),
            ran: true,
            digest: 0,
        };
        Story { app, logs: vec![requests.iter().enumerate().map(line).collect(); 2], requests }
    }

    fn records(&self) -> Records {
        let mut records = Records { app: Some(self.app), value_bytes: 1024, ..Records::default() };
        for (number, lines) in self.logs.iter().enumerate() {
            let medium = Arc::new(MemoryFile::default());
            let mut writer = Writer::new(medium.clone(), LOG, 0);
            for Line { instance, client, payload, ran, digest } in lines {
                writer.push(|body| {
                    Entry {
                        instance: Instance(*instance),
                        ran: *ran,
                        digest: *digest,
                        value: &batch(*client, payload),
                    }
                    .write(body)
                });
            }
            writer.flush().unwrap();
            records.logs.push(Record { name: format!("learner{}.log", number + 1), medium });
        }
        for (client, Request { payload, start, answer }) in self.requests.iter().enumerate() {
            let medium = Arc::new(MemoryFile::default());
            let mut writer = Writer::new(medium.clone(), HISTORY, 0);
            writer.push(|body| {
                Event::Begin { starts: vec![(1, Time(*start))], value: &batch(client, payload) }
                    .write(body)
            });
            if let Some((end, instance, response)) = answer {
                let responses = &mut Vec::new();
                push_item(responses, response);
                writer.push(|body| {
                    Event::Acknowledged {
                        sequence: 0,
                        count: 1,
                        end: Time(*end),
                        instance: Instance(*instance),
                        responses,
                    }
                    .write(body)
                });
            }
            writer.flush().unwrap();
            let record = Record { name: format!("proposer{client}.1.history"), medium };
            records.histories.push((record.clone(), record.size()));
        }
        records
    }

    fn verdict(&self) -> Verdict {
        check(&self.records())
    }
}

fn check(records: &Records) -> Verdict {
    super::check(records, &ProgressBar::hidden()).unwrap()
}
