//! A frame on a link, as a tap or the simulator sees it.

use std::fmt;
use std::time::Duration;

use paxlab_wire::internal::NodeId;

#[derive(Clone)]
pub(crate) struct Frame {
    /// When it arrives, or would have: since the Unix epoch by the kernel, or in virtual time.
    pub(crate) at: Duration,
    /// When it left. A real tap sees only the arrival, and gives that.
    pub(crate) sent: Duration,
    /// The sending and the receiving end of its link.
    pub(crate) hop: [NodeId; 2],
    pub(crate) bytes: Vec<u8>,
    /// The simulator numbers frames from 1.
    pub(crate) number: u64,
    pub(crate) lost: Option<Lost>,
}

/// Why nobody got a frame.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Lost {
    Fault,
    Queue,
    Dropped,
    /// It reached a node that was not running.
    Unread,
}

impl Frame {
    pub(crate) fn arrived(at: Duration, hop: [NodeId; 2], bytes: &[u8]) -> Frame {
        Frame { at, sent: at, hop, bytes: bytes.into(), number: 0, lost: None }
    }

    /// Whether it got to the far end of its link, where a tap would see it.
    pub(crate) fn has_crossed(&self) -> bool {
        self.lost.is_none_or(|lost| lost == Lost::Unread)
    }
}

impl fmt::Display for Lost {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Lost::Fault => "lost to a fault",
            Lost::Queue => "lost in a full queue",
            Lost::Dropped => "dropped by hand",
            Lost::Unread => "its receiver is not running",
        })
    }
}
