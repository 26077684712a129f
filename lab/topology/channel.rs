//! What one direction of a link is, apart from any fault: its latency and its bandwidth.

use std::time::Duration;

use paxlab_wire::internal::Time;

use crate::base::input::scalar::Bandwidth;

/// A queue holds this much traffic, within these numbers of full frames.
const QUEUE_TIME: Duration = Duration::from_millis(20);
const QUEUE_FRAMES: [u32; 2] = [8, 256];

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Channel {
    pub(crate) latency: Duration,
    pub(crate) bandwidth: Option<Bandwidth>,
}

/// A channel in use. The shaper and the simulator both go by this.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Transmitter {
    channel: Channel,
    queue_time: Duration,
    /// When the last frame that it has taken will have left.
    free_at: Time,
}

impl Channel {
    /// How long it takes to put so many bytes on the wire.
    pub(crate) fn transmission(&self, bytes: usize) -> Duration {
        self.bandwidth
            .map_or(Duration::ZERO, |bits| Duration::from_secs_f64(bytes as f64 * 8.0 / bits.0))
    }

    /// How long a full queue takes to drain.
    pub(crate) fn queue_time(&self, mtu: usize) -> Duration {
        let [least, most] = QUEUE_FRAMES.map(|frames| self.transmission(mtu) * frames);
        QUEUE_TIME.clamp(least, most)
    }

    pub(crate) fn transmitter(self, mtu: usize) -> Transmitter {
        Transmitter { channel: self, queue_time: self.queue_time(mtu), free_at: Time(0) }
    }
}

impl Transmitter {
    /// Queues a frame, and returns how long until it arrives. A full queue drops it. Bytes count
    /// and not frames, so a heartbeat still fits where a value does not.
    pub(crate) fn send(&mut self, now: Time, bytes: usize) -> Option<Duration> {
        let wait = self.free_at.since(now) + self.channel.transmission(bytes);
        (wait <= self.queue_time).then(|| {
            self.free_at = now + wait;
            wait + self.channel.latency
        })
    }
}
