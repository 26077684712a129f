//! Ways to see a lab: its frames, its graph, and a run as a page.

pub(crate) mod chart;
pub(crate) mod decode;
pub(crate) mod dissector;
pub(crate) mod explain;
pub(crate) mod graph;
pub(crate) mod journey;
pub(crate) mod pcapng;
mod quorum;
pub(crate) mod report;
pub(crate) mod scene;
pub(crate) mod sequence;
pub(crate) mod tap;
pub(crate) mod watch;
