//! Runs each batch once, and remembers its responses for the retries.

use std::collections::BTreeMap;
use std::error::Error;

use paxlab_wire::internal::{Batch, ClientId, Instance, push_item};
use serde::{Deserialize, Serialize};

use crate::app::StateMachine;

const CACHE_BYTES: usize = 16 << 20;
const SPARES: usize = 128;

/// What a batch answered.
#[derive(Serialize, Deserialize)]
pub(super) struct Outcome {
    pub(super) instance: Instance,
    /// Length-prefixed items; nothing once evicted.
    #[serde(with = "serde_bytes")]
    pub(super) responses: Vec<u8>,
    /// The positions whose response was too long to send, and stands here as empty.
    pub(super) withheld: Vec<usize>,
}

#[derive(Default, Serialize, Deserialize)]
struct Client {
    /// The client has given up on, or been answered for, everything below this.
    floor: u64,
    /// The batches at or above it that ran, by first sequence number.
    ran: BTreeMap<u64, Outcome>,
}

pub(super) struct Executor {
    machine: Box<dyn StateMachine>,
    clients: BTreeMap<ClientId, Client>,
    max_response: usize,
    cached_bytes: usize,
    scratch: Vec<u8>,
    /// The buffers of responses that no client needs any more.
    spare: Vec<Vec<u8>>,
}

impl Executor {
    pub(super) fn new(machine: Box<dyn StateMachine>, max_response: usize) -> Executor {
        Executor {
            machine,
            clients: BTreeMap::new(),
            max_response,
            cached_bytes: 0,
            scratch: Vec::new(),
            spare: Vec::new(),
        }
    }

    /// Runs `batch` unless it is a repeat. Returns its outcome, which bears an earlier instance
    /// for a repeat, or nothing if its client waits no more.
    pub(super) fn execute(&mut self, instance: Instance, batch: &Batch<'_>) -> Option<&Outcome> {
        if self.cached_bytes > CACHE_BYTES {
            self.evict();
        }
        let client = self.clients.entry(batch.client).or_default();
        client.floor = client.floor.max(batch.oldest);
        while let Some(done) = client.ran.first_entry().filter(|done| *done.key() < client.floor) {
            let responses = done.remove().responses;
            self.cached_bytes -= responses.len();
            self.spare.extend((self.spare.len() < SPARES).then_some(responses));
        }
        if batch.first < client.floor {
            return None;
        }
        Some(client.ran.entry(batch.first).or_insert_with(|| {
            // One that is much larger would be held beyond what the cache counts.
            let len = batch.requests.0.len();
            let mut responses =
                self.spare.pop().filter(|it| it.capacity() <= 2 * len).unwrap_or_default();
            responses.clear();
            responses.reserve(len);
            let mut outcome = Outcome { instance, responses, withheld: Vec::new() };
            for (position, request) in batch.requests.enumerate() {
                self.scratch.clear();
                self.machine.apply(request, &mut self.scratch);
                if self.scratch.len() > self.max_response {
                    outcome.withheld.push(position);
                    self.scratch.clear();
                }
                push_item(&mut outcome.responses, &self.scratch);
            }
            self.cached_bytes += outcome.responses.len();
            outcome
        }))
    }

    /// Takes on the state of `other`.
    pub(super) fn copy(&mut self, other: &Executor) -> Result<(), Box<dyn Error>> {
        self.restore(&other.save().ok_or("the state machine has no `save`")?)
    }

    /// The duplicate table and the machine's state, if the machine can save that.
    pub(super) fn save(&self) -> Option<Vec<u8>> {
        let machine = self.machine.save()?;
        let mut state = postcard::to_stdvec(&self.clients).ok()?;
        state.extend(machine);
        Some(state)
    }

    pub(super) fn restore(&mut self, state: &[u8]) -> Result<(), Box<dyn Error>> {
        let (clients, machine) = postcard::take_from_bytes(state)?;
        self.clients = clients;
        let outcomes = self.clients.values().flat_map(|client| client.ran.values());
        self.cached_bytes = outcomes.map(|outcome| outcome.responses.len()).sum();
        self.machine.restore(machine)
    }

    /// Forgets the older responses, but not that their batches ran.
    fn evict(&mut self) {
        let mut outcomes: Vec<&mut Outcome> =
            self.clients.values_mut().flat_map(|client| client.ran.values_mut()).collect();
        outcomes.sort_by_key(|outcome| outcome.instance);
        for outcome in outcomes {
            if self.cached_bytes > CACHE_BYTES / 2 {
                self.cached_bytes -= std::mem::take(&mut outcome.responses).len();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use paxlab_wire::internal::BatchBuilder;

    use super::*;
    use crate::app::Echo;

    fn run(
        executor: &mut Executor,
        instance: u64,
        first: u64,
        oldest: u64,
    ) -> Option<(u64, usize)> {
        let mut batch = BatchBuilder::new(ClientId(1), first, 0);
        batch.push(&[7; 60_000]);
        batch.prepare(oldest, None);
        let outcome = executor.execute(Instance(instance), &Batch::parse(batch.value()).unwrap());
        outcome.map(|outcome| (outcome.instance.0, outcome.responses.len()))
    }

    #[test]
    fn a_repeat_never_runs_again() {
        let executor = &mut Executor::new(Box::new(Echo), 65_000);
        assert_eq!(run(executor, 1, 0, 0), Some((1, 60_002)));
        assert_eq!(run(executor, 2, 0, 0), Some((1, 60_002)));
        let saved = executor.save().unwrap();
        let executor = &mut Executor::new(Box::new(Echo), 65_000);
        executor.restore(&saved).unwrap();
        assert_eq!(run(executor, 2, 0, 0), Some((1, 60_002)), "known from a snapshot");
        (1..400).for_each(|first| _ = run(executor, first + 2, first, 0));
        assert_eq!(run(executor, 500, 0, 0), Some((1, 0)), "evicted, yet known to have run");
        run(executor, 501, 400, 400);
        assert_eq!(run(executor, 502, 0, 0), None);
        assert_eq!(executor.cached_bytes, 60_002);
    }
}
