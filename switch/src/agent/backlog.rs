//! Requests that wait for room in the window. Dropping them would hand each free slot to whoever
//! was answered last, and starve the proposers that retry on a timer.

use std::collections::VecDeque;

use paxlab_wire::internal::{Batch, ClientId, Config, NodeId};

/// A bound on memory, whatever the number of proposers and the size of their values.
const MOST_BYTES: usize = 16 << 20;

struct Waiting {
    /// The client and first sequence number of a batch, which its retries share.
    batch: Option<(ClientId, u64)>,
    frame: Vec<u8>,
}

impl Waiting {
    /// Values that are no batch count as one more proposer's.
    fn proposer(&self) -> Option<NodeId> {
        self.batch.map(|(client, _)| client.node())
    }
}

pub(crate) struct Backlog {
    queue: VecDeque<Waiting>,
    /// The most that wait for one proposer, and in all.
    share: usize,
    room: usize,
}

impl Backlog {
    pub(crate) fn new(config: &Config) -> Backlog {
        let share = config.params.window_share(config.members.proposers.len());
        Backlog { queue: VecDeque::new(), share, room: MOST_BYTES / config.params.mtu }
    }

    /// Returns false if that cost a request: this one, or the oldest of its proposer.
    pub(crate) fn push(&mut self, frame: &[u8], value: &[u8]) -> bool {
        let batch = Batch::parse(value).map(|batch| (batch.client, batch.first));
        let new = Waiting { batch, frame: frame.into() };
        if let Some(earlier) = self.queue.iter_mut().find(|it| batch.is_some() && it.batch == batch)
        {
            *earlier = new;
            return true;
        }
        let is_full = self.queue.len() >= self.room;
        let mut own: Vec<&mut Waiting> =
            self.queue.iter_mut().filter(|it| it.proposer() == new.proposer()).collect();
        if own.len() >= self.share {
            // The proposer has given that one up, or it would not have sent another.
            own.sort_by_key(|it| it.batch);
            *own[0] = new;
            return false;
        }
        self.queue.extend((!is_full).then_some(new));
        !is_full
    }

    pub(crate) fn pop(&mut self) -> Option<Vec<u8>> {
        self.queue.pop_front().map(|waiting| waiting.frame)
    }
}
