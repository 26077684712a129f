//! Fitting a batch's responses into frames.

use paxlab_wire::internal::{Batch, Config, Items, Reply};

use super::executor::Outcome;

/// The room for responses in one frame.
pub(super) fn reply_room(config: &Config) -> usize {
    config.params.mtu - 28 - Reply::OVERHEAD
}

/// Cuts a batch's responses into replies of at most `room` bytes.
pub(super) fn split_replies(
    batch: &Batch<'_>,
    outcome: &Outcome,
    room: usize,
    mut send: impl FnMut(Reply<'_>),
) {
    let Outcome { instance, responses, withheld } = outcome;
    let mut send = |index: usize, responses: &[u8]| {
        if !responses.is_empty() {
            send(Reply {
                client: batch.client,
                first: batch.first,
                instance: *instance,
                index: index as u16,
                responses,
            });
        }
    };
    if responses.len() <= room && withheld.is_empty() {
        return send(0, responses);
    }
    let (mut index, mut start, mut end) = (0, 0, 0);
    for (position, response) in Items(responses).enumerate() {
        let len = 2 + response.len();
        if withheld.contains(&position) {
            send(index, &responses[start..end]);
            (index, start) = (position + 1, end + len);
        } else if end + len - start > room {
            send(index, &responses[start..end]);
            (index, start) = (position, end);
        }
        end += len;
    }
    send(index, &responses[start..end]);
}
