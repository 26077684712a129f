//! The checker, on records that are made up here and then doctored.

mod checkpoints;
mod doctored;
mod porcupine;

use std::sync::Arc;

use indicatif::ProgressBar;
use paxlab_hosts::internal::{
    Chain, Entry, Event, Folder, Format, HISTORY, LOG, Line as Logged, Medium, MemoryFolder, Writer,
};
use paxlab_wire::internal::{BatchBuilder, ClientId, Instance, Time, push_item};

use super::verdict::Verdict;
use crate::record::records::Records;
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

/// Adds a record to the log or history `name`, in a segment of its own. Returns where it ends.
fn append(
    folder: &Arc<dyn Folder>,
    name: &str,
    format: Format,
    fill: impl FnOnce(&mut Vec<u8>),
) -> u64 {
    let chain = Arc::new(Chain::own(folder, name, 1).unwrap());
    let mut writer = Writer::new(chain.clone(), format, chain.size().unwrap());
    writer.push(fill);
    writer.flush().unwrap();
    writer.end()
}

impl Line {
    fn with<T>(&self, take: impl FnOnce(Entry<'_>) -> T) -> T {
        let Line { instance, client, ref payload, ran, digest } = *self;
        take(Entry { instance: Instance(instance), ran, digest, value: &batch(client, payload) })
    }

    fn write(&self, folder: &Arc<dyn Folder>, log: usize) {
        let name = format!("learner{}.log", log + 1);
        self.with(|entry| append(folder, &name, LOG, |body| Logged::Entry(entry).write(body)));
    }
}

impl Request {
    fn begin(&self, folder: &Arc<dyn Folder>, client: usize) {
        let value = &batch(client, &self.payload);
        let event = Event::Begin { starts: vec![(1, Time(self.start))], value };
        append(folder, &format!("proposer{client}.1.history"), HISTORY, |body| event.write(body));
    }

    fn end(&self, folder: &Arc<dyn Folder>, client: usize) {
        let Some((end, instance, response)) = &self.answer else { return };
        let responses = &mut Vec::new();
        push_item(responses, response);
        let (end, instance) = (Time(*end), Instance(*instance));
        let event = Event::Acknowledged { sequence: 0, count: 1, end, instance, responses };
        append(folder, &format!("proposer{client}.1.history"), HISTORY, |body| event.write(body));
    }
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

    fn gather(&self, folder: &Arc<dyn Folder>) -> Records {
        let records = Records { app: Some(self.app), value_bytes: 1024, ..Records::default() };
        records.gather(std::slice::from_ref(folder)).unwrap()
    }

    fn records(&self) -> Records {
        let folder: Arc<dyn Folder> = Arc::new(MemoryFolder::default());
        for (log, lines) in self.logs.iter().enumerate() {
            lines.iter().for_each(|line| line.write(&folder, log));
        }
        for (client, request) in self.requests.iter().enumerate() {
            request.begin(&folder, client);
            request.end(&folder, client);
        }
        self.gather(&folder)
    }

    fn verdict(&self) -> Verdict {
        check(&self.records())
    }
}

fn check(records: &Records) -> Verdict {
    super::check(records, &ProgressBar::hidden()).unwrap()
}
