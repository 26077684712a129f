//! The timers that follow from a topology's links, where its file sets none.

use std::collections::HashMap;
use std::time::Duration;

use paxlab_wire::internal::{NodeId, Params};

use super::file::Paxos;
use super::plan::routes::Routes;
use super::{Direction, Node, Role, Topology};
use crate::base::show::duration;

/// Each watched direction adds this to the time between hellos, once that exceeds a heartbeat. So
/// an idle lab of any size sends at most 4,000 a second.
const HELLO_SHARE: Duration = Duration::from_micros(250);

impl Direction {
    /// The longest that a full frame takes when nothing is queued.
    pub(crate) fn delay(&self, mtu: usize) -> Duration {
        let impaired = [self.impairment.delay, self.impairment.jitter].into_iter().flatten();
        self.channel.latency + self.channel.transmission(mtu) + impaired.map(|span| span.0).sum()
    }
}

/// The longest between two nodes that talk, with a full queue on the slowest link each way.
fn round_trip(topology: &Topology, routes: &Routes<'_>) -> Duration {
    let mtu = topology.params.mtu;
    let delays = topology.directions().map(|(ends, direction)| (ends, direction.delay(mtu)));
    let delays: HashMap<[NodeId; 2], Duration> =
        delays.filter(|(_, delay)| !delay.is_zero()).collect();
    if delays.is_empty() {
        return Duration::ZERO;
    }
    let one_way = |from: &Node, to: &Node| -> Duration {
        routes.path(from.id, to.id).filter_map(|link| delays.get(&link)).sum()
    };
    let with = |roles: &'static [Role]| {
        topology.nodes.iter().filter(|node| roles.iter().any(|role| node.is(*role)))
    };
    let trips = with(&[Role::Coordinator, Role::Learner]).flat_map(|a| {
        with(&[Role::Proposer, Role::Coordinator, Role::Acceptor, Role::Learner])
            .map(|b| one_way(a, b) + one_way(b, a))
    });
    let queues = topology.directions().map(|(_, direction)| direction.channel.queue_time(mtu));
    trips.max().unwrap_or_default() + queues.max().unwrap_or_default() * 2
}

fn whole_millis(span: Duration) -> Duration {
    Duration::from_millis(span.as_micros().div_ceil(1000) as u64)
}

/// The settings with their timers, and a warning if `given` sets one that is too short.
pub(super) fn fit(
    topology: &Topology,
    routes: &Routes<'_>,
    given: &Paxos,
) -> (Params, Option<String>) {
    let mut params = Params { round_trip: round_trip(topology, routes), ..topology.params };
    let round_trip = whole_millis(params.round_trip);
    if given.election_timeout.is_none() {
        params.election_timeout = params.election_timeout.max(round_trip * 3);
        if given.heartbeat.is_none() {
            params.heartbeat = params.heartbeat.max(whole_millis(round_trip / 4));
        }
    }
    // A tree has no way around anything.
    if params.control && topology.links.len() >= topology.nodes.len() {
        let watched = topology.directions().filter(|(ends, _)| !topology.is_stub(*ends));
        params.hello = params.heartbeat.max(HELLO_SHARE * watched.count() as u32);
    }
    let too_short = params.control && params.election_timeout < round_trip + params.heartbeat * 2;
    let warning = too_short.then(|| {
        format!(
            "election_timeout is {}, too short for round trips of up to {}, so leaders may be replaced without need; raise it to {}, or leave it out",
            duration(params.election_timeout),
            duration(round_trip),
            duration((round_trip * 3).max(params.heartbeat * 4))
        )
    });
    (params, warning)
}
